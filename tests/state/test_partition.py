"""A partition of several topics, with a condition or a start, given messages by hand."""

import json

import pytest

from gmstream import ConfigError
from gmstream.events import Message, Messages, wall_clock_ms
from gmstream.formats.decoder import MessageDecoder
from gmstream.pipeline.pipeline import Pipeline
from gmstream.settings.start import Start
from gmstream.settings.stream import Settings
from gmstream.state import records
from gmstream.state.replica import Replica
from tests.events_by_hand import MINUTE, minute
from tests.state.partitions import NAMES, partition_of


def settings_of(**options):
    return Settings.parse("s", {"time_unit": "ms", "retention": "3m"} | options)


def feed(partition, events, topic="s"):
    (source,) = (each for each in partition.sources if each.tp.topic == topic)
    offsets = range(source.offsets.position, source.offsets.position + len(events))
    messages = Messages.of([Message(0, 0, None, json.dumps(e).encode()) for e in events], offsets)
    batch = MessageDecoder(Pipeline(partition.settings.fields)).decode(messages, topic)
    partition.count(source, messages, batch)
    partition.panes.fold(batch.events)
    source.advance(offsets.stop)
    return source


def at(minutes, events=31, **fields):
    return [{"id": n, "time": int(minutes * MINUTE)} | fields for n in range(events)]


@pytest.mark.parametrize("batch_size", [1, 7, 1000])
def test_filtered_events_move_stream_time_and_are_never_late(batch_size):
    partition = partition_of(settings_of(where="ok = 1"))
    events = (
        at(0, 2, ok=1) + at(2, ok=0) + at(4, ok=0) + at(0, 3, ok=1) + at(0, 4, ok=0) + [{"ok": 0}]
    )
    for first in range(0, len(events), batch_size):
        source = feed(partition, events[first : first + batch_size])
    assert source.retention.clock.time_ms == 4 * MINUTE
    counts = source.counts
    assert (counts.accepted, counts.filtered, counts.rejected) == (2, 67, {"late": 3})
    assert (len(partition.dead_letters), len(partition.panes)) == (3, 0)


def test_a_topic_that_lags_behind_another_has_no_late_events():
    partition = partition_of(settings_of(topic=["eu", "us"]))
    feed(partition, at(10), "eu")
    lagging = feed(partition, at(5) + at(8), "us")
    assert (lagging.counts.accepted, lagging.counts.rejected) == (62, {})
    assert sorted(partition.panes.sketches) == [minute(8), minute(10)]
    assert feed(partition, at(4, 1), "us").counts.rejected == {"late": 1}


def test_events_before_a_start_time_are_filtered_but_not_after_latest():
    for kind, expected in [("time", (2, 3, 1)), ("latest", (5, 0, 2))]:
        partition = partition_of(settings_of(), start=Start(kind, 90_000))
        counts = feed(partition, at(0.5, 3) + at(1.5, 2)).counts
        assert (counts.accepted, counts.filtered, len(partition.panes)) == expected


def test_nothing_is_checkpointed_while_any_source_is_rebuilding():
    partition = partition_of(settings_of(topic=["eu", "us"]), offset=5)
    offsets = partition.sources[1].offsets
    offsets.position, offsets.rebuild_to = 0, 7
    assert not partition.needs_checkpoint
    offsets.advance(5)
    assert partition.needs_checkpoint


def restored(partition, **options):
    state = Replica(0, settings_of(**options), NAMES)
    state.apply([(records.progress_key(0), records.encode_progress(partition.progress()))])
    return state.progress


@pytest.mark.parametrize("topics", [["s"], ["s", "us"]])
def test_progress_is_read_back_as_it_was_written(topics):
    options = {"topic": topics, "where": "ok = 1"}
    partition = partition_of(settings_of(**options), start=Start("latest", 5))
    feed(partition, at(10, ok=1) + at(10, ok=0)).first_offset = 3
    assert restored(partition, **options) == partition.progress()


def test_a_topic_may_be_added_but_not_removed():
    one, two = (partition_of(settings_of(topic=topics)) for topics in ("us", ["us", "eu"]))
    assert list(restored(one, topic=["eu", "us"]).sources) == ["us"]
    assert list(restored(two, topic=["ap", "us", "eu"]).sources) == ["eu", "us"]
    with pytest.raises(ConfigError, match=r"topic is 'us', but .* with \['eu', 'us'\]"):
        restored(two, topic="us")


def test_an_event_far_ahead_of_the_wall_clock_is_rejected_and_holds_no_memory():
    partition, now = partition_of(settings_of()), wall_clock_ms() // MINUTE
    counts = feed(partition, at(now + 23 * 60, 1) + at(now + 25 * 60, 2)).counts
    assert (counts.accepted, counts.rejected, len(partition.panes)) == (1, {"bad_time": 2}, 1)


def test_panes_are_kept_and_a_backfill_waits_until_their_windows_are_published():
    partition = partition_of(settings_of(results=True))
    source = feed(partition, [each for n in range(10) for each in at(n)])
    assert (len(partition.panes), partition.is_ahead_of_monitor(source)) == (10, True)
    partition.saw_published(4 * MINUTE)  # the next window is compared with the one before it
    assert (min(partition.panes.sketches), partition.is_ahead_of_monitor(source)) == (
        minute(3),
        True,
    )
    assert feed(partition, at(3, 1) + at(2, 1)).counts.rejected == {"late": 1}
    partition.saw_published(9 * MINUTE)
    assert (min(partition.panes.sketches), partition.is_ahead_of_monitor(source)) == (
        minute(6),
        False,
    )
