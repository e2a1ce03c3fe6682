"""The setting `compact`, in queries, files and data frames."""

import math
from asyncio import run

import pyarrow as pa
import pytest

import gmstream
from gmstream import ConfigError, QueryError, Sketch
from gmstream.events import Message, Messages
from gmstream.processing.sketch_messages import decode_sketches
from gmstream.query.expressions import Operand, evaluate
from gmstream.query.stream import gatherer_of
from gmstream.settings.stream import Settings
from gmstream.sketch.expression import parse
from tests.cli import runner
from tests.cli.commands.test_serve import serve
from tests.events_by_hand import MINUTE, events_of, stream_of_rows
from tests.monitor.test_monitor import Bench
from tests.query.test_estimator import bare

IDS = {"a": range(3000), "b": range(2000, 5000)}
ROWS = [
    {"time": 1_800_000_000_000 + n * MINUTE, "key": key, "id": id, "size": 1 + id % 7 + n}
    for n, key in enumerate(IDS)
    for id in IDS[key]
]
MEASURES = ["sum_distinct(id, size) as held", "count(distinct id) as ids", "count(*) as n"]
FLAGS = ("--key=key", "--id=id", "--weight=size")


def sketch_of(key, weighted=True):
    sketch, rows = Sketch(compact=True), [row for row in ROWS if row["key"] == key]
    sketch.update({row["id"]: row["size"] if weighted else 1 for row in rows})
    return sketch


A, B = map(sketch_of, IDS)
IDS_A, IDS_B = (sketch_of(key, weighted=False) for key in IDS)


def stream_with(**settings):
    return stream_of_rows(ROWS, 3, key="key", time="time", measure=MEASURES, **settings)


def query(stream, text, measure=None):
    operands = {name: Operand(stream, (name,), measure=measure) for name in parse(text).names}
    return run(evaluate(parse(text), operands, 0.95))[0]


@pytest.fixture(scope="module")
def stream():
    return stream_with(compact=True, top={"held": 2})


def test_totals_are_the_librarys(stream):
    assert run(stream.sketch("a")) == A
    assert bare(run(stream.cardinality())) == (A | B).cardinality()
    assert list(map(bare, run(stream.series()))) == [A.cardinality(), B.cardinality()]
    assert run(stream.status()).settings["compact"] == ["held", "ids"]


def test_only_a_count_of_ids_has_the_joint_estimator(stream):
    assert bare(query(stream, "a & b")) == A.intersection(B)
    assert bare(run(stream.weighted_jaccard("a", "b"))) == A.weighted_jaccard(B)
    shared = query(stream, "a & b", "ids")
    assert bare(shared) == IDS_A.intersection(IDS_B, estimator="joint")
    alike = IDS_A.similarity(IDS_B, estimator="joint")
    assert bare(run(stream.similarity("a", "b", measure="ids"))) == alike
    assert bare(run(stream.similar("a", measure="ids")).keys[0]) == alike
    assert bare(run(stream.drift(measure="ids"))[1]) == IDS_B.similarity(IDS_A, estimator="joint")


def test_a_streams_promise_of_fixed_weights_ends_at_its_measure():
    stream = stream_with(compact=True, estimator="joint")
    assert bare(query(stream, "a & b")) == A.intersection(B, estimator="joint")
    operands = {"a": Operand(stream, ("a",)), "b": Operand(stream, ("a",), measure="ids")}
    shared, _ = run(evaluate(parse("a & b"), operands, 0.95))
    assert bare(shared) == A.intersection(IDS_A)


def test_what_is_new_needs_no_similarity(stream):
    _, second = run(stream.drift())
    assert math.isnan(second.value)
    assert second.new == B.difference(A)
    heaviest = run(stream.top(start=ROWS[-1]["time"], end=ROWS[-1]["time"] + MINUTE)).ids
    assert [each.weight for each in heaviest] == [8, 8]
    for ask in (stream.similarity("a", "b"), stream.similar("a")):
        with pytest.raises(QueryError, match="compact sketch does not keep"):
            run(ask)
    with pytest.raises(QueryError, match="put - last"):
        query(stream, "a - b - c")


@pytest.mark.parametrize("weight", [1, "weight"])
def test_results_have_a_drift_and_rules_a_similarity_only_for_a_count_of_ids(weight):
    rules = [{"similarity_below": 0.5}] * (weight == 1)
    bench = Bench(*rules, compact=True, weight=weight, result_sketches=True)
    alerts = bench.play({"a": IDS["a"]}, {"a": IDS["a"]}, {"a": IDS["b"]})
    assert alerts == [(2, "a", "firing")] * len(rules)
    result = bench.results[-1]
    assert (result.value, result.sketch) == (IDS_B.cardinality().value, IDS_B.to_bytes())
    assert result.drift == (IDS_B.similarity(IDS_A, estimator="joint") if rules else None)


def test_a_list_leaves_the_other_measures_full():
    stream = stream_with(compact=["ids"])
    assert run(stream.sketch("a", measure="ids")) == IDS_A
    assert not run(stream.sketch("a")).is_compact


@pytest.mark.parametrize(
    ("settings", "fault"),
    [
        ({"compact": ["n"]}, "'n' is not"),
        ({"compact": "yes"}, "'yes' is not"),
        ({"compact": 1}, "1 is not"),
        ({"compact": True, "estimator": "weights"}, "weights estimator needs the ids"),
        ({"compact": True, "alerts": [{"name": "r", "similarity_below": 0.5}]}, "the rule r, on"),
    ],
)
def test_what_cannot_work_is_refused_at_the_start(settings, fault):
    with pytest.raises(ConfigError, match=fault):
        Settings.parse("test", {"measure": MEASURES, **settings})


@pytest.mark.parametrize("compact", [False, True])
def test_a_stream_of_sketches_takes_either_kind(compact):
    full = Sketch()
    full.update(range(2000))
    messages = Messages.of([Message(n, 0, b"a", it.to_bytes()) for n, it in enumerate([full, B])])
    settings = Settings.parse("edges", {"format": "sketch", "compact": compact})
    decode_sketches(messages, settings).merge_into(panes := settings.new_panes())
    assert [each["a"] for each in panes.sketches.values()] == [full | B]
    strict = Settings.parse("edges", {"format": "sketch", "estimator": "weights"})
    (rejection,) = decode_sketches(messages, strict).rejections
    assert "is compact, and the weights estimator needs" in rejection.detail


def test_a_data_frame():
    table = pa.Table.from_pylist(ROWS)
    assert gmstream.count(table, key="key", weight="size", compact=True) == {"a": A, "b": B}
    found = gmstream.count(table, key="key", measure=MEASURES, compact=["ids"])
    assert found["ids"].to_pylist() == [IDS_A.cardinality().value, IDS_B.cardinality().value]


def test_saved_files_of_both_kinds_merge_in_any_order(tmp_path):
    def save(name, keys, *flags):
        rows = (f"{it['key']},{it['id']},{it['size']}\n" for it in ROWS if it["key"] in keys)
        text = "key,id,size\n" + "".join(rows)
        runner.run("count", "-", *FLAGS, *flags, "--save", tmp_path / name, stdin=text)
        return tmp_path / name

    full, compact, both = save("a", "a"), save("b", "b", "--compact"), save("c", "ab", "--compact")
    assert full.stat().st_size > 10 * compact.stat().st_size
    for files in ((full, compact), (compact, full), (save("d", "ab"), "--compact")):
        runner.run("merge", *files, "--save", tmp_path / "merged")
        assert (tmp_path / "merged").read_bytes() == both.read_bytes()
    assert "cardinality" in runner.run("inspect", both).stdout
    assert "cannot be made full again" in runner.error("count", both, "--no-compact")
    assert "weights estimator needs" in runner.error("count", both, "--estimator=weights", status=2)
    save("ids", "ab", "--compact", "--weight=1")
    with serve(tmp_path / "ids") as server:
        reply = server.answer("/v1/streams/ids/similarity", a="a", b="b").json
    assert reply["value"] == IDS_A.similarity(IDS_B, estimator="joint").value
    with serve(both) as server:
        assert server.answer("/v1/streams/c/sketch", key="a").body == A.to_bytes()
        assert server.get("/v1/streams/c/similarity", a="a", b="b").status == 400


@pytest.mark.parametrize("compact", [["held"], ["ids"], True])
def test_a_mean_weight_of_sketches_of_either_kind(compact):
    rows = [row | {"size": 100 + row["id"] % 3} for row in ROWS if row["key"] == "a"]
    stream = stream_of_rows(rows, key="key", time="time", measure=MEASURES, compact=compact)
    mean = run(stream.distinct(confidence=0.999)).mean_weight
    assert 100 < mean.low < 101 < mean.high < 102


def test_an_absent_partner_is_of_its_rules_kind():
    measures = [*MEASURES, "sum_distinct(id, size) as whole"]
    rule = {"similarity_below": 0.5, "measure": "whole", "to": "absent"}
    bench = Bench(rule, measure=measures, compact=["held"])
    for minute in range(2):
        bench.send(minute, {"key": "a", "id": 1, "size": 2})
        bench.reach(minute + 1)
    assert bench.play() == [(1, "a", "firing")]


def test_the_heaviest_ids_of_compact_sketches_that_a_full_stream_was_sent():
    stream = stream_of_rows(ROWS[:1], key="key", time="time", weight="size")
    later = Settings.parse("edges", {"weight": "size", "top": 2, "compact": True})
    (source,) = gatherer_of(stream).source.sources
    (sent := later.new_panes()).fold(events_of(ROWS[-9:], later))
    for pane, sketches in sent.sketches.items():
        source.panes.merge(pane, "b", sketches["b"])
    gatherer_of(stream).settings.tops["cardinality"] = 2
    answer = run(stream.top())
    assert (answer.truncated, [each.weight for each in answer.ids]) == (True, [8, 7])
