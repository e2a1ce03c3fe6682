"""Real clients against two workers that run the Grafana example, checked against its raw events."""

import json
import os
import re
import runpy
import shutil
import subprocess
import tomllib
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path

import duckdb
import pandas as pd
import pyarrow as pa
import pytest
import sqlalchemy

from tests.cluster import Cluster
from tests.pages import ROOT
from tests.sql.serving import Server, ask
from tests.workers import GMSTREAM, Process, flags

EXAMPLE, CLIENTS = ROOT / "examples/grafana", Path(__file__).parent / "clients"
TOKEN, START_S = "sesame", 1_714_953_600 - 600  # ten minutes before 2024-05-06
GROUPED = "select date(time), edge, sum(clients), count(*) from cdn group by 1, 2 order by 1, 2"


@pytest.fixture(scope="module")
def events():
    """Few enough ids to be exact."""
    made = islice(runpy.run_path(EXAMPLE / "traffic.py")["requests"](START_S), 2_500)
    awkward = {"customer": "o'hare\\"}
    return [
        it
        | {"client": it["client"][:5], "path": str(it["size"] % 211)}
        | (awkward if n % 9 == 0 else {})
        for n, it in enumerate(made)
    ]


@pytest.fixture(scope="module")
def truth(events):
    oracle = duckdb.connect()
    oracle.from_arrow(pa.Table.from_pylist(events)).create("events")
    oracle.execute("alter table events add day date")
    oracle.execute("update events set day = epoch_ms((time * 1000)::bigint)::date")
    return lambda sql: oracle.execute(sql).fetchall()


@pytest.fixture(scope="module")
def grouped(truth):
    rows = truth(
        "select day, edge, count(distinct client), count(*) from events group by all order by all"
    )
    assert len(rows) == 6
    return rows


@pytest.fixture(scope="module")
def server(broker, events, tmp_path_factory):
    with Cluster(broker) as cluster:
        config = tmp_path_factory.mktemp("sql") / "gmstream.toml"
        text = (EXAMPLE / "gmstream.toml").read_text().replace("sql_port = 3306", "sql_port = 0")
        config.write_text(text.replace('topic = "cdn"', f'topic = "{cluster.topic}"'))
        cluster.send(events)
        options = flags(config=config, broker=broker, port=0, prefix=cluster.topic)
        for _ in range(2):
            worker = Process(
                [*GMSTREAM, "worker", *options],
                env=os.environ | {"GMSTREAM_TOKEN": TOKEN},
                headers={"Authorization": f"Bearer {TOKEN}"},
            )
            cluster.workers.append(cluster.enter_context(worker))
        cluster.wait_until_shared()
        worker.wait_for_events("cdn", len(events))
        yield Server(worker.url, int(worker.wait_for_log(r"SQL is on port (\d+)")[1]))
        assert not any("Traceback" in it.log for it in cluster.workers)


def run(*command, **options):
    if not shutil.which(command[0]):  # In CI a skip would pass for success.
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{command[0]} is not installed")
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_mariadb_client(server, grouped):
    login = ["--no-defaults", "-h127.0.0.1", f"-P{server.port}", "-ume", f"-p{TOKEN}", "gmstream"]
    late = "select widened from cdn where time >= '2024-05-06 00:01' group by date(time)"
    script = f"show tables; {GROUPED}; {late}"
    *lines, warning = run("mariadb", *login, "-N", "--show-warnings", "-e", script).splitlines()
    assert lines == ["cdn", *("\t".join(map(str, row)) for row in grouped), "1"]
    assert warning.startswith("Warning (Code 1642): cdn is widened")


def test_pymysql(server, grouped):
    with server.connect(password=TOKEN, database="gmstream") as connection:
        assert ask(connection, "show tables") == [("cdn",)]
        assert ask(connection, GROUPED) == grouped


def test_sqlalchemy_and_pandas(server, grouped, truth):
    engine = sqlalchemy.create_engine(
        f"mysql+pymysql://me:{TOKEN}@127.0.0.1:{server.port}/gmstream"
    )
    inspector = sqlalchemy.inspect(engine)
    assert inspector.get_table_names() == ["cdn"]
    assert inspector.has_table("cdn")
    assert not inspector.has_table("other")
    assert list(pd.read_sql(GROUPED, engine).itertuples(index=False, name=None)) == grouped

    cdn = sqlalchemy.Table("cdn", sqlalchemy.MetaData(), autoload_with=engine)
    types = [cdn.c[name].type.python_type for name in ("time", "edge", "requests")]
    assert types == [datetime, str, int]
    clients = sqlalchemy.func.sum(cdn.c.clients)
    built = sqlalchemy.select(cdn.c.customer, clients).group_by(cdn.c.customer).order_by("customer")
    assert pd.read_sql(built, engine).to_numpy().tolist() == [
        list(row)
        for row in truth(
            "select customer, count(distinct client) from events group by 1 order by 1"
        )
    ]
    assert pd.read_sql_table("cdn", engine)["requests"].sum() == 2_500
    engine.dispose()


def test_connector_j(server, truth, tmp_path):
    goal = ["dependency:build-classpath", f"-Dmdep.outputFile={tmp_path / 'classpath'}"]
    run("mvn", "--batch-mode", "--quiet", "--file", CLIENTS / "pom.xml", *goal)
    url = f"jdbc:mysql://127.0.0.1:{server.port}/gmstream?user=me&password={TOKEN}"
    urls = [
        url,
        f"{url}&useServerPrepStmts=true&emulateUnsupportedPstmts=false&useInformationSchema=false",
    ]
    java = ["java", "-cp", (tmp_path / "classpath").read_text(), "-Dstart=2024-05-05T23:56"]
    rows = truth(
        f"""select day, edge, count(distinct client)::double, count(*) from events
        where customer in ('acme', 'o''hare\\') and time >= {START_S + 300}
        group by customer, day, edge order by customer, day, edge"""
    )
    expected = ["table cdn TABLE", "column time DATETIME", "column edge VARCHAR"]
    expected += [*("row " + " ".join(map(str, row)) for row in rows), "warning 1642"]
    assert run(*java, CLIENTS / "Jdbc.java", *urls).splitlines() == expected * 2


@pytest.fixture(scope="module")
def go(server, tmp_path_factory):
    """It connects as Grafana does."""
    program = tmp_path_factory.mktemp("go") / "client"
    run("go", "build", "-buildvcs=false", "-o", program, cwd=CLIENTS)
    options = "collation=utf8mb4_unicode_ci&parseTime=true&loc=UTC&allowNativePasswords=true"
    source = f"grafana:{TOKEN}@tcp(127.0.0.1:{server.port})/gmstream?{options}"

    def query(*statement, more=""):
        return json.loads(run(program, source + more, input=json.dumps(statement)))

    return query


def test_the_go_driver_with_grafanas_query_builder(go, grouped, truth):
    databases = (
        "SELECT DISTINCT TABLE_SCHEMA from information_schema.TABLES "
        "where TABLE_TYPE != 'SYSTEM VIEW' ORDER BY TABLE_SCHEMA"
    )
    assert go(databases)["rows"] == [["gmstream"]]
    tables = "SELECT table_name FROM information_schema.tables WHERE table_schema = database()"
    assert go(tables)["rows"] == [["cdn"]]
    columns = (
        "SELECT column_name, data_type FROM information_schema.columns "
        "WHERE table_schema = 'gmstream' AND table_name = 'cdn' ORDER BY column_name"
    )
    assert dict(go(columns)["rows"]).items() >= {("time", "datetime"), ("edge", "varchar")}
    assert go(GROUPED) == {
        "types": ["DATE", "VARCHAR", "DOUBLE", "BIGINT"],
        "rows": [[f"{day}T00:00:00Z", *rest] for day, *rest in grouped],
    }
    built = "SELECT customer, AVG(clients) FROM gmstream.cdn GROUP BY customer "
    built += "ORDER BY customer LIMIT 50 "
    by_customer = truth("select customer, count(distinct client) from events group by 1 order by 1")
    assert go(built)["rows"] == list(map(list, by_customer))
    prepared = "select sum(clients), min(time) from cdn where customer = ? and '?' = ?"
    assert go(prepared, "o'hare\\", "?", more="&time_zone=%27%2B02%3A00%27")["rows"] == [
        [dict(by_customer)["o'hare\\"], "2024-05-06T01:50:00Z"]
    ]


def test_the_grafana_dashboard(go, truth):
    """Its statements, with the macros and variables written out as Grafana writes them."""
    dashboard = json.loads((EXAMPLE / "provisioning/dashboards/cdn.json").read_text())
    source = (EXAMPLE / "provisioning/datasources/gmstream.yml").read_text()
    window = tomllib.loads((EXAMPLE / "gmstream.toml").read_text())["streams"]["cdn"]["window"]
    assert re.search(r"timeInterval: (\w+)", source)[1] == window
    start, end = (
        f"FROM_UNIXTIME({it:.0f})" for it in (START_S - 17, datetime.now(UTC).timestamp())
    )
    written = {
        "$__timeFilter(time)": f"time BETWEEN {start} AND {end}",
        "$__timeGroupAlias(time, $__interval)": 'UNIX_TIMESTAMP(time) DIV 600 * 600 AS "time"',
        "${edge:sqlstring}": "'ams','fra'",
        "${customer:sqlstring}": "'acme','globex'",
    }

    def rows(sql):
        for macro, text in written.items():
            sql = sql.replace(macro, text)
        return [tuple(row) for row in go(sql)["rows"]]

    edges, customers = (rows(it["query"]) for it in dashboard["templating"]["list"])
    assert edges == truth("select distinct edge from events order by 1")
    assert customers == truth("select distinct customer from events order by 1")

    def expected(groups, columns):
        return truth(f"""
            with chosen as (
                select *, (floor(time / 600) * 600)::bigint as start from events
                where edge in ('ams', 'fra') and customer in ('acme', 'globex')
            ), marked as (
                select *, row_number() over (partition by {groups}, path order by size desc) as n
                from chosen
            ), measured as (
                select {groups}, count(*) as requests, sum(size) as sent,
                    count(distinct client) as clients, sum(size) filter (n = 1) as working_set,
                    1 - working_set / sent as ratio
                from marked group by all
            ) select {columns} from measured order by all""")

    panels = {it["title"]: sorted(rows(it["targets"][0]["rawSql"])) for it in dashboard["panels"]}
    assert panels == {
        "Working set": expected("size > 0", "working_set"),
        "Sent": expected("size > 0", "sent"),
        "Clients": expected("size > 0", "clients"),
        "Best hit ratio": expected("size > 0", "ratio"),
        "Range": expected("size > 0", "'complete', requests"),
        "Working set by edge": expected("start, edge", "start, edge, working_set"),
        "Clients by edge": expected("start, edge", "start, edge, clients"),
        "Customers": expected(
            "customer", "customer, requests, sent, working_set, working_set, ratio"
        ),
    }
