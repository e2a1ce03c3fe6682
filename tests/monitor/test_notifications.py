"""Which alerts are passed on, with a clock that the test moves."""

import copy
from urllib.parse import parse_qs

import pytest

from gmstream import ConfigError
from gmstream.events.times import simulated_ms
from gmstream.monitor import Monitor
from gmstream.monitor.notifications import Notifier, link
from gmstream.query.stream import gatherer_of
from gmstream.settings.stream import Settings
from tests.events_by_hand import MINUTE
from tests.monitor.test_monitor import Bench


@pytest.fixture(autouse=True)
def clock():
    simulated_ms.append(0)
    yield
    simulated_ms.pop()


class Notifying(Bench):
    def __init__(self, now_minute, **options):
        simulated_ms[-1], self.sent = now_minute * MINUTE, []
        super().__init__({"above": 5}, webhook="http://127.0.0.1:1", **options)

    def restart(self):
        async def send(alerts):
            self.sent += [(a.start.timestamp() // 60, a.key, a.state) for a in alerts]

        notifier = Notifier(gatherer_of(self.stream).settings, send)
        self.monitor = Monitor(self.stream, self, *copy.deepcopy(self._saved), notifier)

    def wait(self, seconds):
        for _ in range(seconds):
            simulated_ms[-1] += 1000
            self.reach(self.minute)
        sent, self.sent = self.sent, []
        return sent

    def live(self, *windows):
        for keys in windows:
            simulated_ms[-1] = (self.minute + 1) * MINUTE
            self.play(keys)
        return self.wait(0)

    def backfill(self, *windows):
        for number, keys in enumerate(windows):
            self.add(self.minute + number, **keys)
        self.reach(self.minute + len(windows))


NOISE = [{"a": 9}, {"a": 1}] * 10


def test_a_backfill_sends_nothing_and_then_only_what_is_still_firing():
    bench = Notifying(now_minute=22)
    bench.backfill(*NOISE, {"b": 9}, {"b": 9})
    assert len(bench.alerts) == 21
    assert bench.wait(3) == []
    assert bench.wait(30) == [(20, "b", "firing")]
    assert bench.live({"a": 9}, {}) == [
        (22, "a", "firing"),
        (22, "b", "resolved"),
        (23, "a", "resolved"),
    ]


def test_a_partition_that_is_behind_or_a_replay_that_goes_on_keeps_it_catching_up():
    bench = Notifying(now_minute=10_000)
    for _ in range(10):
        bench.backfill(*NOISE, {"a": 9})
        assert bench.wait(2) == []
    bench.is_behind = True
    assert bench.wait(30) == []
    bench.is_behind = False
    assert bench.wait(5) == [(209, "a", "firing")]


def test_an_alert_that_came_and_went_during_an_outage_is_sent_after_it():
    bench = Notifying(now_minute=1)
    bench.backfill({"old": 9})
    assert bench.wait(10) == [(0, "old", "firing")]
    simulated_ms[-1] = 21 * MINUTE
    bench.restart()
    bench.is_behind = True
    bench.backfill({}, {"a": 9}, *[{}] * 18)
    assert bench.wait(0) == [(1, "old", "resolved"), (2, "a", "firing"), (3, "a", "resolved")]


def test_a_stream_that_stays_behind_still_sends_the_alerts_of_new_windows():
    bench = Notifying(now_minute=20)
    bench.is_behind = True
    bench.backfill(*NOISE)
    assert bench.wait(30) == []
    assert bench.live({"a": 9}) == [(20, "a", "firing")]


def test_a_failover_loses_no_alert_that_came_and_went_meanwhile_and_repeats_no_old_one():
    bench = Notifying(now_minute=1)
    bench.backfill({"old": 9})
    bench.wait(10)
    simulated_ms[-1] = 3 * MINUTE
    bench.restart()
    bench.backfill({"old": 9, "a": 9}, {"old": 9})
    assert bench.wait(30) == [(1, "a", "firing"), (2, "a", "resolved")]
    assert [alert.key for alert in bench.monitor.notified] == ["old"]


def test_a_stream_whose_events_always_come_hours_late_is_not_catching_up():
    bench = Notifying(now_minute=300)
    bench.backfill({"a": 1})
    for minute, count, state in [(1, 9, "firing"), (2, 1, "resolved")]:
        bench.wait(60)
        bench.backfill({"a": count})
        assert bench.wait(0) == [(minute, "a", state)]


@pytest.mark.parametrize("is_settled", [False, True])
def test_an_alert_of_an_open_window_is_sent_at_once_and_only_once(is_settled):
    bench = Notifying(now_minute=0, window="10m")
    bench.add(0, a=1)
    assert bench.wait(10 * is_settled) == []
    bench.add(0, a=9)
    assert bench.wait(1) == [(0, "a", "firing")]
    assert [alert.key for alert in bench.monitor.notified] == ["a"]
    bench.restart()
    assert bench.wait(30) + bench.live(*[{"a": 10}] * 10) == []
    assert [alert.key for alert in bench.monitor.notified] == ["a"]
    assert bench.live(*[{}] * 10) == [(10, "a", "resolved")]


def test_an_open_window_of_a_replay_pages_nobody():
    bench = Notifying(now_minute=10_000)
    bench.is_behind = True
    bench.add(0, a=9)
    assert bench.wait(30) == []
    bench.backfill({}, {})
    assert bench.wait(0) == []
    assert [alert.state for alert in bench.alerts] == ["firing", "resolved"]


def test_a_resolved_alert_keeps_its_firing_and_links_to_it_and_to_its_end():
    bench = Bench({"above": 5, "by": "key", "filter": {"key": ["a&b", "c"]}})
    bench.play({"a&b": 9}, {"a&b": 9}, {})
    fired, resolved = bench.alerts
    assert resolved.fired == fired
    base, view = link("https://x/", resolved, bench.panes.window_spec).split("#")
    assert (base, parse_qs(view)) == (
        "https://x/gmstream",
        {
            "stream": ["s"],
            "key": ["a&b"],
            "by": ["key"],
            "filter": ["key=a&b", "key=c"],
            "from": ["1969-12-31T23:40:00Z"],
            "to": ["1970-01-01T00:08:00Z"],
            "window": ["1970-01-01T00:00:00Z"],
        },
    )


def test_results_and_alerts_name_as_many_ids_as_their_window_kept():
    bench = Bench({"above": 5}, top=3)
    bench.panes.top = 2
    bench.play({"a": 2}, {"a": range(1, 9)})
    for record in (bench.results[-1], bench.alerts[0]):
        assert [(each.id, each.new) for each in record.top] == [("1", False), ("2", True)]


def test_a_rules_receivers_replace_those_of_their_kind():
    rules = [{"name": "a"}, {"name": "b", "webhook": "http://own"}, {"name": "c", "webhook": []}]
    given = {"webhook": "http://hook", "alertmanager": ["http://am"]}
    settings = Settings.parse("s", given | {"alerts": [rule | {"above": 1} for rule in rules]})
    found = {
        name: [r.template for r in each] for name, each in settings.monitoring.receivers.items()
    }
    assert found == {
        "a": ["http://hook", "http://am"],
        "b": ["http://own", "http://am"],
        "c": ["http://am"],
    }


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"webhook": "https://me:hunter2@host/"}, "Put it in the environment"),
        ({"webhook": "file:///hunter2"}, "not a URL"),
        ({"alertmanager": "host:9093"}, "not a URL"),
        ({"webhook": 7}, "must be a URL"),
        ({"dashboard_url": "javascript:hunter2"}, "not a URL"),
        ({"webhook": "http://host", "alerts": []}, "there is no rule"),
    ],
)
def test_a_bad_receiver_is_refused_without_being_repeated(options, error):
    with pytest.raises(ConfigError, match=error) as raised:
        Settings.parse("s", {"alerts": [{"name": "a", "above": 1}]} | options)
    assert "hunter2" not in str(raised.value)
