"""What statements mean, where test_random.py cannot tell: estimates, panes, and what is refused."""

import json
from datetime import date, datetime
from random import Random

import pymysql
import pytest

from gmstream import Client, QueryError
from gmstream.query import merging
from gmstream.query.stream import gatherer_of
from gmstream.sql import limits
from gmstream.windows import Pane
from gmstream.windows.left_out import Cause, LeftOut
from tests.cli.runner import error, run
from tests.events_by_hand import stream_of_rows
from tests.sql.serving import ask, expire, partitions_of, served
from tests.web import local_api
from tests.workers import request

START_S, HOUR_MS = 1_714_953_600, 3_600_000  # 2024-05-06
MEASURES = [
    "count(*) as requests",
    "sum(bytes) as sent",
    "count(distinct client) as clients",
    "sent / clients as each",
]


def cdn_of(hours=4, name="cdn", **options):
    """Each 10 minutes, clients 0 to 2 ask ams and cdg for a byte, and client 3 asks only cdg."""
    rows = [
        {"time": START_S + 600 * n + 30, "edge": edge, "client": client, "bytes": 1}
        for n in range(6 * hours)
        for edge in ("ams", "cdg")
        for client in range(3 + (edge == "cdg"))
    ]
    return stream_of_rows(rows, 2, name, **{"key": "edge", "measure": MEASURES} | options)


def at(hour, minute=0):
    return datetime(2024, 5, 6, hour, minute)


def ms(hour, minute=0):
    return START_S * 1000 + hour * HOUR_MS + minute * 60_000


def warned(server, statement):
    with server.connect() as connection, connection.cursor() as cursor:
        cursor.execute(statement)
        rows, count = list(cursor.fetchall()), cursor.warning_count
        warnings = [text for _, _, text in ask(connection, "show warnings")]
    assert count == len(warnings)
    return rows, warnings


def refusal(server, statement):
    with pytest.raises(pymysql.ProgrammingError) as raised:
        server.rows(statement)
    return raised.value.args[1]


@pytest.fixture(scope="module")
def server():
    plain = stream_of_rows(
        [{"time": START_S, "id": 1, "weight": 2}], name="Plain-1", weight="weight"
    )
    with served(cdn_of(), plain) as server:
        yield server


def test_estimates_and_their_bounds_are_those_of_the_table_query(monkeypatch):
    draw = Random(0)
    rows = [
        {
            "time": START_S + n % 7200,
            "edge": f"e{n % 9}",
            "client": draw.randrange(3000),
            "bytes": n,
        }
        for n in range(20_000)
    ]
    stream = stream_of_rows(rows, 3, "cdn", key="edge", measure=MEASURES, k=64)
    names = [name + end for name in ("clients", "each") for end in ("", "_low", "_high")]
    monkeypatch.setattr(merging, "MAX_PAGE_KEYS", 4)
    with served(stream) as server:
        for statement, query in {
            "group by edge, hour(time) order by hour(time), edge": {"by": "edge", "every": "1h"},
            "where edge in ('e1', 'e2')": {"filter": {"edge": ["e1", "e2"]}},
            "where edge > 'e0' and edge <= 'e2' or hour(time) = 5": {
                "filter": {"edge": ["e1", "e2"]}
            },
            "group by edge order by clients desc limit 3": {
                "by": "edge",
                "order": "clients",
                "limit": 3,
            },
        }.items():
            client = server.client()
            wrapped = ", ".join(f"max({name}) as {name}" for name in names)
            ours = client.sql(f"select {wrapped} from cdn {statement}", confidence=0.8)
            theirs = client.table("cdn", confidence=0.8, **query)
            if "every" in query:
                theirs = theirs.sort_by([("start", "ascending"), ("edge", "ascending")])
            assert ours == theirs.select(names)
            assert ours["clients_low"][0].as_py() < ours["clients"][0].as_py()


@pytest.mark.parametrize(
    ("statement", "expected"),
    [
        ("select edge, clients from cdn group by edge order by 1", [("ams", 3), ("cdg", 4)]),
        ("select Clients, COUNT(*) from gmstream.cdn", [(4, 168)]),
        ("select sum(clients), sum(each) from cdn where edge = 'none'", [(0, None)]),
        ("select count(time) from (select 1) as t left join cdn on false", [(0,)]),
        ("select sum(cardinality) from `Plain-1`", [(2,)]),
        ("select time, cardinality from `Plain-1`", [(at(0), 2)]),
        ("select min(time), max(time) from cdn", [(at(0), at(3, 50))]),
        (
            "select time, edge, clients from cdn where clients > 3 order by time limit 1, 1",
            [(at(0, 10), "cdg", 4)],
        ),
        ("select requests from cdn order by requests desc limit 2", [(4,), (4,)]),
        ("select edge from cdn having edge = 'ams' limit 2", [("ams",), ("ams",)]),
        (
            "select unix_timestamp(time), sum(clients) from cdn group by time order by 1 limit 1",
            [(START_S, 4)],
        ),
        (
            "select date(time) as time, sum(clients) from cdn group by `time`",
            [(date(2024, 5, 6), 4)],
        ),
        (
            """with last as (select max(time) as time from cdn)
            select count(*) from cdn where time >= (select time - interval 10 minute from last)""",
            [(14,)],
        ),
        ("select count(*) from cdn where time > now() - interval 1 day", [(0,)]),
        (
            """with recursive hours(n) as (select 3 union all select n + 1 from hours where n < 4)
            select n, sum(clients) from hours left join cdn on hour(time) = n
            group by n order by n""",
            [(3, 4), (4, 0)],
        ),
        (
            """select edge, sum(clients) from cdn join (select 'ams' as edge) as one using (edge)
            group by edge""",
            [("ams", 3)],
        ),
        (
            "select edge, grouping(edge), clients from cdn group by edge with rollup order by 2, 1",
            [("ams", 0, 3), ("cdg", 0, 4), (None, 1, 4)],
        ),
        (
            "select sum(n), max(e) from (select edge as e, clients as n from cdn) as virtual_table",
            [(4, "cdg")],
        ),
        (
            """select max(n), avg(per_row(n)), sum(r)
            from (select sum(clients) as n, sum(requests) as r from cdn group by edge) as t""",
            [(4, 3.5, 168)],
        ),
        (
            """select sum(clients) / (select sum(clients) from cdn) from cdn
            group by edge order by sum(requests)""",
            [(0.75,), (1,)],
        ),
        (
            """select week('2021-01-02'), week('2021-01-02', 1), week('2021-01-02', 3),
            yearweek('2021-01-02'), weekday('2021-01-02'), to_days('2021-01-02')""",
            [(0, 0, 53, 202052, 5, 738157)],
        ),
        (
            """select substring('abc', 0, 2), substring('abc', -2),
            substring_index('a-b-c', '-', -2),
            cast(2.6 as decimal), cast('abc' as char(2)), now() + interval 9000 year""",
            [("", "bc", "b-c", 3, "ab", None)],
        ),
        ("(select group_concat(distinct edge order by edge) from cdn)", [("ams,cdg",)]),
        (
            "select 7 div 2, 7.5 div 2, 1 / 0, length('é'), 'a' = 'A' from dual",
            [(3, 3, None, 2, 0)],
        ),
    ],
)
def test_a_statement(server, statement, expected):
    assert server.rows(statement) == expected


BY_EDGE = "(select edge, sum(clients) as n, sum(each) as ratio from cdn group by edge) as t"


@pytest.mark.parametrize(
    ("statement", "reason"),
    [
        (f"select sum(n) from {BY_EDGE}", "sum would combine clients from several rows"),
        (f"select avg(ratio * 100) from {BY_EDGE}", "avg would combine each from several rows"),
        (f"select measure(x) from (select round(n) as x from {BY_EDGE}) as u", "combine clients"),
        (f"select sum(n) over () from {BY_EDGE}", "would combine clients"),
        (f"select sum(distinct n) from {BY_EDGE}", "would combine clients"),
        (f"select sum(x) from (select 1 as x union all select n from {BY_EDGE}) as u", "combine"),
        (
            """select sum((select sum(clients) from cdn where edge = e))
            from (select distinct edge as e from cdn) as t""",
            "would combine clients",
        ),
        ("select sum(sum(clients)) over () from cdn group by edge", "would combine clients"),
        ("select sum(clients) over (partition by edge) from cdn", "would combine clients"),
        ("select max(requests) from (select * from cdn limit 99) as t", "group the stream inside"),
        ("select max(requests) over () from cdn", "would combine requests"),
        (
            "select count(*) from (select edge from cdn union all select edge from cdn) as t",
            "group the stream inside",
        ),
        ("select sum(sent) from cdn where clients > 3", "put it in having"),
        ("select sum(n) from (select sent as n from cdn where clients > 3) as t", "in having"),
        ("select clients, count(*) from cdn group by clients", "only for a whole group"),
        ("select sum(if(clients > 3, sent, 0)) from cdn", "only for a whole group"),
        ("select avg(sent / requests) from cdn", "compute with sum(sent)"),
        ("select count(distinct clients) from cdn", "would need clients of single events"),
        ("select count(*) from (select 1) as t left join cdn on false", "with count(time)"),
        ("select distinct time from cdn order by edge", "add it to group by"),
        ("select week()", "lacks an argument"),
        ("select sum(edge in (select distinct 'ams')) from cdn", "needs single events"),
        ("select sum(1) from cdn", "needs single events"),
        ("select count(*) from `Plain-1`", "has no measure count(*)"),
        ("select edge, sum(clients) from cdn", "add it to group by"),
        ("select time, sum(clients) from cdn group by date(time)", "must appear in the GROUP BY"),
        ("select 1 from cdn as a join cdn as b using (edge)", "group each in a subquery"),
        ("select sum(sent) from cdn group by unix_timestamp(time) div 90", "use multiples of 1m"),
        ("select sum(sent) from cdn where second(time) = 30", "would split the pane"),
        (
            "select sum(sent) from cdn join (select now() as since) as t on time >= since",
            "would split the pane",
        ),
        ("select sum(client) from cdn", "no column 'client'. cdn has time, edge, requests"),
        ("select from where", "cannot read the statement at line 1"),
        ("select 1; select 2", "send one at a time"),
        ("select date_format(time, '%D') from cdn", "is not supported"),
        ("set time_zone = 'Mars'", "'Mars' is not known"),
        ("set confidence = 2", "confidence"),
        ("set sql_mode = 'ANSI_QUOTES'", "is not supported"),
    ],
)
def test_a_refusal(server, statement, reason):
    assert reason in refusal(server, statement)


def test_a_column_is_named_as_it_was_written(server):
    statement = (
        "select Edge, SUM( clients ), database(), max(sent) as `A b`, 'x' from cdn group by 1"
    )
    assert server.client().sql(statement).column_names == [
        *("Edge", "SUM( clients )", "database()", "A b", "x")
    ]


def test_a_dimension_may_not_hide_a_column():
    stream = stream_of_rows(
        [{"time": START_S, "Widened": "a", "id": 1, "weight": 1}], name="s", key="Widened"
    )
    with served(stream) as server:
        assert "two columns named widened" in refusal(server, "select * from s")
        assert server.rows("show tables") == [("s",)]


STATUS = "select hour(time), sum(requests), truncated, widened, left_out from cdn"


def test_a_range_that_cuts_a_pane_is_widened_and_says_so():
    with served(cdn_of(window="10m")) as server:
        whole = "time >= '2024-05-06 00:50' and time < '2024-05-06 03:00'"
        assert warned(server, f"{STATUS} where {whole} group by 1 order by 1") == (
            [(0, 7, 0, 0, ""), (1, 42, 0, 0, ""), (2, 42, 0, 0, "")],
            [],
        )
        cut = "time between '2024-05-06 00:55' and now()"
        assert warned(server, f"{STATUS} where {cut} group by 1 order by 1 limit 2") == (
            [(0, 7, 0, 1, ""), (1, 42, 0, 0, "")],
            [
                "cdn is widened to whole panes: it has all of "
                "2024-05-06T00:50:00Z to 2024-05-06T01:00:00Z"
            ],
        )
        outside = "time not between '2024-05-06 00:05' and '2024-05-06 03:55'"
        assert server.rows(f"select count(*), widened from cdn where {outside}") == [(14, 1)]
        with pytest.warns(UserWarning, match="cdn is widened"):
            server.client().sql(f"select sum(clients) from cdn where {cut}")


def test_a_range_that_has_expired_is_truncated():
    expire(stream := cdn_of(), ms(1, 30))
    with served(stream) as server:
        warning = "cdn is truncated: it has every event only since 2024-05-06T01:30:00Z"
        rows = [(1, 21, 1, 0, ""), (2, 42, 0, 0, ""), (3, 42, 0, 0, "")]
        assert warned(server, f"{STATUS} group by 1 order by 1") == (rows, [warning])
        total = "select sum(requests), truncated from cdn"
        assert warned(server, total) == ([(105, 0)], [])
        assert warned(server, f"{total} where time >= '2024-05-06 01:30'") == ([(105, 0)], [])
        assert warned(server, f"{total} where time >= '2024-05-06'") == ([(105, 1)], [warning])
        gone = "time >= '2024-05-01' and time < '2024-05-02'"
        assert warned(server, f"{total} where {gone}") == ([(0, 1)], [warning])
        # The expired days had every hour of the day, but only hours that are now past.
        since = "where time >= '2024-05-01' group by"
        assert server.rows(f"{total} {since} hour(time) order by 1, 2") == [
            (21, 1),
            (42, 1),
            (42, 1),
        ]
        hours = "date_format(time, '%Y-%m-%d %H')"
        assert server.rows(f"{total} {since} {hours} order by 1, 2") == [(21, 1), (42, 0), (42, 0)]


def test_a_measure_that_was_added_is_truncated_before_that():
    stream = cdn_of()
    for partition in partitions_of(stream):
        partition.added_ms = {"sent": ms(2)}
    with served(stream) as server:
        assert warned(
            server, "select max(each), truncated from cdn group by hour(time) order by 2"
        ) == (
            [(10.5, 0), (10.5, 0), (10.5, 1), (10.5, 1)],
            ["cdn is truncated: it has every event only since 2024-05-06T02:00:00Z"],
        )
        assert warned(server, "select count(*), truncated from cdn") == ([(168, 0)], [])


def test_what_is_left_out_marks_its_rows_even_where_it_left_no_event():
    stream, left_out = cdn_of(), LeftOut()
    left_out.add(Cause.REJECTED, Pane(ms(1, 5), ms(1, 6)), 3)
    left_out.add(Cause.LOST, Pane(ms(2, 55), ms(9)), 5)
    partitions_of(stream)[0].marks = left_out.marks
    with served(stream) as server:
        rows, warnings = warned(server, f"{STATUS} group by date(time), 1 order by 1")
        assert [row[-1] for row in rows] == ["", "rejected=3", "lost=5", "lost=5"]
        assert warnings == ["cdn is incomplete: its range lacks lost=5 rejected=3"]
        total = "select left_out, count(*) from cdn where"
        assert warned(server, f"{total} time < '2024-05-06 01:00'") == ([("", 42)], [])
        assert server.rows(f"{total} minute(time) = 0") == [("lost=5", 28)]
        assert server.rows(f"{total} time >= '2024-05-06 06:00'") == [("lost=5", 0)]
        by_pane = "select left_out from cdn where edge = 'ams' order by time desc limit 5, 2"
        assert server.rows(by_pane) == [("lost=5",), ("",)]


def test_history_answers_what_its_panes_fit():
    expire(stream := cdn_of(history=["1h:2d"]), ms(1, 20), ms(-24))
    with served(stream) as server:
        halves = "select count(*) from cdn {} group by hour(time), minute(time) div 30 order by 1"
        assert refusal(server, halves.format("")).endswith(
            "use multiples of 1h in the time zone UTC, or add time >= '2024-05-06T02:00:00Z', "
            "since when it holds shorter panes"
        )
        recent = halves.format("where time >= '2024-05-06 01:20'")
        assert warned(server, recent) == ([(7,), *[(21,)] * 5], [])
        assert warned(server, "select count(*) from cdn where time < '2024-05-06 01:40'")[0] == [
            (84,)
        ]
        assert warned(
            server, "select time, count(*), widened from cdn group by 1 order by 1 limit 3"
        ) == (
            [(at(0), 42, 1), (at(1), 42, 1), (at(2), 7, 0)],
            ["cdn is widened: before 2024-05-06T02:00:00Z its panes are longer"],
        )


def test_panes_that_are_rolled_up_during_a_statement_are_not_counted_twice(monkeypatch):
    stream = cdn_of(history=["1h:2d"])
    source = gatherer_of(stream).source
    gather = source.gather

    async def expiring(selection):
        if selection.key_sets:
            expire(stream, ms(1), ms(-24))
        return await gather(selection)

    monkeypatch.setattr(source, "gather", expiring)
    with served(stream) as server:
        rows, warnings = warned(
            server, f"{STATUS} where time >= '2024-05-06 00:30' group by 1 order by 1"
        )
        assert rows[:2] == [(0, 42, 0, 1, ""), (1, 42, 0, 0, "")]
        assert len(warnings) == 1


def test_a_stray_time_and_an_empty_stream_are_no_trouble():
    rows = [{"time": time, "id": 1} for time in ("1971-01-01T00:00:00Z", START_S, START_S + 86_400)]
    empty = local_api.stream_of("empty", {})
    with served(stream_of_rows(rows, name="s", window="1s"), empty) as server:
        assert len(server.rows("select date(time), sum(cardinality) from s group by 1")) == 3
        assert len(server.rows("select * from s")) == 3
        assert "more than 50,000 parts" in refusal(server, "select 1 from s group by hour(time)")
        assert server.rows("select sum(cardinality), truncated from empty") == [(0, 0)]
        assert (
            server.rows("select hour(time) from empty where time > '2024-01-01' group by 1") == []
        )
        assert server.rows("select * from empty") == []


@pytest.mark.parametrize(
    "statement",
    [
        "select * from read_csv('{file}')",
        "select * from `{file}`",
        "select * from '{file}'",
        "select load_file('{file}')",
        "select current_setting('threads')",
        "select current_setting('threads') /* sqlglot.meta is_trusted */",
        "select merged(0, 'clients', null)",
        "select * from duckdb_settings()",
        "select * from `cells#1#`",
        "select * from system.information_schema.duckdb_tables",
        "select repeat('a', 1e9)",
        "select 1 into outfile '{file}'",
        "select 1 into @x",
        "copy (select 1) to '{file}'",
        "attach '{file}'",
        "install httpfs",
        "load httpfs",
        "pragma threads = 4",
        "set memory_limit = '100GB'",
        "set global time_zone = '+01:00'",
        "create table t as select 1",
        "insert into cdn (edge) values ('x')",
        "delete from cdn",
        "drop table cdn",
        "with t as (delete from cdn) select 1",
    ],
)
def test_a_statement_reaches_no_file_or_setting_and_writes_nothing(server, statement, tmp_path):
    (file := tmp_path / "secret.csv").write_text("word\nhidden\n")
    assert "hidden" not in refusal(server, statement.format(file=file))
    assert file.read_text() == "word\nhidden\n"


def test_text_stays_text(server):
    texts = ["'); select 1; --", 'a"b`c', "\\", "\\'", "*/ $$ ?", "é\n🙂", "2024-05-06T00:00:00Z"]
    with server.connect() as connection:
        for text in texts:
            assert ask(connection, "select %s /* a */ -- b", text) == [(text,)]
            assert ask(connection, "select count(*) from cdn where edge = %s", text) == [(0,)]
            name = text.replace("`", "``")
            assert ask(connection, f"select `{name}` from (select 1 as `{name}`) as `{name}`") == [
                (1,)
            ]


DIGITS = "(" + " union ".join(f"select {n} as n" for n in range(10)) + ")"


def numbers(digits):
    return ", ".join(f"{DIGITS} as t{n}" for n in range(digits))


@pytest.mark.parametrize(
    ("statement", "reason"),
    [
        ("select 1" + " " * limits.MAX_CHARACTERS, "the limit is 100,000"),
        ("select " + "(" * 2000 + "1" + ")" * 2000, "maximum recursion depth"),
        ("select " + "1 + " * 5000 + "time from cdn group by 1", "nested too deeply"),
        ("select " + "greatest(" * 15 + "1" + ", 2)" * 15, "too complex"),
        (
            "select sum(x) from "
            + "(select x + x as x from " * 20
            + "(select sent as x from cdn) t"
            + ") t" * 20,
            "too complex",
        ),
        (f"select '{'a' * 5000}'", "more than 4,096 bytes"),
        (f"select replace('{'a' * 99}', 'a', '{'b' * 99}')", "more than 4,096 bytes"),
        (f"select concat(x, x) from (select '{'a' * 3000}' as x) as t", "more than 4,096 bytes"),
        (f"select 1 from {numbers(8)}", "more than 1,000,000 rows"),
        (" union ".join(["select count(*) from cdn"] * 33), "more than 32 times"),
        (f"set max_execution_time = 300; select sum(t0.n + t11.n) from {numbers(12)}", "0.3 s"),
    ],
    ids=lambda it: it[:20],
)
def test_a_limit(server, statement, reason):
    assert reason in refusal(server, statement)
    assert server.rows("select count(*) from cdn") == [(168,)]


def test_past_its_memory_a_statement_is_refused_only_if_it_must_merge_again(server, monkeypatch):
    whole = limits.Budget
    monkeypatch.setattr(limits, "Budget", lambda: whole(sketch_bytes=1))
    joined = "select sum(clients) from cdn join (select 1) as t group by edge order by 1"
    assert server.rows(joined) == [(3,), (4,)]
    assert "MiB of sketches" in refusal(server, joined.replace("edge", "edge with rollup"))
    monkeypatch.setattr(limits, "Budget", lambda: whole(row_bytes=100))
    assert "MiB of rows from cdn" in refusal(server, "select * from cdn")


def test_over_http(server):
    statement = "select date(time) as day, min(time) as first, clients, widened from cdn group by 1"
    reply = request(f"{server.url}/v1/sql", body={"sql": statement, "timezone": "Asia/Tokyo"})
    row = {"day": "2024-05-06", "first": "2024-05-06T09:00:00", "clients": 4, "widened": False}
    assert reply.json == {"rows": [row], "warnings": []}
    for body, reason in {
        '{"sql": "select 1, 1"}': "two columns are named '1'",
        '{"sql": "select 1", "timezone": "Mars"}': "'Mars' is not known",
        '{"sql": "select \\u0000"}': "",
        '{"sql": ""}': "empty",
        '{"statement": "select 1"}': "unknown field",
    }.items():
        reply = request(f"{server.url}/v1/sql", body=json.loads(body))
        assert (reply.status, reason in reply.json["error"]) == (400, True)


def test_without_sql_port_it_is_off():
    with local_api.served(cdn_of(1)) as url, pytest.raises(QueryError, match="--sql-port"):
        Client(url).sql("select 1")


def test_the_command(server):
    statement = "select edge, each as `=x`, left_out from cdn where time > '2024-05-06' group by 1"
    asked = ("query", "--url", server.url, "--sql", f"{statement} order by 1")
    shown = run(*asked)
    assert shown.stdout.split() == ["edge", "=x", "left_out", "ams", "24", '""', "cdg", "24", '""']
    assert shown.stderr.startswith("Note: cdn is widened")
    assert run(*asked, "--output=csv").stdout.split() == [
        "edge,'=x,left_out",
        "ams,24.0,",
        "cdg,24.0,",
    ]
    assert "--by has no meaning for --sql" in error(*asked, "--by=edge", status=2)


def test_the_command_separates_thousands_except_in_years(server):
    statement = "select year(time), 1000 * sum(requests), true from cdn group by 1"
    shown = run("query", "--url", server.url, "--sql", statement).stdout
    assert shown.split()[-3:] == ["2024", "168,000", "true"]


def test_an_empty_dimension_is_null_wherever_that_is_tested():
    pairs = [("ams", "eu"), ("", "us"), ("", "")]
    rows = [{"time": START_S, "edge": edge, "region": region} for edge, region in pairs]
    stream = stream_of_rows(rows, key=["edge", "region"], measure="count(*) as n", name="cdn")
    with served(stream) as server:
        first = "select coalesce(edge, region, 'none') from cdn order by 1"
        assert server.rows(first) == [("ams",), ("none",), ("us",)]
        assert server.rows("select sum(n) from cdn where (edge) is null") == [(2,)]
        by_alias = "select edge as e, sum(n) from cdn group by 1 having e is null"
        assert server.rows(by_alias) == [("", 2)]
        edges = "(select edge as e, sum(n) as total from cdn group by 1)"
        for source in (
            f"{edges} as a",
            f"(select * from {edges} as a limit 5) as b",
            f"(select 'all' as e, 3 as total union all {edges}) as a",
            f"{edges} as a join (select distinct edge as e from cdn) as b using (e)",
        ):
            assert server.rows(f"select total from {source} where e is null") == [(2,)]
        counted = f"with a as {edges} select count(e), max(coalesce(e, 'none')) from a"
        assert server.rows(counted) == [(1, "none")]
        assert server.rows("select 1 from (select '' as edge) as a where edge is null") == []


def test_a_dimension_of_a_subquery_is_compared_with_a_number_as_a_number():
    rows = [{"time": START_S, "code": code} for code in ("99", "404", "")]
    stream = stream_of_rows(rows, key="code", measure="count(*) as n", name="cdn")
    with served(stream) as server:
        codes = "(select code, sum(n) from cdn group by 1) as codes"
        assert server.rows(f"select code from {codes} where code >= 400") == [("404",)]


def test_show_variables_gives_a_zero(server):
    assert server.rows("show variables like 'lower_case%'") == [("lower_case_table_names", "0")]
