"""`gmstream erase`: removing some keys in a range of time. `state/edits.py` says how that holds."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass, field

from aiokafka import TopicPartition

from gmstream.admin.changelog import Changelog, stored_settings
from gmstream.admin.cluster import NOTICE_S, Cluster
from gmstream.admin.scopes import Request
from gmstream.errors import ConfigError
from gmstream.events import wall_clock_ms
from gmstream.kafka.writer import Record
from gmstream.processing.monitoring.erasures import erase_results
from gmstream.state.edits import MAX_EDITS, Erasure, Position, Scope, generation_of
from gmstream.state.records import SketchKey, sketch_prefix
from gmstream.windows import Pane
from gmstream.windows.coverage import is_in_finer
from gmstream.windows.left_out import Cause, LeftOut

MAX_COUNTED_KEYS = 100_000
_TOMBSTONES_AT_A_TIME = 20_000


@dataclass
class Matches:
    """What a stream has of a scope. It is a `Sink`."""

    scope: Scope
    has_key: Callable[[bytes], bool]
    keys: set[bytes] = field(default_factory=set)
    """It stops growing once it has `MAX_COUNTED_KEYS`."""
    panes: dict[str, set[Pane]] = field(default_factory=lambda: defaultdict(set))
    """By tier."""

    async def take(self, number: int, run: SketchKey, values: dict[bytes, bytes]) -> None:
        if self.scope.touches(*run.pane) and (keys := list(filter(self.has_key, values))):
            self.panes[run.tier].add(run.pane)
            self.keys.update(keys if len(self.keys) < MAX_COUNTED_KEYS else ())

    def clear(self) -> None:
        self.keys.clear()
        self.panes.clear()


async def find(cluster: Cluster, request: Request) -> tuple[Changelog, Matches]:
    """What an erasure would remove. Raises ConfigError if there can be none of that range."""
    settings = await stored_settings(cluster)
    scope = request.scope(settings)
    view = scope.view_of(settings.fields.dimensions)
    matches = Matches(scope, view.has if view else lambda _: True)
    changelog = await Changelog.read(cluster, matches)
    changelog.check_bounds(scope)
    for level, tier in enumerate(["", *changelog.settings.history]):
        matches.panes[tier] = {  # each time in the finest tier that has it
            pane
            for pane in matches.panes[tier]
            if not (
                changelog.has_expired(level, pane) or is_in_finer(level, pane, changelog.horizons)
            )
        }
    return changelog, matches


async def erase(cluster: Cluster, changelog: Changelog, scope: Scope) -> Erasure:
    """Write an erasure even if nothing matches, since the source may have unread events."""
    ends = await cluster.positions(changelog.settings.topics, at_end=True)
    erasure = new_erasure(changelog, scope, ends, [] if scope.filter else list(Cause))
    # First, or this could remove a result that a worker has since published anew.
    results = await cluster.partitions(cluster.names.results)
    await erase_results(cluster.reader, cluster.writer, results, [erasure])
    await cluster.announce(erasure)
    changelog.plan(erasure)
    for replica in changelog.replicas:
        await cluster.write(replica.tp, replica.missing_erasures(erasure.number))
    await asyncio.sleep(NOTICE_S)
    await write_tombstones(cluster)
    return erasure


def new_erasure(
    changelog: Changelog, scope: Scope, sources: list[Position], forgotten: Collection[Cause]
) -> Erasure:
    """The marks of the `forgotten` causes go with it."""
    if len(changelog.edits.erasures) >= MAX_EDITS:
        raise ConfigError(
            f"the stream has had {MAX_EDITS:,} erasures, which is the limit: export it, and import "
            "that into a new stream"
        )
    forgets = {}
    for replica in changelog.replicas:
        for topic, source in replica.progress.sources.items():
            totals = LeftOut(source.left_out).totals_within(scope.start_ms, scope.end_ms)
            if kept := {cause: total for cause, total in totals.items() if cause in forgotten}:
                forgets[f"{topic}/{replica.number}"] = kept
    generations = (generation_of(replica.max_epoch) for replica in changelog.replicas)
    return Erasure(
        filter=scope.filter,
        start_ms=scope.start_ms,
        end_ms=scope.end_ms,
        number=max(changelog.edits.generation, *generations) + 1,
        made_ms=wall_clock_ms(),
        dimensions=list(changelog.settings.fields.dimensions),
        sources=sources,
        forgets=forgets,
    )


async def write_tombstones(cluster: Cluster) -> None:
    """For every record that an erasure has voided, so that compaction removes it."""
    await Changelog.read(cluster, erased=(tombstones := _Tombstones(cluster)))
    await tombstones.flush()


class _Tombstones:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster, self._keys = cluster, set[tuple[int, bytes]]()

    async def take(self, number: int, run: SketchKey, values: dict[bytes, bytes]) -> None:
        prefix = sketch_prefix(run.epoch, run.pane, run.tier, run.measure)
        self._keys.update((number, prefix + key) for key in values)
        if len(self._keys) >= _TOMBSTONES_AT_A_TIME:
            await self.flush()

    def clear(self) -> None:
        self._keys.clear()

    async def flush(self) -> None:
        by_partition: dict[int, list[Record]] = defaultdict(list)
        for number, key in sorted(self._keys):
            by_partition[number].append((key, None, None))
        for number, records in by_partition.items():
            await self._cluster.write(
                TopicPartition(self._cluster.names.changelog, number), records
            )
        self.clear()
