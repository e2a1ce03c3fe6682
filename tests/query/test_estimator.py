"""A stream's `estimator` reaches every total, and nothing that is stored or sent to a peer."""

from asyncio import run

import numpy as np
import pytest

from gmstream import ConfigError, Estimate, Sketch
from gmstream.monitor.estimates import KeyEstimates
from gmstream.query.expressions import Operand, evaluate
from gmstream.settings.stream import Settings
from gmstream.sketch.expression import parse
from tests.cli.commands.test_serve import serve
from tests.cli.runner import count, error, write
from tests.events_by_hand import MINUTE, columns, stream_of
from tests.monitor.test_monitor import Bench

K = 64
WEIGHTS = np.random.default_rng(0).lognormal(sigma=3, size=900).tolist()
IDS = {"a": range(600), "b": range(300, 900)}
EVENTS = [
    (minute * MINUTE, key, id, WEIGHTS[id]) for minute, key in enumerate(IDS) for id in IDS[key]
]


def sketch_of(weights):
    sketch = Sketch(K)
    sketch.update(weights)
    return sketch


A, B = (sketch_of({id: WEIGHTS[id] for id in ids}) for ids in IDS.values())
OF_A, OF_B, OF_BOTH = (each.cardinality(estimator="weights") for each in (A, B, A | B))


def bare(answer):
    return Estimate(answer.value, answer.low, answer.high)


@pytest.fixture
def stream():
    return stream_of(EVENTS[::2], EVENTS[1::2], k=K, estimator="weights", distinct=True)


def test_totals_use_it(stream):
    assert A.cardinality() != OF_A
    assert bare(run(stream.cardinality())) == OF_BOTH
    assert list(map(bare, run(stream.series()))) == [OF_A, OF_B]
    assert {each.key: bare(each) for each in run(stream.keys()).keys} == {"a": OF_A, "b": OF_B}
    assert run(stream.status()).settings["estimator"] == "weights"


def test_what_is_new_in_the_first_window_is_its_total(stream):
    first, second = run(stream.drift())
    assert first.new.value == OF_A.value
    assert second.new == B.difference(A, estimator="weights")
    assert bare(second) == B.similarity(A)


def test_the_count_times_the_mean_is_the_total(stream):
    distinct = run(stream.distinct("a"))
    assert bare(distinct) == sketch_of(IDS["a"]).cardinality(estimator="weights")
    assert distinct.value * distinct.mean_weight.value == pytest.approx(OF_A.value)


@pytest.mark.parametrize("other", ["weights", "paper"])
def test_an_expression_and_its_operands_share_one_estimator(stream, other):
    second = stream_of(EVENTS, name="second", k=K, estimator=other)
    operands = {"a": Operand(stream, ("a",)), "b": Operand(second, ("b",))}
    union, parts = run(evaluate(parse("a | b"), operands, 0.95))
    assert list(map(bare, [union, parts["a"], parts["b"]])) == [
        each.cardinality(estimator=other) for each in (A | B, A, B)
    ]


def test_results_alerts_and_metrics_use_it():
    bench = Bench({"above": 1, "key": "a", "confidence": 0.95}, k=K, estimator="weights")
    bench.fold(columns(EVENTS))
    bench.reach(2)
    assert list(map(bare, bench.results)) == [OF_A, OF_B]
    assert bare(bench.alerts[0]) == OF_A
    metrics = KeyEstimates(bench.stream)
    run(metrics.refresh())
    assert metrics.by_key == {"b": OF_B}


def test_count_and_serve_use_it_on_sketches_that_were_saved_without(tmp_path):
    rows = "".join(f"{id},{WEIGHTS[id]!r}\n" for id in IDS["a"])
    path, saved = write(tmp_path / "a.csv", f"id,weight\n{rows}"), tmp_path / "a.gms"
    assert count(path, f"--k={K}", "--save", saved)[0]["value"] == A.cardinality().value
    assert count(path, f"--k={K}", "--estimator=weights")[0]["value"] == OF_A.value
    assert count(saved, "--estimator=weights")[0]["value"] == OF_A.value
    with serve(saved, "--estimator=weights") as server:
        assert server.answer("/v1/streams/a/cardinality").json["value"] == OF_A.value
        assert server.status("a")["settings"]["estimator"] == "weights"
    assert "'paper', 'weights'" in error("count", path, "--estimator=best", status=2)


def test_it_is_checked_and_may_change():
    assert Settings.parse("s", {"estimator": "weights"}).fixed() == Settings.parse("s", {}).fixed()
    with pytest.raises(ConfigError, match="estimator is True: give 'paper', 'weights' or"):
        Settings.parse("s", {"estimator": True})
