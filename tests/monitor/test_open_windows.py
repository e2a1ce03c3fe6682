"""`above` fires while its window is open, and once."""

from asyncio import run

import faust
import pytest

import gmstream
from gmstream.monitor import Monitor
from tests.monitor.test_monitor import Bench


def step(bench, minute=None):
    bench.reach(bench.minute if minute is None else minute)
    return bench.play()


@pytest.mark.parametrize("restarts", [False, True])
def test_it_fires_when_passed_and_outlasts_the_closing_of_earlier_windows(restarts):
    bench = Bench({"above": 5}, grace="2m", top=3)
    bench.add(0, a=1)
    bench.add(2, a=5)
    assert step(bench, 2) == []
    bench.add(2, a=6)
    assert step(bench) == [(2, "a", "firing")]
    assert (bench.alerts[0].message, len(bench.alerts[0].top)) == (
        "cardinality is 6 so far, above 5",
        3,
    )
    bench.add(2, a=15)
    for minute in (2, 3, 4, 5):
        if restarts:
            bench.restart()
        assert step(bench, minute) == [(2, "a", "firing")]
        assert [alert.value for alert in bench.monitor.alerts.page(0, 9).alerts] == [15]
    assert step(bench, 6)[1:] == [(3, "a", "resolved")]
    assert bench.alerts[1].fired.value == 15


def test_a_key_that_resolves_fires_again_in_a_window_that_is_already_past():
    bench = Bench({"above": 5}, grace="1m")
    bench.add(0, a=9)
    bench.add(2, a=9)
    assert step(bench, 2) == [(0, "a", "firing")]
    assert step(bench, 3)[1:] == [(1, "a", "resolved"), (2, "a", "firing")]


def test_hopping_windows_fire_one_alert_which_lasts_until_one_is_back():
    bench = Bench({"above": 5}, window="3m", hop="1m")
    bench.add(0, a=3)
    assert step(bench, 1) == []
    bench.add(1, a=range(3, 9))
    assert step(bench) == [(-1, "a", "firing")]
    for minute in (2, 3, 4):
        assert len(step(bench, minute)) == 1
    assert step(bench, 5)[1:] == [(2, "a", "resolved")]


def test_an_event_dated_far_ahead_waits_for_its_window_and_hides_no_alert():
    bench = Bench({"above": 5})
    bench.add(0, a=1)
    bench.add(50, a=9)
    assert step(bench) == []
    assert bench.play({"a": 9}, {}) == [(0, "a", "firing"), (1, "a", "resolved")]
    assert step(bench, 50)[2:] == [(50, "a", "firing")]


def test_only_the_keys_that_have_changed_are_gathered():
    bench = Bench({"above": 5, "by": "b"}, key=["a", "b"])
    bench.add(0, **{"1:x": 3, "1:y": 3})
    step(bench)
    asked, gather = [], bench.source.gather

    async def noting(selection):
        asked.extend(key_set.keys for key_set in selection.key_sets)
        return await gather(selection)

    bench.source.gather = noting
    assert (step(bench), asked) == ([], [])
    bench.add(0, **{"2:x": range(3, 6)})
    assert (step(bench), asked) == ([(0, "x", "firing")], [("x",)])


def test_changes_wait_while_it_rests(monkeypatch):
    bench = Bench({"above": 5})
    bench.monitor = Monitor(bench.stream, bench, None, rest_per_work=1e9)
    bench.add(0, a=1)
    step(bench)
    bench.add(0, a=9)
    assert step(bench) == []
    monkeypatch.setattr(bench.monitor._open, "_rests_until", 0)
    assert step(bench) == [(0, "a", "firing")]


def test_a_sum_fires_early_until_it_has_had_a_negative_term():
    measures = ["sum(amount) as net", "net * 1 as formula"]
    rules = [{"name": name, "measure": name, "above": 100} for name in ("net", "formula")]
    stream = gmstream.attach(faust.App("app"), "s", measure=measures, alerts=rules)

    async def play():
        async with stream.test_context("2024-05-06T12:00:00Z") as context:

            def changes():
                return [(it.rule, it.key, it.state) for it in context.alerts]

            await stream.add({"key": "a", "amount": 0})
            await context.advance("70s")
            await stream.add({"key": "a", "amount": 300})
            assert changes() == [("net", "a", "firing")]
            await stream.add({"key": "a", "amount": -300})
            await stream.add({"key": "b", "amount": 300})
            assert len(changes()) == 1
            await context.advance("70s")
            closing = [("net", "a", "resolved"), ("net", "b", "firing"), ("formula", "b", "firing")]
            assert changes()[1:] == closing

    run(play())
