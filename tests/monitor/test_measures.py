"""Results, alerts and metrics of a stream with several measures."""

import math
from asyncio import run

import msgspec
import pytest

from gmstream import ConfigError, WindowResult
from gmstream.monitor import KeyEstimates
from gmstream.processing.monitoring import deliveries
from gmstream.web.measure_samples import label_names, measure_samples
from tests.events_by_hand import MINUTE
from tests.monitor.test_monitor import Bench

MEASURES = [
    "count(*) as orders",
    "sum(amount) as net",
    "count(*) filter (where amount < 0) as refunds",
    "sum_distinct(user, size) as users",
    "net / refunds as ratio",
]


def shop(*rules, **options):
    return Bench(*rules, **{"measure": MEASURES} | options)


def order(amount, key="a", user=1, **more):
    return {"key": key, "amount": amount, "user": user, "size": 2, **more}


def play(bench, *windows):
    """Each window has the amounts of one key."""
    for amounts in windows:
        if amounts:
            bench.send(bench.minute, *map(order, amounts))
        bench.reach(bench.minute + 1)
    return [(minute, state) for minute, _, state in bench.play()]


def test_a_result_has_every_measure_and_a_handler_gets_a_null_as_nan():
    bench = shop(result_sketches=True, top={"users": 3})
    play(bench, [5, 7], [5, -1])
    first, second = (msgspec.json.decode(msgspec.json.encode(it)) for it in bench.results)
    assert (second["value"], second["drift"], second.keys() & {"sketch", "top"}) == (2, None, set())
    values = {name: total["value"] for name, total in second["measures"].items()}
    assert values == {"orders": 2, "net": 4, "refunds": 1, "users": 2, "ratio": 4}
    assert first["measures"]["ratio"]["value"] is None

    class Handler:
        kind = WindowResult

        async def deliver(self, result):
            self.result = result

    run(deliveries._deliver(handler := Handler(), msgspec.json.encode(first)))
    assert math.isnan(handler.result.measures["ratio"].value)
    assert handler.result.measures["net"] == bench.results[0].measures["net"]


def test_a_result_of_a_stream_with_no_measure_has_no_measures():
    bench = Bench(distinct=True)
    bench.play({"a": 1})
    assert b"measures" not in msgspec.json.encode(bench.results)


@pytest.mark.parametrize(
    ("rule", "windows", "expected"),
    [
        ({"above": 1}, [[1], [1, 1], [1]], [1, 2]),
        ({"measure": "net", "below": 0}, [[1], [1], [1, -2], []], [2, 3]),
        ({"measure": "net", "above": -5}, [[-9], [-4], [-5]], [1, 2]),
        ({"measure": "ratio", "above": 3}, [[9], [9, -1], [9], [], [2, -1]], [1, 4]),
        ({"measure": "net", "falls_by": 0.5, "baseline": 1}, [[1], [-10], [-14], [-22]], [3]),
        ({"measure": "net", "rises_by": 0.5, "baseline": 1}, [[1], [-10], [-6], [-2]], [3]),
        ({"measure": "ratio", "rises_by": 1, "baseline": 2}, [[1], [3, -1], [1], [6, -1]], [3]),
        ({"measure": "users", "similarity_below": 0.5}, [[1], [1], [1], []], [3]),
    ],
)
def test_a_rule_judges_its_measure(rule, windows, expected):
    bench = shop(rule, results=False)
    assert play(bench, *windows) == list(zip(expected, ["firing", "resolved"], strict=False))
    assert bench.alerts[0].measure == rule.get("measure", "orders")


@pytest.mark.parametrize("results", [False, True])
def test_a_key_is_judged_though_its_events_all_fail_a_measures_filter(results):
    bench = shop({"measure": "refunds", "below": 1}, results=results)
    assert play(bench, [1], [1]) == [(1, "firing")]


def test_the_alert_of_a_key_that_has_gone_lapses_though_its_formula_is_null():
    bench = shop({"measure": "ratio", "above": 3}, retention="3m")
    play(bench, [9, -1])
    for minute in range(1, 6):
        bench.send(minute, order(1, "other"))
    bench.reach(6)
    assert [(it.state, it.value) for it in bench.alerts] == [("firing", 8), ("resolved", 8)]


def test_a_late_refund_revises_a_result_and_can_fire_or_resolve():
    low = {"name": "low", "measure": "net", "below": 0}
    bench = shop({"measure": "net", "above": 5}, low)
    play(bench, [1], [9])
    bench.send(1, order(-10))
    bench.reach(2)
    assert bench.results[-1].measures["net"].value == -1
    changes = [(it.rule, it.state) for it in bench.alerts]
    assert changes == [("rule", "firing"), ("rule", "resolved"), ("low", "firing")]


def test_a_late_refund_resolves_nothing_that_a_later_window_keeps_up():
    bench = shop({"measure": "net", "above": 5})
    play(bench, [9], [9])
    bench.send(0, order(-9))
    assert play(bench, [9]) == [(0, "firing")]


def test_an_alert_is_obsolete_once_its_rule_names_another_measure():
    old, new = shop({"above": 0}), shop({"above": 0, "measure": "refunds"})
    play(old, [1])
    new._saved = old._saved
    new.restart()
    new.reach(1)
    assert [(it.state, it.measure) for it in new.alerts] == [("resolved", "orders")]


def test_a_measure_is_null_and_unjudged_until_it_was_added():
    fell = {"name": "fell", "falls_by": 0.5, "baseline": 1}
    bench = shop({"below": 2}, fell, {"name": "other", "measure": "net", "above": 8})
    bench.source.added_ms = {"orders": 2 * MINUTE + 1}
    play(bench, [1], [9], [1] * 5, [1], [1] * 5, [1, 1])
    fired = [(it.rule, it.start.minute) for it in bench.alerts if it.state == "firing"]
    assert fired == [("other", 1), ("rule", 3), ("fell", 5)]
    assert [it.exact for it in bench.results] == [False] * 3 + [True] * 3
    assert math.isnan(bench.results[2].value)
    assert all(it.measures["net"].exact for it in bench.results)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ({"above": 1, "measure": "nett"}, "no measure 'nett': the stream has orders, net"),
        ({"similarity_below": 0.5}, "distinct ids, which orders is not"),
        ({"above": -1}, "orders is never below 0"),
        ({"below": 0, "measure": "users"}, "users is never below 0"),
        ({"rises_by": -1, "measure": "net"}, "must be above 0"),
    ],
)
def test_a_rule_must_suit_its_measure(rule, message):
    with pytest.raises(ConfigError, match=f"alert 'rule' .*{message}"):
        shop(rule)


def samples(**options):
    bench = shop(key=["edge", "by"], **options)
    events = [("x:1", "007", 1), ("x:1", "b", 1), ("y", "b", 1), ("y", "b", 2), ("y", "b", 2)]
    bench.send(0, *(order(1, edge=edge, by=by, user=user) for edge, by, user in events))
    bench.minute = 1
    run((estimates := KeyEstimates(bench.stream)).refresh())
    assert estimates.by_key == {}
    values = [it for it in measure_samples(estimates) if it[0]["estimate"] == "value"]
    assert {labels["measure"] for labels, _ in values} == {"orders", "net", "refunds", "users"}
    return {
        (labels["by"], labels.get("edge"), labels.get("by_")): value
        for labels, value in values
        if labels["measure"] == "users"
    }


def test_metrics_merge_each_grouping():
    assert samples(metric_keys=2) == {("edge,by_", "y", "b"): 4, ("edge,by_", "x:1", "007"): 2}
    total = {("", None, None): 4}
    assert samples(metric_by=["", "by"], metric_keys=1) == total | {("by_", None, "b"): 4}
    named = samples(metric_by=[["edge"], []], metric_keys=["x\\:1:b", "z:z"])
    assert named == total | {("edge", "x:1", None): 2, ("edge", "z", None): 0}
    with pytest.raises(ConfigError, match=r"metric_by .* no dimension 'egde'"):
        samples(metric_by="by,egde")


def test_label_names_are_valid_and_distinct():
    dimensions = ["a.b", "a_b", "a b", "1st", "__name__", "stream", "job", "地域"]
    labels = ["a_b_", "a_b", "a_b__", "_1st", "_name_", "stream_", "job_", "key"]
    assert list(label_names(dimensions).values()) == labels
