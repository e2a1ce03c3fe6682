"""Tiers through checkpoints, crashes and restores, with the changelog's records in a list."""

import json
import random
from asyncio import run
from collections import defaultdict
from pathlib import Path

import pytest
from aiokafka import TopicPartition

from gmstream import ConfigError, Sketch
from gmstream.events import Message, Messages
from gmstream.processing.sketch_messages import decode_sketches
from gmstream.query.stream import Stream
from gmstream.settings.stream import Settings
from gmstream.state import records
from gmstream.state.checkpoint import Checkpoint
from gmstream.state.lifecycle import State
from gmstream.state.partition import Partition
from gmstream.state.replica import Replica
from gmstream.state.source import SourcePartition
from gmstream.windows import Pane
from tests.events_by_hand import MINUTE
from tests.state.partitions import NAMES, FakeWriter
from tests.state.test_partition import feed

HOUR = 60 * MINUTE
BASE = {"time_unit": "ms", "k": 16, "window": "5m", "retention": "90m", "distinct": True}
TIERS = {"history": ["1h:10h", "1d:3d"], "window_timezone": "America/New_York"}
START_MS = 1_730_500_000_000  # the day before New York's clocks go back


class Owner(FakeWriter):
    """One partition, and the log that its checkpoints write."""

    def __init__(self, **options):
        self.log, self.epoch = [], 0
        self.restart(**options)

    def restart(self, **options):
        self.settings = Settings.parse("s", BASE | options) if options else self.settings
        self.epoch += 1
        self.replica = state = Replica(0, self.settings, NAMES)
        state.apply(self.log)
        assert not state.has_lost_records()
        self.restored_folded = state.folded
        progress = state.progress.sources.get("s", records.SourceProgress())
        self.source = SourcePartition(TopicPartition("s", 0), self.settings, progress)
        self.partition = Partition(0, self.settings, state.panes, [self.source], self.epoch)
        state.move_to(State.STANDBY)
        state.move_to(State.RUNNING, self.partition)

    def read(self, events, count=None):
        position = self.source.offsets.position
        if some := events[position:][:count]:
            feed(self.partition, some)

    def checkpoint(self):
        checkpoint = Checkpoint(self.replica)
        run(checkpoint.write(self, NAMES))
        run(checkpoint.finish(self, NAMES))

    def compact(self):
        last = {key: place for place, (key, _) in enumerate(self.log)}
        self.log = [r for at, r in enumerate(self.log) if last[r[0]] == at and r[1] is not None]

    async def write(self, topic, number, written):
        self.log += [(key, value) for key, value, _ in written]
        return 0


def traffic(seed, hours=100):
    """An event every three minutes, of which one in five is up to two days late."""
    draw = random.Random(seed)
    return [
        {
            "time": time - draw.choice([0, 0, 0, 0, draw.randrange(draw.choice([3, 48]) * HOUR)]),
            "key": draw.choice("ab"),
            "id": draw.randrange(300),
            "weight": draw.randrange(1, 9),
        }
        for time in range(START_MS, START_MS + hours * HOUR, 3 * MINUTE)
    ]


def sketches(events, tier, measure="cardinality"):
    found = defaultdict(lambda: defaultdict(lambda: Sketch(16)))
    for event in events:
        if event["time"] >= tier.horizon_ms:
            weight = 1 if measure == "distinct" else event["weight"]
            found[tier.grid.pane(event["time"])][event["key"]].add(event["id"], weight)
    return found


def assert_every_tier_is_right(panes, events):
    panes.roll_up()
    for measure in ("cardinality", "distinct"):
        for tier in panes.measures[measure].tiers:
            assert tier.sketches == sketches(events, tier, measure)


@pytest.mark.parametrize("seed", range(4))
def test_every_tier_is_right_through_crashes_and_compaction(seed):
    events, draw, owner = traffic(seed), random.Random(seed), Owner(**TIERS)
    owner.checkpoint()
    while owner.source.offsets.position < len(events):
        owner.read(events, draw.choice([1, 10, 60]))
        if draw.random() < 0.3:
            owner.partition.panes.roll_up()  # as a query does
        written = len(owner.log)
        if draw.random() < 0.6:
            owner.checkpoint()
        if draw.random() < 0.2:
            del owner.log[draw.randint(written, len(owner.log)) :]
            if draw.random() < 0.5:
                owner.compact()
            owner.restart()
    assert_every_tier_is_right(owner.partition.panes, events)

    owner.checkpoint()
    owner.compact()
    owner.restart()
    panes = owner.partition.panes
    assert_every_tier_is_right(panes, events)
    assert owner.source.retention.clock.time_ms > events[-1]["time"] - 2 * 24 * HOUR
    owner.checkpoint()
    owner.compact()
    for key in filter(None, (records.parse_key(k) for k, _ in owner.log if b"/progress/" not in k)):
        assert (
            key.pane in panes.measures[key.measure].tiers[["", "1h", "1d"].index(key.tier)].sketches
        )


def test_a_coarse_pane_is_written_once_and_where_no_reader_of_minutes_looks():
    events, owner = sorted(traffic(0, hours=9), key=lambda e: e["time"])[-120:], Owner(**TIERS)
    while owner.source.offsets.position < len(events):
        owner.read(events, 2)
        owner.checkpoint()
    written = [key for key, value in owner.log if value and key.startswith(b"v1/note/history/1h/")]
    assert len(written) == len(set(written)) > 4
    for key, _ in owner.log:
        if key.startswith((b"v1/sketch/", b"v1/unit/")):
            start, end = map(int, key.split(b"/")[3:5])
            assert end - start == 5 * MINUTE


def test_golden_records_of_tiers_open_whole():
    golden = json.loads((Path(__file__).with_name("golden") / "history-v1.json").read_text())
    owner = Owner(**golden["settings"])
    owner.log = [(key.encode(), bytes.fromhex(value)) for key, value in golden["records"].items()]
    owner.restart()
    assert_every_tier_is_right(owner.partition.panes, golden["events"])
    assert [len(tier.sketches) for tier in owner.partition.panes.first.tiers] == [2, 3, 2]


def test_history_is_built_from_the_panes_that_are_held():
    events, owner = traffic(1), Owner(retention="20h")
    owner.read(events, 1000)
    owner.checkpoint()
    owner.compact()
    (began_ms,) = owner.partition.panes.horizons
    owner.restart(**TIERS)  # with a zone too, which changes no pane of 5m
    owner.read(events, 1)
    owner.checkpoint()
    owner.compact()
    owner.restart()
    panes = owner.partition.panes
    assert panes.horizons[2] == began_ms < panes.horizons[1]
    assert_every_tier_is_right(panes, events[:1001])

    stream = Stream(owner.settings, owner.partition.for_query())
    first_day = panes.grids[2].pane(began_ms)
    assert run(stream.cardinality(start=first_day.start_ms, end=first_day.end_ms)).truncated
    assert not run(stream.cardinality(start=first_day.end_ms)).truncated


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (TIERS | {"history": ["1d:3d"]}, r"history is \['1d'\], but .* with \['1h'"),
        (TIERS | {"history": []}, "history is unset, but"),
        (TIERS | {"window_timezone": "Asia/Tokyo"}, "window_timezone is 'Asia/Tokyo', but .*York"),
    ],
)
def test_a_tier_cannot_be_dropped_or_move_to_another_zone(options, message):
    owner = Owner(**TIERS)
    owner.read(traffic(0))
    owner.checkpoint()
    with pytest.raises(ConfigError, match=message):
        owner.restart(**options)


def test_stored_panes_keep_their_bounds_when_a_zones_rules_change():
    """These days were stored while the zone was expected to stay an hour further west."""
    options = {"window": "1d", "retention": "9d", "window_timezone": "Asia/Almaty"}
    owner = Owner(**options, distinct=False)
    grid = owner.settings.grids[0]
    days = [Pane(*(t + HOUR for t in grid.pane(START_MS + n * 24 * HOUR))) for n in range(3)]
    for number, pane in enumerate(days):
        sketch = Sketch(16)
        sketch.add(number, 10**number)
        owner.log.append((records.sketch_prefix(0, pane) + b"a", sketch.to_bytes()))
    owner.log.append((b"v1/progress/0", records.encode_progress(owner.partition.progress())))
    owner.restart()

    def brief(answer):
        return answer.value, Pane(*(int(t.timestamp() * 1000) for t in (answer.start, answer.end)))

    stream = Stream(owner.settings, owner.partition.for_query())
    asked = grid.pane(days[1].middle_ms)
    windows = run(stream.series("a", start=asked.start_ms, end=asked.end_ms + HOUR))
    assert list(map(brief, windows)) == [(10, days[1]), (100, days[2])]
    answer = run(stream.cardinality(start=asked.start_ms, end=asked.end_ms))
    assert (brief(answer), answer.widened) == ((10, days[1]), True)


@pytest.mark.parametrize(
    "options",
    [
        {"window": "1d", "retention": "3d", "history": []},
        {"retention": "9h"},  # longer than its source has minutes for
    ],
)
def test_a_compacted_changelog_with_tiers_feeds_another_stream(options):
    events, owner = traffic(2), Owner(**TIERS)
    while owner.source.offsets.position < len(events):
        owner.read(events, 50)
        owner.checkpoint()
    owner.compact()
    settings = Settings.parse("t", BASE | TIERS | {"format": "sketch", "distinct": False} | options)
    panes = settings.new_panes()
    messages = Messages.of([Message(0, 0, key, value) for key, value in owner.log])
    batch = decode_sketches(messages, settings)
    assert batch.rejections == []
    batch.merge_into(panes)
    panes.expire([owner.partition.panes.horizons[-1]] * len(panes.first.tiers))
    for tier in panes.first.tiers:
        assert tier.sketches == sketches(events, tier)
    assert len(panes.first.tiers[-1].sketches) == 4
