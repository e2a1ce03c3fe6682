"""The monitor over sketches in this process, one window of a minute after another."""

import copy
import json
from asyncio import run
from collections import defaultdict

import numpy as np
import pytest

from gmstream import ConfigError, Sketch
from gmstream.events import Events, Message
from gmstream.events.batch import Values
from gmstream.formats.decoder import MessageDecoder
from gmstream.monitor import Changes, Monitor
from gmstream.query.partials import LocalSource
from gmstream.query.status import PartitionStatus
from gmstream.query.stream import Stream
from gmstream.settings.stream import Settings
from gmstream.sketch.texts import Texts
from tests.events_by_hand import MINUTE, columns


class Bench:
    """A stream, its monitor, and the monitor's sink."""

    def __init__(self, *rules, **options):
        alerts = [{"name": "rule"} | rule for rule in rules]
        settings = Settings.parse("s", {"grace": "0s", "results": True, "alerts": alerts} | options)
        self.panes, self.minute = settings.new_panes(), 0
        self.is_behind = False
        self.source = LocalSource(self.panes, statuses=self._statuses)
        self.settings, self.stream = settings, Stream(settings, self.source)
        self.results, self.alerts, self._saved = [], [], (None, [])
        self.restart()

    def _statuses(self):
        return [PartitionStatus(time_ms=self.minute * MINUTE, is_behind=self.is_behind)]

    def restart(self):
        self.monitor = Monitor(self.stream, self, *copy.deepcopy(self._saved))

    def add(self, minute, **keys):
        """Each key has a number of ids of weight 1, a range of them, or their weights."""
        for key, ids in keys.items():
            ids = range(ids) if isinstance(ids, int) else ids
            self.fold(columns([(minute * MINUTE, key, id, 1) for id in ids]))

    def send(self, minute, *events):
        """Dicts with the stream's own fields."""
        messages = [Message(0, minute * MINUTE, None, json.dumps(it).encode()) for it in events]
        batch = MessageDecoder(self.settings.new_pipeline()).decode(messages)
        assert not batch.rejections
        self.fold(batch.events)

    def fold(self, events):
        self.panes.fold(events)

    def reach(self, minute):
        self.minute = minute
        run(self.monitor.step())

    def play(self, *windows):
        """Close a window for each of these, and list (minute, key, state) of every alert."""
        for keys in windows:
            self.add(self.minute, **keys)
            self.reach(self.minute + 1)
        return [(each.start.timestamp() // 60, each.key, each.state) for each in self.alerts]

    def published(self):
        found = [(each.start.timestamp() // 60, each.key, each.value) for each in self.results]
        self.results.clear()
        return found

    async def changes(self, before_ms):
        keys = defaultdict(set)
        for measure in self.panes.measures.values():
            for (_, pane), changed in measure.take_changes().sketches.items():
                keys[pane.middle_ms].update(changed.entries.keys())
            measure.changes.acknowledge()
        return Changes({ms: found for ms, found in keys.items() if ms < (before_ms or 0)})

    async def publish(self, results, alerts):
        self.results += results
        self.alerts += alerts

    async def save(self, cursor, alerts):
        self._saved = copy.deepcopy((cursor, [*alerts.resolved, *alerts.firing.values()]))


def test_a_window_is_published_once_its_grace_has_passed():
    bench = Bench(grace="1m", result_sketches=True)
    bench.add(0, a=3, b=1)
    bench.add(1, a=4)
    bench.reach(1)
    assert bench.published() == []
    bench.reach(2)
    assert bench.published() == [(0, "a", 3), (0, "b", 1)]
    bench.restart()
    bench.reach(3)
    (result,) = bench.results
    assert (result.value, result.drift.value) == (4, 0.75)
    assert Sketch.from_bytes(result.sketch).cardinality().value == 4


def test_a_late_event_revises_its_key_in_its_window_and_the_next():
    bench = Bench()
    bench.play({"a": 2, "b": 1}, {"a": 4, "b": 1}, {"a": 4})
    bench.published()
    bench.add(0, a=4, b=1)
    bench.reach(3)
    assert bench.results[1].drift.value == 1
    assert bench.published() == [(0, "a", 4), (1, "a", 4)]


def test_a_flood_of_late_events_revises_only_their_keys():
    bench = Bench()
    bench.play({"on-time": 1})
    bench.published()
    bench.add(0, **{f"late-{n}": 1 for n in range(500)})
    bench.reach(1)
    assert sorted(bench.published()) == sorted((0, f"late-{n}", 1) for n in range(500))


def test_hopping_windows():
    bench = Bench(window="2m", hop="1m")
    bench.play({"a": range(2)}, {"a": range(1, 4)}, {})
    assert bench.published() == [(-1, "a", 2), (0, "a", 4), (1, "a", 3)]


def test_years_of_silence_are_passed_over():
    bench = Bench({"falls_by": 0.5})
    bench.add(0, a=1)
    bench.add(5_000_000, a=2)
    bench.reach(5_000_001)
    assert bench.published() == [(0, "a", 1), (5_000_000, "a", 2)]


def test_a_window_that_expired_unclosed_is_reported_and_not_published_in_part(caplog):
    bench = Bench(window="2m", hop="1m")
    bench.play({"a": 1})
    bench.published()
    for minute in (1, 2, 3):
        bench.add(minute, a=range(minute * 10, minute * 10 + 5))
    bench.panes.expire([2 * MINUTE])
    bench.reach(4)
    assert bench.published() == [(2, "a", 10)]
    assert bench.alerts == []
    assert "from 1970-01-01T00:00:00Z up to 1970-01-01T00:02:00Z had expired" in caplog.text


@pytest.mark.parametrize(
    ("rule", "counts", "expected"),
    [
        ({"above": 5}, [9, 9, 5, 6], [(0, "firing"), (2, "resolved"), (3, "firing")]),
        ({"below": 5}, [1, 9, 4, 4, 5], [(2, "firing"), (4, "resolved")]),  # the first is partial
        ({"below": 5}, [9, 9, 0, 0, 0, 0, 0, 9], [(2, "firing"), (7, "resolved")]),
        (
            {"falls_by": 0.5, "baseline": 3},
            [1, 10, 10, 10, 5, 4, 10],
            [(5, "firing"), (6, "resolved")],
        ),
        ({"falls_by": 0.5, "baseline": 3}, [9] * 4 + [0] * 4, [(4, "firing"), (6, "resolved")]),
        ({"rises_by": 1, "baseline": 2}, [1, 10, 10, 21, 10], [(3, "firing"), (4, "resolved")]),
        ({"similarity_below": 0.5}, [1, 10, 10, 4, 4], [(3, "firing"), (4, "resolved")]),
        ({"similarity_below": 0.5}, [9, 9, 9, 0, 0], [(3, "firing"), (4, "resolved")]),
    ],
)
@pytest.mark.parametrize("restarts", [False, True])
def test_rules(rule, counts, expected, restarts):
    bench = Bench(rule)
    for count in counts:
        alerts = bench.play({"a": count} if count else {})
        if restarts:
            bench.restart()
    assert alerts == [(minute, "a", state) for minute, state in expected]


def test_a_rule_covers_one_key_a_prefix_or_all():
    windows = [{"a1": 9, "a2": 9, "b": 9}] * 2 + [{"a1": 1, "b": 1}]
    assert Bench({"below": 5, "prefix": "a"}).play(*windows) == [
        (2, "a1", "firing"),
        (2, "a2", "firing"),
    ]
    assert Bench({"below": 5, "key": "unseen"}).play(*windows) == [(1, "unseen", "firing")]
    assert Bench({"similarity_below": 0.5, "to": "b"}).play(*windows) == [(2, "a2", "firing")]


def test_pages_of_a_few_keys_give_what_one_page_does(monkeypatch):
    def play():
        bench = Bench(
            {"name": "fell", "falls_by": 0.4, "baseline": 2},
            {"name": "rose", "rises_by": 0.5, "baseline": 2, "by": "b"},
            {"name": "unlike", "similarity_below": 0.5, "to": "0:0"},
            {"name": "named", "below": 3, "key": "1:1"},
            key=["a", "b"],
        )
        draw = np.random.default_rng(0)
        for minute in range(8):
            keys = (f"{a}:{b}" for a in range(3) for b in range(20) if draw.random() < 0.7)
            bench.add(minute, **{key: int(draw.integers(1, 9)) for key in keys})
        bench.reach(8)
        return sorted(bench.published()), bench.alerts

    whole = play()
    monkeypatch.setattr("gmstream.query.merging.MAX_PAGE_BYTES", 2000)
    assert play() == whole
    assert {each.rule for each in whole[1]} == {"fell", "rose", "unlike", "named"}


def test_late_events_fire_a_rise_once_and_enter_the_baseline():
    bench = Bench({"rises_by": 1, "baseline": 1}, results=False)
    bench.play(*[{"a": 4}] * 4)
    bench.add(3, a=20)
    assert bench.play({"a": 20}) == [(3, "a", "firing"), (4, "a", "resolved")]
    bench.add(3, a=21)
    assert len(bench.play({"a": 20})) == 2


def test_an_alert_on_a_stream_that_has_died_does_not_lapse():
    bench = Bench({"below": 5}, retention="3m")
    assert bench.play({"a": 9}, {"a": 9}, *[{}] * 9) == [(2, "a", "firing")]
    assert bench.play({"b": 9})[1:] == [(11, "a", "resolved")]


def test_a_key_that_appears_has_neither_risen_nor_drifted():
    bench = Bench({"rises_by": 1, "baseline": 1}, {"name": "drift", "similarity_below": 0.5})
    assert bench.play(*[{"a": 5}] * 3, {"a": 5, "new": 5}) == []


def test_noise_raises_no_alert_in_a_thousand_steady_windows():
    """Every threshold is within 5% of the truth, which the estimate itself often crosses."""
    ids, draw = 4000, np.random.default_rng(0)
    weights = draw.lognormal(0, 1, ids // 2)
    total = 2 * weights.sum()
    bench = Bench(
        {"name": "high", "above": 1.05 * total},
        {"name": "low", "below": 0.95 * total},
        {"name": "up", "rises_by": 0.05},
        {"name": "down", "falls_by": 0.05},
        {"name": "drift", "similarity_below": 0.95 / 3},
    )
    for minute in range(1000):  # half of each window's ids were in the one before
        own = np.arange(ids, dtype=np.uint64) + minute * ids // 2
        zeros = np.zeros(ids, np.intp)
        bench.fold(
            Events(
                Texts.of(["a"]),
                zeros,
                zeros + minute * MINUTE,
                zeros,
                {"cardinality": Values(np.tile(weights, 2), own)},
            )
        )
    bench.reach(1000)
    assert bench.alerts == []
    assert len(bench.results) == 1000
    assert sum(abs(result.value / total - 1) > 0.05 for result in bench.results) > 50


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ({}, "exactly one of"),
        ({"above": 1, "below": 2}, "exactly one of"),
        ({"abov": 1}, "did you mean 'above'"),
        ({"above": "high"}, "above"),
        ({"above": float("nan")}, "above is nan"),
        ({"falls_by": 30}, "fraction such as 0.3"),
        ({"below": 1, "to": "b"}, "only with similarity_below"),
        ({"below": 1, "key": "a", "prefix": "b"}, "both key and prefix"),
    ],
)
def test_a_bad_rule_is_named(rule, message):
    with pytest.raises(ConfigError, match=f"alert 'rule' .*{message}"):
        Bench(rule)


def test_a_stream_has_up_to_10_000_rules_each_with_its_own_name():
    rules = [{"name": f"rule-{n}", "above": 1} for n in range(10_000)]
    assert len(Settings.parse("s", {"alerts": rules}).monitoring.rules) == 10_000
    with pytest.raises(ConfigError, match="two alerts are named 'rule-0'"):
        Settings.parse("s", {"alerts": [*rules[:-1], {"name": "rule-0", "below": 1}]})
    with pytest.raises(ConfigError, match="alerts has 10,001 rules, and the limit is 10,000"):
        Settings.parse("s", {"alerts": [{"name": "refused before any rule is read"}, *rules]})


def test_windows_must_outlive_their_grace():
    with pytest.raises(ConfigError, match="expire before they close"):
        Bench(retention="2m", grace="1m")


def test_a_rule_on_dimensions_sees_merged_and_filtered_keys():
    rule = {"above": 10, "by": "country", "filter": {"edge": ["cdg", "fra"]}}
    bench = Bench(rule, key=["edge", "country"])
    shared = {"cdg:FR": 8, "fra:FR": 8, "iad:US": 99}
    apart = {"cdg:FR": 8, "fra:FR": range(8, 16), "iad:FR": 99}
    assert bench.play(shared, apart, {"iad:FR": 99}) == [(1, "FR", "firing"), (2, "FR", "resolved")]
    assert (1, "cdg:FR", 8) in bench.published()


def test_a_baseline_is_of_the_merged_key_also_after_a_restart():
    bench = Bench({"falls_by": 0.5, "baseline": 2, "by": ["b"], "key": "x"}, key=["a", "b"])
    assert bench.play({"1:x": 20}, {"2:x": 20}, {"3:x": 20}, {"4:x": 20}) == []
    bench.restart()
    assert bench.play({"5:x": 5}) == [(4, "x", "firing")]


def test_a_rule_on_an_unknown_dimension_is_refused():
    with pytest.raises(ConfigError, match=r"alert 'rule' .* no dimension 'c'.* are 'a', 'b'"):
        Bench({"above": 1, "by": "c"}, key=["a", "b"])
