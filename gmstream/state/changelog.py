"""Reading a changelog from another program, with no Faust and no worker."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from aiokafka.errors import CorruptRecordException
from kafka import KafkaConsumer, TopicPartition
from kafka.errors import KafkaError

from gmstream.errors import ConfigError, UnavailableError
from gmstream.kafka.batches import uncompressed
from gmstream.kafka.connection import Connection
from gmstream.kafka.internals import rewrite_fetches
from gmstream.kafka.sasl.oauth import for_kafka_python
from gmstream.sketch import Sketch
from gmstream.state import records
from gmstream.windows import to_datetime

_TIMEOUT_MS = 30_000


@dataclass(frozen=True)
class PaneSketch:
    """The sketch of one key in one pane, from `start` up to `end`."""

    key: str
    start: datetime
    end: datetime
    sketch: Sketch


def read_changelog(broker: str, topic: str, **options: Any) -> Iterator[PaneSketch]:
    """Read a changelog to its end, then yield its sketches in the order of pane and key.

    Each is merged over all partitions, and panes that any partition has expired are left out.
    `options` go to kafka-python's `KafkaConsumer`, for TLS and SASL. Its
    `sasl_oauth_token_provider` may also be a `TokenProvider`.
    """
    connection = Connection(Connection.parse(broker).brokers, options)
    merged: dict[int, dict[tuple[int, str], Sketch]] = {}
    horizon_ms = -(2**63)
    for raw_key, value in _records(connection, topic):
        key = records.parse_key(raw_key)
        if value is None or key is None:
            continue
        if isinstance(key, records.ProgressKey):
            reached_ms = records.parse_progress(value).horizon_ms
            if reached_ms is not None and reached_ms > horizon_ms:
                horizon_ms = reached_ms
                merged = {start: pane for start, pane in merged.items() if start >= horizon_ms}
        elif key.start_ms >= horizon_ms and not key.unweighted:
            sketch = Sketch.from_bytes(value)
            pane = merged.setdefault(key.start_ms, {})
            pane.setdefault((key.end_ms, key.key), sketch).merge(sketch)
    for start_ms, pane in sorted(merged.items()):
        for (end_ms, name), sketch in sorted(pane.items()):
            yield PaneSketch(name, to_datetime(start_ms), to_datetime(end_ms), sketch)


def _records(connection: Connection, topic: str) -> Iterator[tuple[bytes, bytes | None]]:
    try:
        consumer = KafkaConsumer(
            **{"allow_auto_create_topics": False, "bootstrap_timeout_ms": 5_000}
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


def _read_to(consumer: Any, tp: Any, end: int) -> Iterator[tuple[bytes, bytes | None]]:
    while (position := consumer.position(tp)) < end:
        batch = consumer.poll(timeout_ms=_TIMEOUT_MS, max_records=5_000).get(tp, [])
        if not batch and consumer.position(tp) == position:
            raise UnavailableError(f"partition {tp.partition} of {tp.topic} does not answer")
        yield from ((record.key, record.value) for record in batch)
