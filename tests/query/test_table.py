"""Measures and their table, against DuckDB on the raw events."""

import io
import json
import math
import shlex
from datetime import UTC, datetime
from random import Random

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import pytest

import gmstream
from gmstream import Client, QueryError, UnavailableError
from gmstream.query import merging, partials
from gmstream.query.groups import Groups
from gmstream.query.stream import gatherer_of
from tests.cli.runner import run as command
from tests.events_by_hand import stream_of_rows
from tests.query.test_stream import run
from tests.web.local_api import served
from tests.workers import request

START_S = 1_714_953_600  # 2024-05-06
MEASURES = [
    "count(*) as requests",
    "count(*) filter (where status >= 500) as errors",
    "sum(bytes) as sent",
    "sum(change) as balance",
    "count(distinct client) as clients",
    "sum_distinct(path, bytes) as working_set",
    "1 - working_set / sent as best_hit_ratio",
    "sent / errors as sent_an_error",
]
NAMES = [measure.rpartition(" ")[2] for measure in MEASURES]
CDN = {"key": ["edge", "customer"], "measure": MEASURES, "history": ["1h:2d"]}
TRUTH = """
    with windowed as (select *, {start} as start from events {join}),
    sized as (
        select *, row_number() over (partition by {groups}, path order by bytes desc) as place
        from windowed
    )
    select {groups}, count(*) as requests, count(*) filter (where status >= 500) as errors,
        coalesce(sum(bytes), 0) as sent, sum(change) as balance, count(distinct client) as clients,
        coalesce(sum(bytes) filter (where place = 1), 0) as working_set,
        1 - working_set / nullif(sent, 0) as best_hit_ratio,
        sent / nullif(errors, 0) as sent_an_error
    from sized group by all
"""


def requests(count, customers=5, seed=0):
    draw = Random(seed)
    return [
        {
            "time": START_S + draw.randrange(3 * 3600),
            "edge": draw.choice(["ams", "cdg", "a:b\\", "=1+1"]),
            "customer": f"c{draw.randrange(customers)}",
            "status": draw.choice([200] * 30 + [503]),
            "bytes": draw.choice([None, 0, *range(10**9, 10**9 + 20)]),
            "change": draw.randrange(-50, 50),
            "client": draw.choice([None, *range(40)]),
            "path": f"/{draw.randrange(300)}",
        }
        for _ in range(count)
    ]


ROWS = requests(4000)


@pytest.fixture(scope="module")
def cdn():
    return stream_of_rows(ROWS, partitions=3, name="cdn", **CDN)


@pytest.fixture(scope="module")
def url(cdn):
    with served(cdn) as url:
        yield url


def expected(rows, by, every_s=None, window_s=None):
    start, join = "0", ""
    if every_s:
        start = f"time - time % {every_s} - back"
        join = f", range(0, {window_s or every_s}, {every_s}) as steps(back)"
    connection = duckdb.connect()
    connection.register("events", pa.Table.from_pylist(rows))
    query = TRUTH.format(start=start, join=join, groups=", ".join([*by, "start"]))
    return {row[: len(by) + 1]: row[len(by) + 1 :] for row in connection.sql(query).fetchall()}


def found(table, by, has_windows=True):
    rows = table.to_pylist()
    for row in rows:
        assert all(row[f"{name}_low"] == row[name] == row[f"{name}_high"] for name in NAMES)
    values = {
        (*map(row.get, by), int(row["start"].timestamp()) * has_windows): tuple(map(row.get, NAMES))
        for row in rows
    }
    assert len(values) == len(rows)
    return values


@pytest.fixture
def small_pages(monkeypatch):
    """Also, another worker's every page is large enough to be summarised."""
    monkeypatch.setattr(merging, "MAX_PAGE_BYTES", 40_000)
    monkeypatch.setattr(merging, "MAX_PAGE_KEYS", 200)
    monkeypatch.setattr(merging, "_MIN_SUMMARISED_KEYS", 8)
    monkeypatch.setattr(partials, "INLINE_BYTES", 0)
    monkeypatch.setattr("gmstream.query.admission.MAX_CHEAP_RESULT_BYTES", 0)


@pytest.mark.parametrize("by", [[], ["edge"], ["customer", "edge"], ["edge", "customer"]])
@pytest.mark.parametrize(
    ("every_s", "window_s"), [(None, None), (3600, None), (600, None), (1200, 3600), (3600, 7200)]
)
def test_any_dimensions_by_any_windows(cdn, by, every_s, window_s):
    lengths = {"every": every_s and f"{every_s}s", "window": window_s and f"{window_s}s"}
    table = run(cdn.table(by=by, **lengths))
    assert found(table, by, bool(every_s)) == expected(ROWS, by, every_s, window_s)


@pytest.mark.parametrize("by", [["customer"], ["edge", "customer"]])
def test_pages_make_the_same_table(by, small_pages):
    rows = requests(3000, customers=400)
    table = run(stream_of_rows(rows, partitions=2, k=32, **CDN).table(by=by, every="1h"))
    assert table.column("start").num_chunks > 5
    assert found(table, by) == expected(rows, by, 3600)


@pytest.mark.parametrize("order", ["working_set", "balance", "clients", "sent_an_error"])
@pytest.mark.parametrize("every", [None, "1h"])
def test_the_first_rows_are_those_of_the_sorted_table(order, every, small_pages):
    stream = stream_of_rows(requests(3000, customers=400), partitions=3, **CDN)
    ties = [(name, "ascending") for name in ("start", "customer")]
    whole = run(stream.table(by="customer", every=every)).sort_by([(order, "descending"), *ties])
    assert run(stream.table(by="customer", every=every, order=order)) == whole
    assert run(stream.table(by="customer", every=every, order=order, limit=3)) == whole[:3]


def test_a_ranking_sends_totals_and_only_its_candidates_sketches(monkeypatch):
    rows = [
        {"time": START_S, "key": f"k{key}", "id": id, "weight": key**3}
        for key in range(200)
        for id in range(500)
    ]
    stream, sent, encode = stream_of_rows(rows, partitions=2, k=256), [], Groups.encode

    def counting(groups, **options):
        sent.extend(len(it) for it in groups.columns.values() if not isinstance(it, np.ndarray))
        return encode(groups, **options)

    whole = run(stream.keys(limit=200)).keys
    monkeypatch.setattr(partials, "INLINE_BYTES", 0)
    monkeypatch.setattr(Groups, "encode", counting)
    ranking = run(stream.keys(limit=5))
    assert (ranking.keys, ranking.total) == (whole[:5], 200)
    assert 5 <= sum(sent) < 50


def test_every_query_takes_a_measure(cdn):
    (total,) = run(cdn.table()).to_pylist()
    hours = run(cdn.table(every="1h"))
    edges = run(cdn.table(by="edge"))
    assert run(cdn.cardinality()).value == len(ROWS)
    for name in NAMES:
        assert run(cdn.cardinality(measure=name)).value == total[name]
        assert [it.value for it in run(cdn.series(measure=name, every="1h"))] == hours[
            name
        ].to_pylist()
        ranked = run(cdn.values("edge", measure=name)).keys
        assert [it.value for it in ranked] == sorted(edges[name].to_pylist(), reverse=True)
    assert run(cdn.similarity("ams", "cdg", by="edge", measure="clients")).value == 1
    assert run(cdn.distinct()).value == run(cdn.sketch(measure="clients")).cardinality().value == 40


def test_an_operand_has_its_own_measure(url):
    operands = {"paths": {"measure": "working_set"}, "clients": {}}
    reply = request(
        f"{url}/v1/query",
        body={"expression": "clients - paths", "operands": operands, "measure": "clients"},
    ).json
    assert (reply["value"], reply["operands"]["paths"]["value"] > 10**11) == (40, True)


def test_a_division_by_0_is_null(url):
    asked = {"measure": "sent_an_error", "filter": "edge=nowhere"}
    assert request(f"{url}/v1/streams/cdn/cardinality", **asked).json["value"] is None
    assert math.isnan(Client(url).cardinality("cdn", **asked).value)
    (row,) = Client(url).table("cdn", filter="edge=nowhere").to_pylist()
    assert (row["requests"], row["sent_an_error"], row["sent_an_error_low"]) == (0, None, None)


def test_a_sum_beyond_a_floats_whole_numbers_is_not_exact():
    rows = [{"time": START_S, "n": n} for n in (2**53, 1, 2)]
    answer = run(stream_of_rows(rows, measure="sum(n) as total").cardinality())
    assert (answer.exact, answer.low < 2**53 + 3 < answer.high) == (False, True)


def test_a_range_from_before_a_measure_was_added_is_truncated():
    stream = stream_of_rows(ROWS, partitions=2, **CDN)
    gatherer_of(stream).source.sources[1].added_ms = {"errors": (START_S + 3600) * 1000}
    for name, lacks in (("errors", True), ("sent_an_error", True), ("sent", False)):
        hours = run(stream.series(measure=name, every="1h"))
        assert [(it.truncated, it.exact) for it in hours] == [
            (lacks, not lacks),
            *[(False, True)] * 2,
        ]
    assert run(stream.table(every="1h"))["truncated"].to_pylist() == [True, False, False]


def test_each_format_has_the_same_rows(cdn, url):
    table = run(cdn.table(by="edge", every="1h"))

    def fetch(format):
        return request(f"{url}/v1/streams/cdn/table", by="edge", every="1h", format=format).body

    assert Client(url).table("cdn", by="edge", every="1h") == table
    assert pyarrow.parquet.read_table(io.BytesIO(fetch("parquet"))) == table
    assert gmstream.to_frame(table)["sent"].sum() == sum(row["bytes"] or 0 for row in ROWS)
    rows = json.loads(fetch("json"))["rows"]
    times = {"start": "2024-05-06T00:00:00Z", "end": "2024-05-06T01:00:00Z", "left_out": {}}
    assert (len(rows), rows[0]) == (12, table.to_pylist()[0] | times)
    in_csv = pyarrow.csv.read_csv(io.BytesIO(fetch("csv")))
    assert in_csv["edge"].to_pylist()[:2] == ["'=1+1", "a:b\\"]
    assert in_csv["start"][0].as_py() == datetime(2024, 5, 6, tzinfo=UTC)
    assert [in_csv[it].to_pylist() for it in NAMES] == [table[it].to_pylist() for it in NAMES]


@pytest.mark.parametrize("format", ["json", "csv", "arrow", "parquet"])
def test_a_table_with_no_rows(url, format):
    asked = {"by": "edge", "every": "1h", "filter": "edge=nowhere", "format": format}
    body = request(f"{url}/v1/streams/cdn/table", **asked).body
    readers = {
        "json": lambda file: json.load(file)["rows"],
        "csv": pyarrow.csv.read_csv,
        "arrow": lambda file: pa.ipc.open_stream(file).read_all(),
        "parquet": pyarrow.parquet.read_table,
    }
    assert len(readers[format](io.BytesIO(body))) == 0


def test_a_table_that_fails_part_of_the_way_is_an_error(small_pages):
    stream = stream_of_rows(requests(3000, customers=400), **CDN)
    source = gatherer_of(stream).source
    gather = source.gather

    async def failing(selection):
        if selection.page and selection.page.first > 2**31:
            raise UnavailableError("partition 1 is away")
        return await gather(selection)

    source.gather = failing
    with served(stream) as url:
        with pytest.raises(UnavailableError, match="cut short"):
            Client(url).table("test", by="customer")
        failed = command(
            "query", "--url", url, "--table", "--by=customer", "--output=csv", status=1
        )
        assert "cut short" in failed.stderr


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda s: s.table(measure="send"), "no measure 'send': the stream has requests, errors"),
        (lambda s: s.table(order="send"), "no measure 'send'"),
        (lambda s: s.table(limit=0), "limit is 0"),
        (lambda s: s.table(every="2h", window="1h"), r"every \(2h\) is longer than window"),
        (lambda s: s.table(every="90s"), "inside one of the stream's panes"),
        (lambda s: s.similarity("a", "b"), "which requests is not: .* clients, working_set"),
        (lambda s: s.drift(measure="best_hit_ratio"), "drift needs a measure of distinct ids"),
        (lambda s: s.distinct(measure="working_set"), r"add a count\(distinct"),
        (lambda s: s.top(measure="working_set"), "no ids by name for working_set"),
    ],
)
def test_refusals(cdn, ask, message):
    with pytest.raises(QueryError, match=message):
        run(ask(cdn))


def test_a_dimension_cannot_take_the_place_of_another_column():
    stream = stream_of_rows([{"time": START_S, "start": "a", "id": 1}], key="start")
    with pytest.raises(QueryError, match="the dimension 'start' has the name of another column"):
        run(stream.table(by="start"))


def test_the_command_prints_the_table(url):
    def query(*flags):
        return command("query", "--url", url, "--table", "--measure=requests", *flags).stdout

    header, row = map(str.split, query("--measure=clients").splitlines())
    assert (header[2:], row[2:]) == (["requests", "clients"], ["4,000", "40"])
    lines = query("--by=edge", "--limit=2", "--output=json").splitlines()
    counts = sorted(value[0] for value in expected(ROWS, ["edge"]).values())
    assert [json.loads(line)["requests"] for line in lines] == counts[:-3:-1]
    assert query("--every=1h", "--output=csv").count("\n") == 4


@pytest.mark.parametrize(
    "question",
    [
        "'ams | cdg' --by=edge",
        "--series --every=1h",
        "--drift --every=1h",
        "--cohorts --every=1h",
        "--distinct",
        "--keys",
        "--series --by=edge --every=1h",
        "--similar ams --by=edge",
        "--similarity ams cdg --by=edge",
        "--weighted-jaccard ams cdg --by=edge",
    ],
)
def test_csv_has_the_values_of_json(url, question):
    def query(output):
        words = [*shlex.split(question), "--measure=clients", f"--output={output}"]
        return command("query", "--url", url, *words).stdout

    rows = pyarrow.csv.read_csv(io.BytesIO(query("csv").encode()))
    records = list(map(json.loads, query("json").splitlines()))
    assert rows["value"].to_pylist() == [record["value"] for record in records] != []
    assert "=1+1" not in (rows["key"].to_pylist() if "key" in records[0] else [])


def test_cohorts_are_the_intersections_of_windows():
    rows = requests(900)
    stream = stream_of_rows(rows, partitions=2, key="edge", measure="count(distinct path) as paths")
    hours = [
        {row["path"] for row in rows if (row["time"] - START_S) // 3600 == hour}
        for hour in range(3)
    ]
    assert [
        (it.cohort_start.hour, it.start.hour, it.value, it.share.value, it.exact)
        for it in run(stream.cohorts(every="1h"))
    ] == [
        (a, b, len(hours[a] & hours[b]), len(hours[a] & hours[b]) / len(hours[a]), True)
        for a in range(3)
        for b in range(a, 3)
    ]
    with pytest.raises(QueryError, match="240 windows, and the limit for cohorts is 200"):
        run(stream.cohorts(start=START_S, end=START_S + 4 * 3600))


def test_counters_are_exact_in_any_range_of_any_tiers():
    stream = stream_of_rows(ROWS, partitions=2, **CDN | {"history": ["10m:2d", "1h:3d"]})
    for source, minutes in zip(gatherer_of(stream).source.sources, (125, 137), strict=True):
        source.panes.expire([(START_S + 60 * n) * 1000 for n in (minutes, minutes // 20 * 10, 0)])
    draw = Random(1)
    for _ in range(200):
        start, end = sorted(draw.sample(range(START_S - 600, START_S + 4 * 3600), 2))
        (row,) = run(stream.table(start=start, end=end + 1)).to_pylist()
        inside = [
            it for it in ROWS if row["start"].timestamp() <= it["time"] < row["end"].timestamp()
        ]
        assert (row["requests"], row["balance"]) == (
            len(inside),
            sum(it["change"] for it in inside),
        )


def test_a_ranking_by_totals_may_find_no_key(small_pages):
    stream = stream_of_rows(requests(300, customers=400), **CDN | {"window": "1d", "history": None})
    ranking = run(stream.keys(prefix="nowhere", limit=1, measure="clients"))
    assert (ranking.keys, ranking.total) == ([], 0)
    asked = {"by": ["edge", "customer"], "order": "clients", "limit": 1}
    for every in (None, "1d"):
        table = run(stream.table(filter="edge=nowhere", every=every, **asked))
        assert table == run(stream.table(every=every, **asked))[:0]
