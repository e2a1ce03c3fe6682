"""Messages to decode, and batches in a form that is easy to compare."""

import json
from typing import NamedTuple

from gmstream.formats.decoder import MessageDecoder
from gmstream.pipeline.fields import Fields
from gmstream.pipeline.pipeline import Pipeline
from gmstream.sketch.columns import validate_ids
from tests.events_by_hand import keys_of

STAMP = 1_700_000_000_000
JULY_4 = 1_372_896_000_000  # 2013-07-04T00:00:00Z


class Message(NamedTuple):
    value: bytes | None
    key: bytes | None = None
    timestamp: int | None = STAMP
    headers: tuple = ()


def message(value):
    """A Message from one, from its bytes, or from what its JSON holds."""
    if isinstance(value, Message):
        return value
    return Message(value if isinstance(value, bytes | None) else json.dumps(value).encode())


def decode(*values, **settings):
    return MessageDecoder(Pipeline(Fields(**settings))).decode([message(value) for value in values])


def event(id, key="", weight=1.0, time=STAMP, row=0):
    """What `listed` gives for such an event."""
    return (row, key, int(validate_ids([id])[0][0]), weight, time)


def ids_and_weights(events):
    values = events.measures.get("cardinality")
    return (values.ids.tolist(), values.weights.tolist()) if values else ([], [])


def listed(batch):
    events = batch.events
    keys = keys_of(events)
    assert sorted(set(keys)) == sorted(events.keys)
    columns = *ids_and_weights(events), events.times_ms.tolist()
    return list(zip(events.rows.tolist(), keys, *columns, strict=True))


def reasons(batch):
    return [(rejection.row, rejection.reason) for rejection in batch.rejections]
