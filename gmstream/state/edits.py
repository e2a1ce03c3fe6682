"""Erasures and imports: what the commands `erase` and `import` tell a stream's workers.

Erasures are numbered from 1. A writer's *generation* is the number of the last one that it knew,
and is the high part of its epoch. So a record shows by its key alone which erasures apply to it:

    changelog   ... records of generation 0 | erasure 1 | generation 1 ... a frozen worker's, of 0
                    ignored where they match              kept             ignored where they match

A sketch cannot give up its ids, so a worker that learns of an erasure restores again. The records
that it then ignores may hold events from after the erasure, so it also reads each source again
from the erasure's offset.

Each edit is written to the topic `-edits` and then to every changelog partition. The first outlives
the changelog, and is read before a restore. The second is how a running worker hears of it.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property

import msgspec
import numpy as np
from aiokafka import TopicPartition
from aiokafka.errors import TopicAuthorizationFailedError
from numpy.typing import NDArray

from gmstream.events import Events
from gmstream.events.dimensions import View, parse_view
from gmstream.kafka.admin import Admin
from gmstream.kafka.reader import Reader
from gmstream.state.records import ERASURE_PREFIX, IMPORT_PREFIX, SketchKey, decode
from gmstream.windows import AFTER_ALL_MS, BEFORE_ALL_MS, Grid, Pane
from gmstream.windows.left_out import Cause, Stored

MAX_EDITS = 10_000
"""Of each kind, in one stream."""
_EPOCHS_OF_A_GENERATION = 10**13
_MAX_CACHED_KEYS = 2**17


def generation_of(epoch: int) -> int:
    return max(epoch, 0) // _EPOCHS_OF_A_GENERATION


def new_epoch(generation: int, claim: int, max_epoch: int) -> int:
    """A claim's offset is unique, but in a copied topic offsets may have started again."""
    return max(generation * _EPOCHS_OF_A_GENERATION + claim, max_epoch + 1)


class Scope(msgspec.Struct, kw_only=True, omit_defaults=True, dict=True):
    """Some keys in a range of time."""

    filter: dict[str, list[str]] = {}
    start_ms: int = BEFORE_ALL_MS
    end_ms: int = AFTER_ALL_MS

    def holds(self, start_ms: int, end_ms: int) -> bool:
        return self.start_ms <= start_ms and end_ms <= self.end_ms

    def touches(self, start_ms: int, end_ms: int) -> bool:
        return self.start_ms < end_ms and start_ms < self.end_ms

    def covers(self, other: "Scope") -> bool:
        return self.holds(other.start_ms, other.end_ms) and all(
            name in other.filter and set(other.filter[name]) <= set(values)
            for name, values in self.filter.items()
        )

    def overlaps(self, other: "Scope") -> bool:
        return self.touches(other.start_ms, other.end_ms) and all(
            set(values) & set(other.filter.get(name, values))
            for name, values in self.filter.items()
        )

    def view_of(self, dimensions: Sequence[str]) -> View | None:
        return parse_view(dimensions, self.filter, None)

    def cut_panes(self, grids: Iterable[Grid]) -> Iterator[tuple[int, Pane]]:
        """The panes that lie partly inside, each with its tier's level. The finest come first."""
        bounds = [ms for ms in (self.start_ms, self.end_ms) if BEFORE_ALL_MS < ms < AFTER_ALL_MS]
        for level, grid in enumerate(grids):
            panes = {grid.pane(ms) for ms in bounds if grid.floor(ms) < ms}
            yield from ((level, pane) for pane in sorted(panes))


class Position(msgspec.Struct):
    """An offset in each partition of a topic."""

    topic: str
    id: str | None
    offsets: list[int]

    @property
    def origin(self) -> str:
        return f"{self.topic}/{self.id or ''}"

    def is_in(self, topic: str, topic_id: str | None) -> bool:
        return self.topic == topic and (self.id == topic_id or not (self.id and topic_id))


def offset_in(
    positions: Iterable[Position], tp: TopicPartition, topic_id: str | None
) -> int | None:
    """None if the positions are all in other topics, even though one has the same name."""
    for position in positions:
        if position.is_in(tp.topic, topic_id):
            return position.offsets[tp.partition] if tp.partition < len(position.offsets) else 0
    return None


class Erasure(Scope, kw_only=True):
    number: int
    made_ms: int
    dimensions: list[str]
    sources: list[Position]
    """Events in its scope are not folded from before these offsets."""
    forgets: dict[str, dict[Cause, int]] = {}
    """By `TOPIC/PARTITION`, the marks in its range. They are dropped unless more have come."""
    file: str = ""
    """The import that replaces what it erases, if it was made for one."""

    @cached_property
    def view(self) -> View | None:
        return self.view_of(self.dimensions)

    @property
    def record(self) -> tuple[bytes, bytes, None]:
        return b"%b%d" % (ERASURE_PREFIX, self.number), msgspec.json.encode(self), None

    def has_key(self, key: bytes) -> bool:
        return self.view is None or self.view.has(key)

    def has_events(self, events: Events) -> NDArray[np.bool_]:
        has_keys = np.fromiter(map(self.has_key, events.keys.encoded()), np.bool_)
        in_range = (self.start_ms <= events.times_ms) & (events.times_ms < self.end_ms)
        return in_range & has_keys[events.key_index]


class Import(Scope, kw_only=True):
    """Its scope is what the file has, in the stream's terms."""

    file: str
    """From the file's checksum and size."""
    name: str
    generation: int
    partitions: int
    """How many partitions the changelog had."""
    spread: int
    """How many partitions its keys are hashed to. All of a stream's imports have the same."""
    measures: list[str]
    epoch: int = -1
    """The epoch of its records in this partition."""
    is_done: bool = False
    part: int = 1
    """The part of each log that its tallies go in: see `logs.py`."""
    origins: list[str] = []
    """The streams and the runs of `count` that its counters come from."""
    sources: list[Position] = []
    """Where an export stands."""
    is_narrowed: bool = False
    """The export has only some keys or times of the messages before those offsets."""
    is_truncated: bool = False
    """The exported stream lacked what came before `start_ms`."""
    whole_to_ms: int = AFTER_ALL_MS
    """The exported stream's time. Its last panes were still open."""
    horizon_ms: int | None = None
    history: dict[str, int] = {}
    """As in progress. Finer tiers cannot answer where the file has only coarser panes."""
    added_ms: dict[str, int] = {}
    left_out: dict[str, Stored] = {}
    """By run, so that one which two files share counts once."""

    @property
    def record(self) -> tuple[bytes, bytes, None]:
        return IMPORT_PREFIX + self.file.encode(), msgspec.json.encode(self), None


class Edits:
    """The erasures and imports that this process has read."""

    def __init__(self) -> None:
        self.erasures: dict[int, Erasure] = {}
        self.imports: dict[str, Import] = {}
        """As they were announced: only a changelog partition can tell that one is done."""
        self.generation = 0
        self._by_key: dict[bytes, list[Erasure]] = {}

    async def read(self, admin: Admin, topic: str) -> bool:
        """Take in the topic of edits, and say whether there is one. The first edit creates it."""
        if topic not in await admin.count_partitions([topic]):
            return False
        async with Reader(admin.connection) as reader:
            reader.assign({(tp := TopicPartition(topic, 0)): 0})
            try:
                async for _, messages, *_ in reader.read_to(await reader.end_offsets([tp])):
                    for key, value in zip(messages.keys(), messages.values(), strict=True):
                        self.take(key or b"", value)
            except TopicAuthorizationFailedError:  # the changelog has them too
                return False
        return True

    def take(self, key: bytes, value: bytes | None) -> Erasure | Import | None:
        """Of two erasures with one number, the first stands. The other's command has failed."""
        if value is None or not key.startswith((ERASURE_PREFIX, IMPORT_PREFIX)):
            return None
        what = f"the record {key[:60]!r}"
        if key.startswith(IMPORT_PREFIX):
            imported = decode(value, Import, what)
            self.imports[imported.file] = msgspec.structs.replace(imported, is_done=False)
            return imported
        erasure = decode(value, Erasure, what)
        if erasure.number not in self.erasures:
            self.erasures[erasure.number], self._by_key = erasure, {}
            self.generation = max(self.generation, erasure.number)
        return erasure

    def after(self, generation: int) -> list[Erasure]:
        return [erasure for number, erasure in self.erasures.items() if number > generation]

    def erased(self, run: SketchKey, keys: Iterable[bytes]) -> set[bytes]:
        """The keys whose records, of one epoch and pane, are to be ignored."""
        if (generation := generation_of(run.epoch)) >= self.generation:
            return set()
        return {
            key
            for key in keys
            for erasure in self._with_key(key)
            if erasure.number > generation and erasure.touches(*run.pane)
        }

    def has_erased(self, scope: Scope, generation: int) -> bool:
        """Whether all of a scope has been erased since a generation."""
        return any(erasure.covers(scope) for erasure in self.after(generation))

    def all_erased_to(self, tp: TopicPartition, topic_id: str | None) -> int:
        """The offset before which no event counts, so that no message need be read."""
        total = (erasure for erasure in self.erasures.values() if erasure.covers(Scope()))
        return max((offset_in(erasure.sources, tp, topic_id) or 0 for erasure in total), default=0)

    def imports_in(self, number: int, recorded: Mapping[str, Import]) -> list[Import]:
        """The imports that bear on a partition, given those that its changelog has."""
        return [
            recorded.get(file) or msgspec.structs.replace(it, is_done=number >= it.partitions)
            for file, it in self.imports.items()
            if not self.has_erased(it, it.generation)
        ]

    def _with_key(self, key: bytes) -> list[Erasure]:
        if (erasures := self._by_key.get(key)) is None:
            if len(self._by_key) == _MAX_CACHED_KEYS:
                self._by_key.clear()
            erasures = self._by_key[key] = [it for it in self.erasures.values() if it.has_key(key)]
        return erasures
