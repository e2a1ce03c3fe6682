"""Which of the results and alerts that have been published an erasure removes."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from itertools import starmap

import msgspec
from aiokafka import TopicPartition

from gmstream.kafka.reader import Reader
from gmstream.kafka.writer import Writer
from gmstream.monitor.notifications import to_ms
from gmstream.query.status import Alert
from gmstream.state.edits import Erasure

_decode = msgspec.json.Decoder(tuple[str, datetime, datetime]).decode


async def erase_results(
    reader: Reader, writer: Writer, tps: Sequence[TopicPartition], erasures: Sequence[Erasure]
) -> dict[int, set[str]]:
    """Write a tombstone for each result that they touch. Return its key, by its window's start."""
    erased: dict[int, set[str]] = defaultdict(set)
    if not tps:
        return erased
    reader.assign(await reader.start_offsets(tps))
    ends = await reader.end_offsets(tps)
    async for tp, messages, *_ in reader.read_to(ends):
        messages, live = messages.take(messages.offsets < ends[tp]), set()
        for raw, size in zip(messages.keys(), messages.value_sizes, strict=True):
            try:
                key, *window = _decode(raw or b"")
            except msgspec.DecodeError:  # another program's record
                continue
            start_ms, end_ms = map(to_ms, window)
            if any(it.touches(start_ms, end_ms) and it.has_key(key.encode()) for it in erasures):
                erased[start_ms].add(key)
                live.update([raw] if size > 0 else [])
        if live:
            await writer.write(tp.topic, tp.partition, [(raw, None, None) for raw in live])
    reader.assign({})
    return erased


def has_alert(erasures: Sequence[Erasure], alert: Alert) -> bool:
    """Whether an alert is erased. One on a total that includes other keys is not."""
    for erasure in erasures:
        dimensions = alert.by or erasure.dimensions
        windows = (map(to_ms, (it.start, it.end)) for it in (alert, alert.fired) if it)
        if erasure.filter.keys() <= set(dimensions) and any(starmap(erasure.touches, windows)):
            view = erasure.view_of(dimensions)
            if view is None or view.has(alert.key.encode()):
                return True
    return False
