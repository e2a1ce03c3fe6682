import pytest

from gmstream import Sketch
from gmstream.events import Message, Messages
from gmstream.events.times import EARLIEST_MS
from gmstream.processing.sketch_messages import decode_sketches
from gmstream.settings.stream import Settings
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


def test_a_coarse_record_costs_no_finer_panes_from_after_it_was_written():
    settings = Settings.parse("edges", {"format": "sketch", "window": "1h", "history": "30d:1y"})
    month, sketch, panes = settings.grids[1].pane(0), Sketch(), settings.new_panes()
    sketch.add("id")
    written_ms = month.start_ms + 5 * HOUR_MS + 1
    message = Message(0, written_ms, sketch_prefix(0, month, "30d") + b"a", sketch.to_bytes())
    decode_sketches(Messages.of([message]), settings).merge_into(panes)
    assert panes.horizons[0] == month.start_ms + 6 * HOUR_MS
