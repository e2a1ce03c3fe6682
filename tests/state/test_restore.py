"""Restoring and tombstones, over changelog records written out by hand."""

import json
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pytest

from gmstream import ConfigError, FormatError, Sketch
from gmstream.query.selection import Counts
from gmstream.settings.stream import Settings
from gmstream.state import records
from gmstream.state.records import Progress, SourceProgress
from gmstream.state.replica import Replica
from tests.events_by_hand import MINUTE, minute
from tests.state.partitions import NAMES

SETTINGS = Settings.parse("s", {"id": "user"})
DISTINCT = Settings.parse("s", {"id": "user", "distinct": True})
GOLDEN = Path(__file__).with_name("golden") / "changelog-v1.json"


class Record(NamedTuple):
    key: bytes | None
    value: bytes | None


def sketch_of(*ids):
    sketch = Sketch()
    sketch.update(ids)
    return sketch


def key(epoch, number, name="a"):
    return records.sketch_prefix(epoch, minute(number)) + name.encode()


def sketch(epoch, number, *ids):
    return Record(key(epoch, number), sketch_of(*ids).to_bytes())


def unit(epoch, number, *ids):
    return Record(key(epoch, number).replace(b"/sketch/", b"/unit/"), sketch_of(*ids).to_bytes())


def progress(epoch, offset=0, settings=SETTINGS, **values):
    value = Progress(
        settings=settings.fixed(), sources={"s": SourceProgress(offset=offset)}, **values
    )
    return Record(records.progress_key(epoch), records.encode_progress(value))


def restore(*log, settings=SETTINGS, is_trimmed=False):
    state = Replica(0, settings, NAMES)
    state.is_trimmed = is_trimmed
    state.apply(log)
    return state


def due_tombstones(state, epoch=99):
    runs = state.take_earlier_progress(epoch)
    for name, measure in state.panes.measures.items():
        tracker = state.tombstones[name]
        changes = measure.take_changes(partial(tracker.is_crowded, epoch=epoch))
        measure.changes.acknowledge()
        runs += tracker.take_due(changes, epoch)
    return {prefix + key for prefix, keys in runs for key in keys}


def test_a_stale_writer_adds_to_the_state_and_takes_nothing_away():
    state = restore(
        sketch(5, 0, 1, 2, 3), progress(5, offset=30), sketch(0, 0, 1, 4), progress(0, offset=20)
    )
    assert state.panes.sketches == {minute(0): {"a": sketch_of(1, 2, 3, 4)}}
    assert state.progress.sources["s"].offset == 30


def test_a_stale_writer_cannot_revive_an_expired_pane():
    state = restore(progress(5, horizon_ms=MINUTE), sketch(0, 0, 1), progress(0, horizon_ms=0))
    assert not state.panes.sketches
    assert key(0, 0) in due_tombstones(state)


def test_each_record_is_deleted_once_when_it_is_no_longer_needed():
    state = restore(sketch(0, 0, 1), sketch(0, 1, 1), sketch(3, 1, 2), progress(3))
    panes, ids = state.panes, iter(range(10, 100))

    def deleted(written="", horizon=None):
        for name in written:
            panes.merge(minute(1), name, sketch_of(next(ids)))
        panes.expire([horizon * MINUTE] if horizon else [])
        return due_tombstones(state)

    assert deleted() == {b"v1/progress/3"}
    assert deleted("ab") == {key(epoch, 1, name) for epoch in (0, 3) for name in "ab"}
    assert deleted("a", horizon=1) == {key(0, 0)}
    assert deleted(horizon=2) == {key(99, 1), key(99, 1, "b")}
    assert deleted(horizon=3) == set()


def test_a_second_epoch_leaves_the_first_ones_records_until_their_pane_expires():
    state = restore(sketch(0, 0, 1), Record(key(7, 0), None))
    state.panes.merge(minute(0), "a", sketch_of(2))
    assert due_tombstones(state) == set()
    state.panes.expire([MINUTE])
    assert due_tombstones(state) == {key(0, 0), key(99, 0)}


def test_a_sketch_that_is_missing_before_its_progress_is_noticed():
    def has_lost(*log):
        return [restore(*log, is_trimmed=each).has_lost_records() for each in (True, False)]

    assert has_lost(sketch(0, 0, 1), sketch(0, 1, 1), progress(0, sketches=2)) == [False, False]
    # Compaction leaves this after a crash, so it shows a loss only in a log that was trimmed.
    assert has_lost(sketch(0, 1, 1), progress(0, sketches=2), sketch(0, 2, 1)) == [True, False]
    assert has_lost(sketch(0, 1, 1), progress(0, sketches=2)) == [True, True]
    assert has_lost() == [True, False]


def test_each_measure_deletes_the_records_that_it_has():
    log = sketch(0, 0, 1), unit(0, 0, 1), sketch(3, 0, 1), unit(5, 0, 1, 2)
    state = restore(*log, Record(log[1].key, None), settings=DISTINCT)
    state.panes.expire([MINUTE])
    assert due_tombstones(state) == {log[0].key, log[2].key, log[3].key}


def test_a_trimmed_log_that_lacks_only_a_later_measure_is_noticed():
    log = unit(0, 0, 1), sketch(0, 0, 1), progress(0, settings=DISTINCT, sketches=1)
    assert not restore(*log, settings=DISTINCT, is_trimmed=True).has_lost_records()
    assert restore(*log[1:], settings=DISTINCT, is_trimmed=True).has_lost_records()


def test_records_of_a_measure_that_the_stream_lacks_are_refused():
    with pytest.raises(ConfigError, match=r"distinct is unset, but .* with True"):
        restore(unit(0, 0, 1))


def test_progress_has_its_documented_members_even_at_their_defaults():
    counts = {"accepted": 0, "skipped": 0, "rejected": {}}
    source = {"offset": 0, "counts": counts, "horizon_ms": None, "time_ms": None, "recent_ms": []}
    top = {"settings": SETTINGS.fixed(), "sketches": 0, "horizon_ms": None}
    assert json.loads(progress(0).value) == top | source
    both = Settings.parse("s", {"topic": ["s", "t"]})
    written = json.loads(progress(0, settings=both).value)
    assert written == top | {"settings": both.fixed(), "sources": {"s": source}}


def test_the_highest_epoch_is_known_so_that_a_new_one_outranks_a_copied_changelogs():
    assert restore(sketch(900, 0, 1), progress(700)).max_epoch == 900


def test_progress_names_its_source_and_may_gain_members():
    value = {"settings": SETTINGS.fixed(), "source_id": "q1Sh-9_ISia_zwGINzRvyQ", "later": 1}
    state = restore(Record(b"v1/progress/0", json.dumps(value).encode()))
    assert state.progress.sources["s"].source_id == "q1Sh-9_ISia_zwGINzRvyQ"


def test_records_that_readers_may_ignore_are_ignored():
    assert (
        restore(Record(b"v1/note/anything", b"?"), progress(0, offset=3))
        .progress.sources["s"]
        .offset
        == 3
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"id": "user", "k": 64}, "k is 64, but stem-changelog was written with 1024"),
        ({"id": "user", "seed": 1}, "seed is 1, but .* with 0"),
        ({"id": "user", "window": "90s"}, "the pane .* is '90s', but .* with '1m'"),
        ({"id": "other"}, "id is 'other', but .* with 'user'"),
        ({}, "id is unset, but .* with 'user'"),
        ({"id": "user", "weight": "size"}, "weight is 'size', but .* with unset"),
        ({"id": "user", "topic": "t"}, "topic is 't', but .* with 's'"),
    ],
)
def test_other_settings_are_refused_by_name(options, message):
    advice = ". To count again .* give the stream another name .* restore that setting"
    with pytest.raises(ConfigError, match=message + advice):
        restore(sketch(0, 0, 1), progress(0), settings=Settings.parse("s", options))


@pytest.mark.parametrize(
    "record",
    [
        Record(None, b""),
        Record(b"v2/sketch/0/0/60000/a", b""),
        Record(b"v1/sketch/0/0/" + b"9" * 400 + b"/a", b""),
        Record(b"v1/sketch/x/0/60000/a", b""),
        Record(b"v1/sketch/0/0/60000/\xff", b""),
        Record(key(0, 0), sketch_of(1).to_bytes()[:-1]),
        Record(b"v1/progress/0", b'{"offset": 1'),
    ],
)
def test_a_record_that_cannot_be_read_stops_the_restore(record):
    with pytest.raises(FormatError):
        restore(record)


def test_golden_records_open_whole_and_are_still_what_is_written():
    log = [
        Record(each["key"].encode(), each["value"] and bytes.fromhex(each["value"]))
        if each["key"].startswith("v1/sketch/")
        else Record(each["key"].encode(), each["value"] and each["value"].encode())
        for each in json.loads(GOLDEN.read_text())
    ]
    state = restore(*log)
    start_ms = 1_372_896_000_000
    assert state.panes.sketches == {
        minute(start_ms // MINUTE): {"a/b ü": sketch_of("x", "y", 42), "": sketch_of(7)}
    }
    assert state.progress == Progress(
        settings={"topic": "s", "k": 1024, "seed": 0, "pane": "1m", "id": "user"},
        sources={
            "s": SourceProgress(
                offset=6,
                counts=Counts(accepted=4, skipped=1, rejected={"late": 1}),
                horizon_ms=start_ms - 1440 * MINUTE,
                time_ms=start_ms,
                recent_ms=[start_ms],
            )
        },
        sketches=2,
        horizon_ms=start_ms - 1440 * MINUTE,
    )
    assert log[0] == records.CLAIM[:2]
    golden_progress = json.loads(dict(log)[records.progress_key(4)])
    assert json.loads(records.encode_progress(state.progress)) == golden_progress
    assert Record(key(4, start_ms // MINUTE, "a/b ü"), sketch_of("x", "y", 42).to_bytes()) in log
