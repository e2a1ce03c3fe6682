"""What a stream's changelog holds, and whether that is all of its state."""

import time
from collections import Counter
from collections.abc import Iterable
from typing import Any, Self

from aiokafka import TopicPartition

from gmstream.admin.cluster import Cluster
from gmstream.admin.scan import Scan, Sink
from gmstream.admin.stored_options import options_of
from gmstream.errors import ConfigError
from gmstream.query.partials import select
from gmstream.query.selection import Partial, Selection
from gmstream.settings.stream import Settings
from gmstream.state import records
from gmstream.state.edits import Edits, Erasure, Import, Position, Scope, offset_in
from gmstream.state.imported import for_query
from gmstream.state.records import Progress, SourceProgress
from gmstream.state.recovery.survey import last_progress
from gmstream.state.replica import Replica
from gmstream.windows import Pane, format_time
from gmstream.windows.coverage import is_in_finer

_SETTLE_S = 10


class Changelog:
    """`replicas` have all that a worker's would, apart from the sketches."""

    def __init__(
        self, cluster: Cluster, topic: str, sink: Sink | None = None, erased: Sink | None = None
    ) -> None:
        self._cluster, self.topic, self.edits = cluster, topic, Edits()
        self._scan = Scan(cluster, self.edits, sink, erased)
        self.tps: list[TopicPartition] = []
        self.panes = self._scan.panes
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
        topic_id, is_copy = await cluster.admin.topic_id(self.topic), False
        while True:  # a pass may find an erasure, or that this is a copy, too late to act on it
            known = self.edits.generation, is_copy
            await self._scan.to_end(self.tps, is_copy=is_copy)
            self._build_replicas()
            deadline = time.monotonic() + _SETTLE_S
            while settles and (unsettled := self._unsettled()) and time.monotonic() < deadline:
                await self._scan.to_progress(unsettled)
                self._build_replicas()
            cluster.reader.assign({})
            is_copy = any(it.changelog_id not in (None, topic_id) for it in self._stored)
            if known == (self.edits.generation, is_copy):
                return self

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
        flags = [
            f"--{it} {format_time(new, zone)}" for it, (old, new) in moved.items() if old != new
        ]
        if flags:
            raise ConfigError(
                "the range cuts a pane, and the stream has no finer panes of that time. The "
                f"nearest range of whole panes has {' '.join(flags)}"
            )

    def faults(self, commits: dict[TopicPartition, int]) -> list[str]:
        """Why the records that were read are not all of the stream's state."""
        size = max(
            (max([it.changelog_size, *it.partitions.values()]) for it in self._stored), default=0
        )
        faults = (
            [f"it has {len(self.tps)} of its {size} partitions"] if len(self.tps) < size else []
        )
        for replica, partition in zip(self.replicas, self._scan.partitions, strict=True):
            number, sources = replica.number, replica.progress.sources
            offsets = {topic: source.offset for topic, source in sources.items()}
            behind = (tp for tp, offset in commits.items() if offset > offsets.get(tp.topic, 0))
            if not sources and (self._stored or partition.log_start):
                faults.append(f"partition {number} has no progress record")
            elif any(tp.partition == number for tp in behind) or self._is_short(replica):
                faults.append(f"partition {number} has lost records")
            elif self._awaits_replay(replica):
                faults.append(f"partition {number} has yet to be read again after an erasure")
        return faults

    def behind_erasures(self, scope: Scope) -> list[int]:
        """The partitions with unread messages, some of whose events in a scope are erased.

        No offset tells another stream where to read on from such a partition.
        """
        erasures = filter(scope.overlaps, self.edits.erasures.values())
        return sorted(
            {
                number
                for erasure in erasures
                for log in erasure.sources
                for number in range(len(log.offsets))
                if self._is_behind(erasure, log, number)
            }
        )

    @property
    def has_progress(self) -> bool:
        return bool(self._stored)

    @property
    def _stored(self) -> list[Progress]:
        return [replica.progress for replica in self.replicas if replica.progress.sources]

    def _build_replicas(self) -> None:
        partitions = self._scan.partitions
        stored = [records.parse_progress(it.progress) for it in partitions if it.progress]
        raw_notes = filter(None, (it.notes.get(records.SETTINGS_KEY) for it in partitions))
        known = [*map(records.parse_settings, raw_notes), *stored]
        self.options = options_of(known) if known else {}
        self.settings = Settings.parse("stream", self.options)
        self.replicas = [
            Replica(number, self.settings, self._cluster.names, self.edits)
            for number in range(len(partitions))
        ]
        for replica, partition in zip(self.replicas, partitions, strict=True):
            replica.apply(partition.notes.items())
            if partition.progress:
                replica.apply(
                    [(records.progress_key(partition.progress_epoch), partition.progress)]
                )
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
            for replica, partition in zip(self.replicas, self._scan.partitions, strict=True)
            if (partition.is_in_checkpoint and self.settings.has_counters)
            or (self._stored and not partition.progress)
            or self._awaits_replay(replica)
        }.union(self.behind_erasures(Scope()))

    def _awaits_replay(self, replica: Replica) -> bool:
        """Whether records that an erasure voids may hold events from after it."""
        for erasure in replica.pending_erasures:
            if self._without_finer(erasure):  # they have expired since, which a worker will mark
                return True
            for topic, source in replica.progress.sources.items():
                tp = TopicPartition(topic, replica.number)
                end = offset_in(erasure.sources, tp, source.source_id)
                if end is not None and max(end, source.read_from) < source.offset:
                    return True
        return False

    def _is_behind(self, erasure: Erasure, log: Position, number: int) -> bool:
        source = self.progress_of(log.topic, number)
        skipped_to = self.edits.all_erased_to(TopicPartition(log.topic, number), log.id)
        cuts = [offset for generation, offset in source.truncations if generation >= erasure.number]
        is_same_log = log.is_in(log.topic, source.source_id)
        return is_same_log and max(source.offset, skipped_to) < min([log.offsets[number], *cuts])

    def _is_short(self, replica: Replica) -> bool:
        hashes = self._scan.partitions[replica.number].key_hashes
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
    options = options_of(known) if (known := await last_progress(cluster.reader, tps)) else None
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
