"""Named measures through checkpoints, crashes and changed settings, with the log in a list."""

import json
import random
from asyncio import run
from collections import Counter

import pytest

from gmstream import ConfigError
from gmstream.events import Message, Messages
from gmstream.processing.folding import Aggregator
from gmstream.processing.sketch_messages import decode_sketches
from gmstream.query.stream import Stream
from gmstream.settings.stream import Settings
from gmstream.state import records
from gmstream.state.assignment import AssignedPartitions
from gmstream.state.disk.cache import PaneCache
from gmstream.state.disk.stores import Stores
from gmstream.state.lifecycle import State
from gmstream.state.replica import Replica
from gmstream.windows import Pane
from tests.state.partitions import NAMES
from tests.state.test_history import BASE, TIERS, Owner, traffic

COUNT, SUM = "count(*) as n", "sum(id - 150) as net"
TERMS = {"n": lambda _: 1, "net": lambda event: event["id"] - 150}
ONLY_COUNT = {"distinct": False, "measure": [COUNT]}
BOTH = {"distinct": False, "measure": [COUNT, SUM]}


class CountingOwner(Owner):
    """It folds as a worker does, and builds added tiers when it can."""

    def restart(self, **options):
        super().restart(**options)
        if folded := self.restored_folded.sources.get("s"):
            self.source.follow(folded)
        self.partition.begin_additions(self.replica.progress)
        self.partition.apply_retention()
        self.assigned = AssignedPartitions(self.settings, NAMES, lease=None)
        self.assigned.replicas[0] = self.replica

    def read(self, events, count=None):
        list(self.partition.build_history())
        first, aggregator = self.source.offsets.position, Aggregator(self.assigned, {})
        some = [Message(0, 0, None, json.dumps(each).encode()) for each in events[first:][:count]]
        for part in self.source.split(Messages.of(some, range(first, first + len(some)))):
            aggregator.fold(self.partition, self.source, part, aggregator.decode(part, "s"))

    def crash_in_a_checkpoint(self, draw, **options):
        """Some of the counters are written, or with no `draw` all, and the progress is not."""
        written = len(self.log)
        self.checkpoint()
        end = self.log.index(next(r for r in self.log[written:] if b"/progress/" in r[0]), written)
        del self.log[draw.randint(min(written + 1, end), end) if draw else end :]
        self.restart(**options)

    def total(self, measure="n", **bounds):
        stream = Stream(self.settings, self.partition.for_query())
        return run(stream.cardinality(measure=measure, **bounds))

    def assert_counted(self, events, *names):
        for name in names or TERMS:
            for tier in self.partition.panes.measures[name].tiers:
                expected, found = Counter(), Counter()
                for event in events:
                    if event["time"] >= tier.horizon_ms:
                        expected[tier.grid.pane(event["time"]), event["key"]] += TERMS[name](event)
                for pane in list(tier.sketches):
                    for some in tier.stored[pane].read() if pane in tier.evicted else ():
                        tier.bring_back(pane, some)
                    entries = tier.sketches[pane].entries()
                    for key, value in zip(entries.keys(), entries.totals().value, strict=True):
                        found[pane, key] = value
                assert found == expected


@pytest.mark.parametrize("seed", range(3))
def test_every_tier_is_exact_through_crashes_replays_and_compaction(seed):
    events, draw, owner = traffic(seed), random.Random(seed), CountingOwner(**BOTH, **TIERS)
    while owner.source.offsets.position < len(events):
        owner.read(events, draw.choice([1, 10, 60, 200]))
        if draw.random() < 0.2:
            owner.crash_in_a_checkpoint(draw)
            owner.source.offsets.position = max(owner.source.offsets.position - 30, 0)
        elif draw.random() < 0.6:
            owner.checkpoint()
            owner.compact()
    owner.assert_counted(events)
    owner.checkpoint()
    owner.compact()
    owner.restart()
    owner.assert_counted(events)
    owner.checkpoint()
    owner.compact()
    for key in (records.parse_key(raw) for raw, _ in owner.log if b"/measure/" in raw):
        tier = owner.partition.panes.measures[key.measure].tiers[["", "1h", "1d"].index(key.tier)]
        assert key.pane in tier.sketches


@pytest.mark.parametrize("seed", range(4))
def test_tiers_are_added_between_crashes_and_over_evicted_panes(seed):
    events, draw = traffic(seed, hours=60), random.Random(seed)
    owner = CountingOwner(**BOTH, retention="20h")
    owner.read(events, 600)
    owner.checkpoint()
    (began_ms,) = owner.partition.panes.horizons
    owner.read(events, 100)
    owner.crash_in_a_checkpoint(draw, **BOTH, **TIERS, memory_limit="1B")
    for is_last in (False, True):
        stores = Stores(owner.assigned, lambda: None)
        stores._open[owner.replica] = stores._open.pop(stores.open(0))
        while owner.partition.panes.unbuilt:
            assert not owner.partition.needs_checkpoint
            assert not owner.replica.is_complete
            run(PaneCache(owner.assigned, stores).make_room())
            assert owner.partition.panes.first.tiers[0].evicted
            owner.read(events, 7)
        owner.read(events, 20)
        if not is_last:
            owner.crash_in_a_checkpoint(draw)
    owner.checkpoint()
    assert owner.replica.is_complete
    owner.compact()
    owner.restart()
    assert owner.partition.panes.horizons[2] == began_ms
    owner.assert_counted(events[: owner.source.offsets.position])


def test_an_added_measure_begins_at_one_offset_whatever_is_replayed():
    events, owner = traffic(0), CountingOwner(**ONLY_COUNT, **TIERS)
    owner.read(events, 500)
    owner.checkpoint()
    whole_ms = max(owner.partition.panes.finest()).end_ms
    owner.restart(**BOTH, **TIERS)
    assert not owner.replica.is_complete
    owner.read(events, 10)
    owner.crash_in_a_checkpoint(random.Random(0))
    with pytest.raises(ConfigError, match=r"net is 'sum\(id\)', but .* with 'sum\(id - 150\)'"):
        owner.restart(**TIERS, distinct=False, measure=[COUNT, "sum(id) as net"])
    for end in (550, 600):
        owner.restart(**BOTH, **TIERS)
        owner.source.offsets.position = 0
        owner.read(events, end)
        owner.checkpoint()
    owner.assert_counted(events[:600], "n")
    owner.assert_counted(events[500:600], "net")
    later_ms = owner.partition.for_query().added_ms["net"]
    assert whole_ms <= later_ms <= events[510]["time"] + 300_000
    assert owner.total("net", start=whole_ms - 3_600_000).truncated
    assert not owner.total("net", start=later_ms + 3_600_000).truncated


def test_a_rebuild_says_so_if_an_added_measure_rejects_earlier_events():
    events, owner = traffic(0, hours=1), CountingOwner(**ONLY_COUNT)
    owner.read(events)
    owner.checkpoint()
    owner.restart(distinct=False, measure=[COUNT, "sum(fee) as fees"])
    offsets = owner.source.offsets
    offsets.position, offsets.rebuild_to = 0, offsets.counted
    assert owner.partition.state is State.REBUILDING
    owner.read(events)
    assert "lost" in owner.total().left_out


def test_events_before_a_truncation_stay_in_their_log():
    events = [{"time": 0, "key": "a", "id": number} for number in range(100)]
    owner = CountingOwner(**BOTH)
    owner.read(events, 60)
    owner.checkpoint()
    now = events[:40] + events[60:]
    owner.source.truncate(40)
    owner.read(now, 10)
    owner.crash_in_a_checkpoint(random.Random(0))
    owner.read(now, 20)
    owner.checkpoint()
    owner.restart()
    owner.source.offsets.position = 0
    owner.read(now)
    owner.assert_counted(events)
    assert owner.total().exact
    owner.source.restart(0)
    owner.read([each | {"time": -3_600_000} for each in now])
    assert "lost" in owner.total(start=0, end=300_000).left_out


@pytest.mark.parametrize("who_notices", ["former owner", "new owner"])
def test_a_truncation_between_the_progress_and_the_counters_counts_each_event_once(who_notices):
    events = [{"time": 0, "key": "a", "id": number} for number in range(100)]
    owner, now = CountingOwner(**BOTH), events[:40] + events[60:]
    owner.read(events, 30)
    owner.checkpoint()
    owner.read(events, 30)
    if who_notices == "former owner":
        owner.source.truncate(40)
        owner.read(now, 20)
    owner.crash_in_a_checkpoint(None)
    owner.read(now, 5)
    owner.checkpoint()
    owner.restart()
    assert (owner.source.offsets.counted, owner.source.folded_to) == (35, 60)
    if who_notices == "new owner":
        owner.source.truncate(40)
    owner.read(now)
    owner.assert_counted(events)


@pytest.mark.parametrize("both_reject", [False, True])
def test_a_counter_that_passed_over_a_message_is_marked_though_the_new_owner_reads_it(both_reject):
    events = [{"time": 0, "key": "a", "id": number} for number in range(50)]
    owner, unread = CountingOwner(**BOTH), [*events[:20], "no schema", *events[21:]]
    owner.read(unread, 10)
    owner.checkpoint()
    owner.read(unread, 20)
    owner.crash_in_a_checkpoint(None)
    owner.read(unread if both_reject else events)
    assert (owner.total().value, owner.total().left_out) == (49, {"rejected": 1})


@pytest.mark.parametrize("difference", [None, "leader epoch", "truncation", "rejection"])
def test_a_former_owner_drops_unwritten_counters_that_its_successor_disagrees_with(difference):
    events = [{"time": 0, "key": "a", "id": number} for number in range(50)]
    owner = CountingOwner(**BOTH)
    owner.read(events, 10)
    owner.source.offsets.leader_epoch = 1
    owner.checkpoint()
    owner.read([*events[:20], "no schema"] if difference == "rejection" else events, 20)
    standby, written = owner.replica, len(owner.log)
    standby.move_to(State.STANDBY)

    owner.restart()
    owner.read(events, 5)
    owner.checkpoint()
    owner.source.offsets.leader_epoch += difference == "leader epoch"
    if difference == "truncation":
        owner.source.truncate(15)
    owner.read(events)
    owner.checkpoint()
    standby.apply(owner.log[written:])
    assert standby.state is (State.DAMAGED if difference else State.STANDBY)
    owner.compact()
    assert [key for key, _ in owner.log if b"/folded/" in key] == [b"v1/note/folded/2"]


@pytest.mark.parametrize("name", TERMS)
def test_a_loss_of_any_measures_records_is_noticed(name):
    owner = CountingOwner(**BOTH)
    owner.read(traffic(0, hours=1))
    owner.checkpoint()
    owner.log.remove(next(each for each in owner.log if f"/measure/{name}/".encode() in each[0]))
    for is_trimmed in (False, True):
        replica = Replica(0, owner.settings, NAMES)
        replica.is_trimmed = is_trimmed
        replica.apply(owner.log)
        assert replica.has_lost_records()


@pytest.mark.parametrize(
    ("before", "after", "message"),
    [
        ({}, {"id": "id", "measure": COUNT}, None),
        ({"measure": [COUNT, "n * 2 as m"]}, {"measure": [SUM, "COUNT( * ) as n"]}, None),
        ({}, {"measure": COUNT}, "has the measure cardinality, .* set id"),
        ({"measure": COUNT}, {"id": "id", "measure": COUNT}, "id is 'id', but .* with unset"),
        ({"measure": [COUNT, SUM]}, {"measure": SUM}, r"cannot be removed.* 'count\(\*\) as n'"),
        ({"measure": COUNT}, {"measure": "count(id) as n"}, r"the measure n is 'count\(id\)'"),
    ],
)
def test_a_measure_can_be_added_and_not_changed_or_removed(before, after, message):
    owner = CountingOwner(distinct=False, **before)
    owner.checkpoint()
    owner.log = owner.log[-1:]
    if message is None:
        owner.restart(distinct=False, **after)
    else:
        with pytest.raises(ConfigError, match=message):
            owner.restart(distinct=False, **after)


def test_each_measure_keeps_its_top_if_that_is_left_out():
    options = {"id": "id", "measure": [f"sum_distinct(id, weight) as {name}" for name in "ab"]}
    owner = CountingOwner(**options, top={"cardinality": 1, "a": 2, "b": 3})
    settings = Settings.parse("s", options | {"top": {"b": 0}})
    stored = records.parse_progress(records.encode_progress(owner.partition.progress()))
    settings.inherit(*records.retention_and_tops([stored], settings.retention_ms))
    assert settings.tops == {"cardinality": 1, "a": 2, "b": 0}


def test_named_records_are_notes_that_a_stream_of_sketches_skips():
    raw = records.sketch_prefix(3, Pane(-60, 0), "1h", "n") + b"a/b"
    assert raw == b"v1/note/history/1h/note/measure/n/3/-60/0/a/b"
    assert records.parse_key(raw) == (3, (-60, 0), "a/b", "n", "1h")
    owner = CountingOwner(**TIERS, distinct=False, measure=[COUNT, "count(distinct id) as ids"])
    owner.read(traffic(0, hours=9))
    owner.checkpoint()
    assert all(key.startswith((b"v1/note/", b"v1/progress/")) for key, _ in owner.log)
    settings = Settings.parse("t", BASE | TIERS | {"format": "sketch", "distinct": False})
    batch = decode_sketches(Messages.of([Message(0, 0, *each) for each in owner.log]), settings)
    assert (batch.sketches, batch.rejections) == ([], [])
