"""Reading a changelog from another program, with no Faust and no worker."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from aiokafka.errors import CorruptRecordException
from kafka import KafkaConsumer, TopicPartition
from kafka.errors import KafkaError

from gmstream.errors import ConfigError, UnavailableError
from gmstream.events.measures import CARDINALITY, DISTINCT
from gmstream.events.times import find_zone
from gmstream.kafka.batches import uncompressed
from gmstream.kafka.connection import Connection
from gmstream.kafka.internals import rewrite_fetches
from gmstream.kafka.sasl.oauth import for_kafka_python
from gmstream.sketch import Sketch
from gmstream.sketch.maps import COUNTERS, SketchMap
from gmstream.state import records
from gmstream.windows import (
    AFTER_ALL_MS,
    BEFORE_ALL_MS,
    Grid,
    Length,
    Pane,
    parse_positive,
    to_datetime,
)
from gmstream.windows.left_out import Cause, MarkIndex

_TIMEOUT_MS = 30_000
_COUNTER_MAGIC = b"GMCT"


@dataclass(frozen=True)
class PaneSketch:
    """The sketch, or the count or sum, of one key in one pane.

    Attributes:
        key: The key. Several fields are joined by colons.
        start: When the pane begins, in UTC.
        end: When it ends, exclusive.
        sketch: The key's ids in the pane, merged over all partitions. None for a count or a sum.
        truncated: Whether the pane began before the stream, this tier or this measure did.
        left_out: As in an `Answer`. It is for the pane, whatever the key.
        value: The count or sum, over all partitions. None for a measure of distinct ids.
    """

    key: str
    start: datetime
    end: datetime
    sketch: Sketch | None
    truncated: bool = False
    left_out: dict[str, int] = field(default_factory=dict)
    value: float | None = None


def read_changelog(
    broker: str,
    topic: str,
    *,
    history: str | None = None,
    measure: str = CARDINALITY,
    **options: Any,
) -> Iterator[PaneSketch]:
    """Read a stream's sketches from its changelog topic, with no worker.

    It reads the topic to its end, holding the state in memory, before it yields anything.
    Panes that any partition has expired are left out.

    Args:
        broker: `HOST:PORT`, or several with commas between.
        topic: The changelog's name, such as `gmstream-orders-changelog`.
        history: The pane length of a tier, such as `"1d"`, to get that tier's panes in the place of
            the stream's own.
        measure: The name of any of the stream's measures but a formula.
        **options: Passed to kafka-python's `KafkaConsumer`, for TLS and SASL. Its
            `sasl_oauth_token_provider` may also be a `TokenProvider`.

    Yields:
        A sketch for each pane and key, ordered by pane and then by key.

    Raises:
        ConfigError: The topic does not exist, or the stream has no such tier or measure.
        FormatError: A record is not one that this release can read.
        UnavailableError: The broker cannot be reached.
    """
    connection = Connection(Connection.parse(broker).brokers, options)
    tier = _MergedTier(None if history is None else parse_positive(history, "history"))
    latest: dict[int, tuple[int, records.Progress]] = {}
    for number, raw_key, value in _records(connection, topic):
        key = records.parse_key(raw_key)
        if value is None or key is None:
            continue
        if isinstance(key, records.ProgressKey):
            tier.add_progress(progress := records.parse_progress(value))
            if number not in latest or key.epoch >= latest[number][0]:
                latest[number] = key.epoch, progress
        elif key.measure != measure:
            continue
        elif value.startswith(_COUNTER_MAGIC):
            tier.add_counter(key, number, value)
        elif tier.is_made_of(key.tier):
            tier.add(key.pane, key.key, Sketch.from_bytes(value))
    if history is not None and tier.grid is None:
        raise ConfigError(f"{topic} has no history of {history}: give one of its stream's tiers")
    found = [progress for _, progress in latest.values()]
    names = list(dict.fromkeys(name for progress in found for name in _measures(progress)))
    if names and measure not in names:
        raise ConfigError(
            f"{topic} has no measure {measure!r}: give measure, as one of {', '.join(names)}"
        )
    marks = MarkIndex(mark.reach() for each in found for mark in records.stored_marks(each))
    whole_ms = max([tier.whole_ms, *(_whole_ms(progress, measure) for progress in found)])
    if tier.counters and not all(map(tier.is_in, found)):  # it is still being built
        whole_ms = AFTER_ALL_MS
    for pane in sorted(tier.panes or tier.counters):
        (start, end), left_out = map(to_datetime, pane), marks.between(*pane)
        truncated = pane.start_ms < whole_ms or marks.count(Cause.TRIMMED, *pane) > 0
        for name, sketch in sorted(tier.panes.get(pane, {}).items()):
            yield PaneSketch(name, start, end, sketch, truncated, dict(left_out))
        for name, total in sorted(tier.totals(pane)):
            yield PaneSketch(name, start, end, None, truncated, dict(left_out), total)


def _measures(progress: records.Progress) -> list[str]:
    settings = progress.settings
    implied = {CARDINALITY: records.id_of(settings), DISTINCT: settings.get("distinct")}
    return [*filter(implied.get, implied), *settings.get("measure", ())]


def _whole_ms(progress: records.Progress, measure: str) -> int:
    """The time from which a partition has all of a measure's events."""
    if measure not in _measures(progress):
        return AFTER_ALL_MS
    added = (source.added.get(measure) for source in progress.sources.values())
    start_ms = progress.start.time_ms if progress.start else BEFORE_ALL_MS
    return max([start_ms, *(addition.whole_ms for addition in added if addition)])


class _MergedTier:
    """One tier over all partitions. A coarse sketch is stored late, so finer ones are merged in."""

    def __init__(self, length: Length | None) -> None:
        self._length = length
        self.grid: Grid | None = None
        """Of a coarse tier, once a progress record has given its zone."""
        self._horizon_ms = self.whole_ms = BEFORE_ALL_MS
        self.panes: dict[Pane, dict[str, Sketch]] = {}
        self.counters: dict[Pane, dict[tuple[str, int, int], bytes]] = {}
        """The last record of each key, partition and epoch."""

    def is_in(self, progress: records.Progress) -> bool:
        return self._length is None or str(self._length) in progress.settings.get("history", ())

    def is_made_of(self, tier: str) -> bool:
        return not tier or (self._length is not None and parse_positive(tier, "") <= self._length)

    def add(self, pane: Pane, key: str, sketch: Sketch) -> None:
        pane = pane if self.grid is None else self.grid.pane(pane.middle_ms)
        if pane.middle_ms >= self._horizon_ms:
            held = self.panes.setdefault(pane, {})
            held[key] = held[key] | sketch if key in held else sketch

    def add_counter(self, key: records.SketchKey, number: int, value: bytes) -> None:
        if key.tier == str(self._length or "") and key.pane.middle_ms >= self._horizon_ms:
            self.counters.setdefault(key.pane, {})[key.key, number, key.epoch] = value

    def totals(self, pane: Pane) -> Iterator[tuple[str, float]]:
        if stored := self.counters.get(pane):
            merged = SketchMap(*COUNTERS)
            merged.load([key.encode() for key, _, _ in stored], list(stored.values()))
            entries = merged.entries()
            yield from zip(entries.keys(), entries.totals().value.tolist(), strict=True)

    def add_progress(self, progress: records.Progress) -> None:
        horizon_ms = progress.horizon_ms
        if self._length is not None:
            if not self.is_in(progress):
                return
            self._set_grid(Grid(self._length, find_zone(progress.settings.get("window_timezone"))))
            horizon_ms = progress.history.get(str(self._length))
        if horizon_ms is not None and horizon_ms > self.whole_ms:
            self.whole_ms = horizon_ms
            self._horizon_ms = self.grid.floor(horizon_ms) if self.grid else horizon_ms
            self.panes = {p: v for p, v in self.panes.items() if p.middle_ms >= self._horizon_ms}
            for pane in [pane for pane in self.counters if pane.middle_ms < self._horizon_ms]:
                del self.counters[pane]

    def _set_grid(self, grid: Grid) -> None:
        if self.grid is None:
            self.grid, earlier, self.panes = grid, self.panes, {}
            for pane, sketches in earlier.items():
                for key, sketch in sketches.items():
                    self.add(pane, key, sketch)


def _records(connection: Connection, topic: str) -> Iterator[tuple[int, bytes, bytes | None]]:
    try:
        consumer = KafkaConsumer(
            # `uncompressed` checks each batch in C, and kafka-python would again in Python.
            **{
                "allow_auto_create_topics": False,
                "bootstrap_timeout_ms": 5_000,
                "check_crcs": False,
            }
            | for_kafka_python(connection.options),
            auto_offset_reset="earliest",
        )
    except KafkaError:
        raise connection.unreachable() from None
    try:
        # kafka-python would need another library for each codec but gzip.
        rewrite_fetches(consumer, uncompressed)
        if topic not in consumer.topics():
            raise ConfigError(f"topic {topic!r} does not exist at {connection}")
        # A worker may overwrite a record while this reads, and compaction may then remove the old
        # one unread. So after reaching a partition's end, read on to its new end once more.
        for number in sorted(consumer.partitions_for_topic(topic)):
            tp = TopicPartition(topic, number)
            consumer.assign([tp])
            for _ in range(2):
                yield from _read_to(consumer, tp, consumer.end_offsets([tp])[tp])
    except (KafkaError, CorruptRecordException) as error:
        raise UnavailableError(f"cannot read {topic} at {connection}: {error}") from None
    finally:
        consumer.close()


def _read_to(consumer: Any, tp: Any, end: int) -> Iterator[tuple[int, bytes, bytes | None]]:
    while (position := consumer.position(tp)) < end:
        batch = consumer.poll(timeout_ms=_TIMEOUT_MS, max_records=5_000).get(tp, [])
        if not batch and consumer.position(tp) == position:
            raise UnavailableError(f"partition {tp.partition} of {tp.topic} does not answer")
        yield from ((tp.partition, record.key, record.value) for record in batch)
