"""Writing a workload into a topic, quickly."""

from collections.abc import Iterator
from functools import partial
from itertools import repeat

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from aiokafka import AIOKafkaProducer

from benchmarks.worker import access_log
from benchmarks.worker.workloads import Events, Workload

_EVENTS_AT_A_TIME = 1_000_000
EVENTS_A_MESSAGE = 1_000
_BATCH_BYTES = 256 * 1024

Message = tuple[bytes | None, bytes, int]  # key, value, timestamp


async def prefill(address: str, topic: str, workload: Workload) -> None:
    async with new_producer(address, "lz4" if workload.log_format else None) as producer:
        for first in range(0, workload.events, _EVENTS_AT_A_TIME):
            events = workload.between(first, first + _EVENTS_AT_A_TIME)
            await send(producer, topic, events, workload.log_format or workload.packing)


def new_producer(address: str, compression: str | None = None) -> AIOKafkaProducer:
    return AIOKafkaProducer(
        bootstrap_servers=address,
        max_batch_size=_BATCH_BYTES,
        enable_idempotence=True,
        compression_type=compression,
    )


async def send(producer: AIOKafkaProducer, topic: str, events: Events, packing: str) -> None:
    pack = {"json": _singly, "lines": as_lines, "arrow": _as_arrow}.get(
        packing, partial(_as_log, packing)
    )
    sent = []
    for number in np.unique(events.partitions).tolist():
        messages = pack(events.where(np.flatnonzero(events.partitions == number)))
        for batch in _batches(producer, messages):
            sent.append(await producer.send_batch(batch, topic, partition=number))
    for acknowledgement in sent:
        await acknowledgement


def _batches(producer: AIOKafkaProducer, messages: Iterator[Message]) -> Iterator[object]:
    batch = producer.create_batch()
    for key, value, time_ms in messages:
        if batch.append(key=key, value=value, timestamp=time_ms) is None:
            yield batch
            batch = producer.create_batch()
            batch.append(key=key, value=value, timestamp=time_ms)
    if batch.record_count():
        yield batch


def _singly(events: Events) -> Iterator[Message]:
    """Key and time are also the message's own, where the stream frameworks look for them."""
    keys, values = (
        column.cast(pa.binary()).to_numpy(zero_copy_only=False)
        for column in (_keys(events), _json(events))
    )
    return zip(keys, values, events.times_ms.tolist(), strict=True)


def _as_log(format: str, events: Events) -> Iterator[Message]:
    values = access_log.values(format, events).to_numpy(zero_copy_only=False)
    return zip(repeat(None), values, events.times_ms.tolist())


def as_lines(events: Events) -> Iterator[Message]:
    starts = np.arange(0, len(events.ids), EVENTS_A_MESSAGE)
    lines = pa.ListArray.from_arrays([*starts, len(events.ids)], _json(events))
    for value, start in zip(pc.binary_join(lines, "\n").cast(pa.binary()), starts, strict=True):
        yield None, value.as_py(), int(events.times_ms[start])


def _as_arrow(events: Events) -> Iterator[Message]:
    times = pa.array(events.times_ms, pa.timestamp("ms", "UTC"))
    table = pa.record_batch(
        {"key": _keys(events), "id": events.ids, "weight": events.weights, "time": times}
    )
    for start in range(0, len(table), EVENTS_A_MESSAGE):
        value = pa.BufferOutputStream()
        with pa.ipc.new_stream(value, table.schema) as stream:
            stream.write_batch(table.slice(start, EVENTS_A_MESSAGE))
        yield None, value.getvalue().to_pybytes(), int(events.times_ms[start])


def _keys(events: Events) -> pa.Array:
    return _joined("key-", np.arange(events.keys.max(initial=0) + 1)).take(events.keys)


def _json(events: Events) -> pa.Array:
    return _joined(
        *('{"key":"key-', events.keys, '","id":', events.ids),
        *(',"weight":', events.weights, ',"time":', events.times_ms, "}"),
    )


def _joined(*parts: str | np.ndarray) -> pa.Array:
    texts = [part if isinstance(part, str) else pa.array(part).cast(pa.string()) for part in parts]
    return pc.binary_join_element_wise(*texts, "")
