"""Reading a stream's changelog to its end, as a worker would, but keeping none of its sketches."""

import time
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any, Protocol, Self

import numpy as np
from aiokafka import TopicPartition
from numpy.typing import NDArray

from gmstream.admin.cluster import Cluster
from gmstream.errors import ConfigError, FormatError, UnavailableError
from gmstream.events.measures import CARDINALITY
from gmstream.kafka.reader import Fetched
from gmstream.query.partials import select
from gmstream.query.selection import Partial, Selection
from gmstream.settings.stream import Settings
from gmstream.state import records
from gmstream.state.edits import Edits, Erasure, Import, Scope, offset_in
from gmstream.state.imported import for_query
from gmstream.state.records import Progress, SketchKey, SourceProgress
from gmstream.state.recovery.survey import last_progress
from gmstream.state.replica import Replica
from gmstream.windows import Pane, format_duration, format_time
from gmstream.windows.coverage import is_in_finer

_SILENT_S = 30
_SETTLE_S = 10


class Sink(Protocol):
    async def take(self, number: int, run: SketchKey, values: dict[bytes, bytes]) -> None:
        """Some live records of a partition, by their event keys."""

    def clear(self) -> None:
        """Reading begins again."""


class _Partition:
    def __init__(self, start: int, *, counts_exactly: bool) -> None:
        self.start, self.max_epoch = start, -1
        self.notes: dict[bytes, bytes] = {}
        self.progress: tuple[int, bytes] | None = None
        self.import_epochs: set[int] = set()
        self.is_in_checkpoint = False
        self.key_hashes: dict[tuple[str, str, Pane], NDArray[np.int64]] | None = None
        """By measure, tier and pane. Kept only if records may have been lost."""
        if start or counts_exactly:
            self.key_hashes = defaultdict(lambda: np.empty(0, np.int64))


class Changelog:
    """`replicas` have all that a worker's would, apart from the sketches."""

    def __init__(
        self, cluster: Cluster, topic: str, sink: Sink | None = None, erased: Sink | None = None
    ) -> None:
        self._cluster, self.topic, self._sink, self._erased = cluster, topic, sink, erased
        self.edits = Edits()
        self.tps: list[TopicPartition] = []
        self._partitions: list[_Partition] = []
        self.panes: dict[str, set[Pane]] = defaultdict(set)
        """By tier, those that have records. Some may have expired."""
        self.settings: Settings
        self.options: dict[str, Any] = {}
        """The stream's stored settings, as a user would give them. Empty if it has none yet."""
        self.is_new = False
        self.replicas: list[Replica] = []
        self._horizons: list[int] | None = None

    @classmethod
    async def read(
        cls,
        cluster: Cluster,
        sink: Sink | None = None,
        erased: Sink | None = None,
        *,
        topic: str = "",
        settles: bool = False,
    ) -> Self:
        """`erased` takes the records that an erasure has voided, and `sink` the others.

        With `settles`, it waits a little for each running worker to end its checkpoint.
        """
        self = cls(cluster, topic or cluster.names.changelog, sink, erased)
        self.tps = await _partitions(cluster, self.topic)
        await self.edits.read(cluster.admin, cluster.names.edits)
        ids, is_copy = {self.topic: await cluster.admin.topic_id(self.topic)}, False
        while True:
            known = self.edits.generation, is_copy
            await self._read(is_copy, settles)
            is_copy = any(it.changelog_id not in (None, ids[self.topic]) for it in self._stored)
            if known == (self.edits.generation, is_copy):
                return self
            if sink:
                sink.clear()

    @classmethod
    async def read_if_any(cls, cluster: Cluster) -> Self:
        topic = cluster.names.changelog
        if await cluster.partitions(topic):
            return await cls.read(cluster)
        await (self := cls(cluster, topic)).edits.read(cluster.admin, cluster.names.edits)
        return self

    def begin(self, settings: Settings, options: dict[str, Any], size: int) -> None:
        """Give settings to a stream that has stored none."""
        self.settings, self.options, self.is_new = settings, options, True
        self.tps = self.tps or [TopicPartition(self.topic, number) for number in range(size)]
        names = self._cluster.names
        self.replicas = [Replica(tp.partition, settings, names, self.edits) for tp in self.tps]

    def plan(self, *edits: Erasure | Import | None) -> None:
        """Take in edits that are yet to be written."""
        for key, value, _ in (edit.record for edit in edits if edit):
            self.edits.take(key, value)

    def imports(self) -> list[Import]:
        return self.edits.imports_in(0, {})

    def progress_of(self, topic: str, number: int) -> SourceProgress:
        sources = self.replicas[number].progress.sources if number < len(self.replicas) else {}
        return sources.get(topic) or SourceProgress()

    @property
    def horizons(self) -> list[int]:
        if self._horizons is None:
            each = filter(None, (replica.panes.horizons for replica in self.replicas))
            self._horizons = list(map(max, zip(*each, strict=True)))
        return self._horizons

    def has_expired(self, level: int, pane: Pane) -> bool:
        grid = self.settings.grids[level]
        return bool(self.horizons) and pane.middle_ms < grid.floor(self.horizons[level])

    def has_panes_before(self, time_ms: int, levels: Iterable[int] | None = None) -> bool:
        tiers = ["", *self.settings.history]
        return any(
            pane.end_ms <= time_ms and not self.has_expired(level, pane)
            for level in (range(len(tiers)) if levels is None else levels)
            for pane in self.panes[tiers[level]]
        )

    async def state(self) -> Partial:
        """What a query would learn of the stream: its counts, where it begins, what it lacks."""
        sources = [for_query(it, it.view(it.progress.sources)) for it in self.replicas]
        return await select(sources, Selection((), None, None))

    def check_bounds(self, scope: Scope) -> None:
        """Raise if a range cuts a pane that cannot be made from finer ones."""
        start_ms, end_ms = scope.start_ms, scope.end_ms
        while whole := self._without_finer(Scope(start_ms=start_ms, end_ms=end_ms)):
            start_ms = min(start_ms, *(pane.start_ms for pane in whole))
            end_ms = max(end_ms, *(pane.end_ms for pane in whole))
        moved = {"start": (scope.start_ms, start_ms), "end": (scope.end_ms, end_ms)}
        zone = self.settings.window_spec.zone
        if flags := [f"--{it} {format_time(b, zone)}" for it, (a, b) in moved.items() if a != b]:
            raise ConfigError(
                "the range cuts a pane, and the stream has no finer panes of that time. The "
                f"nearest range of whole panes has {' '.join(flags)}"
            )

    def faults(self, commits: dict[TopicPartition, int]) -> list[str]:
        """Why the records that were read are not all of the stream's state."""
        size = max(
            (max([it.changelog_size, *it.partitions.values()]) for it in self._stored), default=0
        )
        faults = [f"it has {len(self.tps)} of its {size} partitions"] * (len(self.tps) < size)
        for replica, partition in zip(self.replicas, self._partitions, strict=True):
            number, sources = replica.number, replica.progress.sources
            offsets = {topic: source.offset for topic, source in sources.items()}
            behind = (tp for tp, offset in commits.items() if offset > offsets.get(tp.topic, 0))
            if not sources and (self._stored or partition.start):
                faults.append(f"partition {number} has no progress record")
            elif any(tp.partition == number for tp in behind) or self._is_short(replica):
                faults.append(f"partition {number} has lost records")
            elif self._awaits_replay(replica):
                faults.append(f"partition {number} has yet to be read again after an erasure")
        return faults

    @property
    def _stored(self) -> list[Progress]:
        return [replica.progress for replica in self.replicas if replica.progress.sources]

    async def _read(self, is_copy: bool, settles: bool) -> None:
        reader, tps = self._cluster.reader, self.tps
        starts, ends = await reader.start_offsets(tps), await reader.end_offsets(tps)
        self._partitions = [_Partition(starts[tp], counts_exactly=is_copy) for tp in tps]
        self.panes.clear()
        reader.assign(starts)
        with self._cluster.report.bar("Reading", sum(ends[tp] - starts[tp] for tp in tps)) as bar:
            # A worker may overwrite a record meanwhile, and compaction then remove the old one
            # unread. So go on to the new end once more.
            for _ in range(2):
                heard_at, before = time.monotonic(), sum(reader.positions.values())
                while behind := [tp for tp in tps if reader.positions[tp] < ends[tp]]:
                    for fetched in await reader.fetch():
                        await self._take(fetched)
                        heard_at = time.monotonic()
                    if time.monotonic() > heard_at + _SILENT_S:
                        raise UnavailableError(
                            "partition {1} of {0} does not answer".format(*behind[0])
                        )
                    bar(-before + (before := sum(reader.positions.values())))
                ends = await reader.end_offsets(tps)
        self._describe()
        deadline = time.monotonic() + _SETTLE_S * settles
        while (unsettled := self._unsettled()) and time.monotonic() < deadline:
            for fetched in await reader.fetch():
                if fetched.tp.partition in unsettled:
                    await self._take(fetched, to_progress=True)
            self._describe()
        reader.assign({})

    async def _take(self, fetched: Fetched, *, to_progress: bool = False) -> None:
        number, messages = fetched.tp.partition, fetched.messages
        partition, keys = self._partitions[number], messages.keys()
        if fetched.is_reset:
            raise UnavailableError(f"partition {number} of {self.topic} was cut while it was read")
        if to_progress:
            live = zip(keys, messages.value_sizes, strict=True)
            ends = [
                n for n, (key, size) in enumerate(live, 1) if size > 0 and records.is_progress(key)
            ]
            if ends and ends[-1] < len(messages):
                self._cluster.reader.seek(fetched.tp, int(messages.offsets[ends[-1]]))
                messages, keys = messages.take(slice(ends[-1])), keys[: ends[-1]]
        try:
            for parsed, values in records.in_runs(zip(keys, messages.values(), strict=True)):
                partition.max_epoch = max(partition.max_epoch, parsed.epoch if parsed else -1)
                if isinstance(parsed, SketchKey):
                    await self._take_run(number, parsed, values)
                    continue
                ((key, value),) = values.items()
                if value and parsed and parsed.epoch >= (partition.progress or [0])[0]:
                    partition.progress, partition.is_in_checkpoint = (parsed.epoch, value), False
                elif value and not parsed:
                    partition.notes[key] = value
                    partition.import_epochs.add(getattr(self.edits.take(key, value), "epoch", -1))
        except FormatError as error:
            raise FormatError(f"{self.topic}, partition {number}: {error}") from None

    async def _take_run(self, number: int, run: SketchKey, values: dict[bytes, Any]) -> None:
        partition = self._partitions[number]
        if None in values.values():
            values = {key: value for key, value in values.items() if value is not None}
        erased = {key: values.pop(key) for key in self.edits.erased(run, values)}
        if erased and self._erased:
            await self._erased.take(number, run, erased)
        if not values:
            return
        records.check_keys(values)
        self.panes[run.tier].add(run.pane)
        is_current = run.epoch >= (partition.progress or [0])[0]
        partition.is_in_checkpoint |= is_current and run.epoch not in partition.import_epochs
        if (hashes := partition.key_hashes) is not None:
            place = run.measure, run.tier, run.pane
            hashes[place] = np.union1d(hashes[place], np.fromiter(map(hash, values), np.int64))
        if self._sink:
            await self._sink.take(number, run, values)

    def _describe(self) -> None:
        """Settings only ever gain topics, tiers and measures, so the longest are the newest."""
        partitions = self._partitions
        stored = [records.parse_progress(it.progress[1]) for it in partitions if it.progress]
        raw_notes = filter(None, (it.notes.get(records.SETTINGS_KEY) for it in partitions))
        known = [*map(records.parse_settings, raw_notes), *stored]
        self.options = _options_of(known) if known else {}
        self.settings = Settings.parse("stream", self.options)
        self.replicas = [
            Replica(number, self.settings, self._cluster.names, self.edits)
            for number in range(len(partitions))
        ]
        for replica, partition in zip(self.replicas, partitions, strict=True):
            replica.apply(partition.notes.items())
            if progress := partition.progress:
                replica.apply([(records.progress_key(progress[0]), progress[1])])
            replica.max_epoch = max(replica.max_epoch, partition.max_epoch)
        self._horizons = None

    def _without_finer(self, scope: Scope) -> list[Pane]:
        return [
            pane
            for level, pane in scope.cut_panes(self.settings.grids)
            if not (self.has_expired(level, pane) or is_in_finer(level, pane, self.horizons))
        ]

    def _unsettled(self) -> set[int]:
        return {
            replica.number
            for replica, partition in zip(self.replicas, self._partitions, strict=True)
            if (partition.is_in_checkpoint and self.settings.has_counters)
            or (self._stored and not partition.progress)
            or self._awaits_replay(replica)
        }

    def _awaits_replay(self, replica: Replica) -> bool:
        """Whether records that an erasure voids may hold events from after it."""
        for erasure in replica.pending_erasures:
            if self._without_finer(erasure):  # they have expired since, which a worker will mark
                return True
            for topic, source in replica.progress.sources.items():
                tp = TopicPartition(topic, replica.number)
                end = offset_in(erasure.sources, tp, source.source_id or None)
                if end is not None and max(end, source.began_at) < source.offset:
                    return True
        return False

    def _is_short(self, replica: Replica) -> bool:
        hashes = self._partitions[replica.number].key_hashes
        if hashes is None or replica.pending_erasures:  # those were counted before the erasure
            return False
        counts, tiers = Counter[str](), ["", *self.settings.history]
        for (measure, tier, pane), keys in hashes.items():
            if tier in tiers and not replica.panes.first.tiers[tiers.index(tier)].has_expired(pane):
                counts[measure] += len(keys)
        return any(counts[name] < n for name, n in records.stored_counts(replica.progress).items())


async def stored_settings(cluster: Cluster) -> Settings:
    """A stream's settings, from the ends of its changelog's partitions."""
    tps = await _partitions(cluster, cluster.names.changelog)
    options = _options_of(known) if (known := await last_progress(cluster.reader, tps)) else None
    if not (options := options or (await Changelog.read(cluster)).options):
        raise ConfigError(f"{cluster.names.changelog} has nothing yet: no worker has written to it")
    return Settings.parse("stream", options)


async def _partitions(cluster: Cluster, topic: str) -> list[TopicPartition]:
    if not (size := (await cluster.admin.count_expected([topic], [topic])).get(topic)):
        raise ConfigError(
            f"topic {topic!r} does not exist at {cluster.admin.connection}, or may not be read: "
            "check the stream's name and prefix"
        )
    return [TopicPartition(topic, number) for number in range(size)]


def _options_of(known: list[Progress]) -> dict[str, Any]:
    newest = max(known, key=lambda progress: len(str(progress.settings)))
    fixed, lengths = dict(newest.settings), records.pane_lengths(newest)
    texts = [f"{text} as {name}" for name, text in fixed.pop("measure", {}).items()]
    options = {"window": fixed.pop("pane"), **fixed, "measure": texts or None, **newest.windows}
    if options.get("hop") == options["window"]:
        del options["hop"]
    # Release 0.2 stored no retention, and it matters here only that each tier's is longer.
    kept_ms = records.stored_retention_ms(newest)
    if len(kept_ms) < len(lengths):
        kept_ms = [
            1_440 * Settings.parse("s", {"window": it}).window_spec.window.ms for it in lengths
        ]
    options["retention"], *kept = map(format_duration, kept_ms)
    options["history"] = [f"{pane}:{it}" for pane, it in zip(lengths[1:], kept, strict=True)]
    tops = {name: top for name, top in records.stored_settings(known, 0)[1].items() if top}
    options["top"] = tops.get(CARDINALITY) if tops.keys() <= {CARDINALITY} else tops
    options["compact"] = sorted({name for progress in known for name in progress.compact}) or None
    return {name: value for name, value in options.items() if value is not None}
