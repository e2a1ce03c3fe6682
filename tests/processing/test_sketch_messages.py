import pytest

from gmstream import Sketch
from gmstream.events import Message, Messages
from gmstream.events.times import EARLIEST_MS
from gmstream.processing.sketch_messages import decode_sketches
from gmstream.settings import Settings
from gmstream.state.records import sketch_prefix
from gmstream.windows import Pane

HOUR_MS = 3_600_000


@pytest.mark.parametrize(
    ("key", "timestamp", "times"),
    [
        (sketch_prefix(0, Pane(-2 * HOUR_MS, -HOUR_MS)) + b"a", 5, [-2 * HOUR_MS]),
        (sketch_prefix(0, Pane(-1, 0)) + b"a", 5, [-1]),
        (b"a", -HOUR_MS, [-HOUR_MS]),
        (b"a", -1, []),  # which means that the message has no timestamp
        (b"a", EARLIEST_MS - 1, []),
    ],
)
def test_times_before_1970(key, timestamp, times):
    settings = Settings.parse("edges", {"topic": "edges", "format": "sketch", "window": "1h"})
    messages = Messages.of([Message(0, timestamp, key, Sketch().to_bytes())])
    batch = decode_sketches(messages, settings)
    assert (batch.events.times_ms.tolist(), len(batch.rejections)) == (times, 1 - len(times))
