"""The SQL port: who may sign in, what they see, TLS, and the life of a connection."""

import contextlib
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pymysql
import pytest

from gmstream import ConfigError, QueryError
from gmstream.query import admission
from gmstream.sql import server as sql_server
from gmstream.sql.catalog import SYSTEM_TABLES
from gmstream.web.access import Access
from tests.certificates import write_certificates
from tests.sql.serving import ask, served
from tests.sql.test_statements import cdn_of, numbers
from tests.waiting import wait_until
from tests.workers import GMSTREAM, Process, request

ENDLESS = f"select sum(t0.n + t11.n) from {numbers(12)}"
TOKENS = {"token": "sesame", "stream_tokens": {"team": frozenset({"cdn"})}}


@pytest.fixture(scope="module")
def server():
    with served(cdn_of(1), cdn_of(1, "payroll", key=["edge", "client"]), **TOKENS) as server:
        yield server


def heavy_queries():
    return len(admission._QUERY_PERMITS._queue)


def test_the_password_is_the_token(server):
    assert server.rows("show tables", password="sesame") == [("cdn",), ("payroll",)]
    assert server.rows("show tables", password="team", user="root") == [("cdn",)]
    for wrong in ("", "sesam"):
        with pytest.raises(pymysql.OperationalError, match="1045"):
            server.connect(password=wrong)
    with pytest.raises(ConfigError, match="refuses this token"):
        server.client("sesam").sql("select 1")


def test_a_client_that_was_refused_gets_no_answer(server):
    """PyMySQL closes its socket when it is refused, so keep a duplicate of that."""
    with socket.create_connection(("127.0.0.1", server.port), timeout=60) as bare:
        with pytest.raises(pymysql.OperationalError, match="1045"):
            pymysql.connect(user="me", password="wrong", defer_connect=True).connect(bare.dup())
        bare.settimeout(60)
        with contextlib.suppress(ConnectionError):
            bare.sendall(b"\x09\0\0\0\x03select 1")
            assert bare.recv(99) == b""


def test_a_token_for_one_stream_is_answered_as_if_no_other_existed(server):
    statements = [
        *(f"select * from information_schema.{table}" for table in SYSTEM_TABLES),
        *("show databases", "show full tables", "show table status", "show variables"),
        *("show status", "show processlist", "show grants", "show tables like 'pay%'"),
        *("show columns from payroll", "show create table payroll", "show index from payroll"),
        *("describe payroll", "use payroll", "select * from payroll", "select * from payrol"),
        *("select client from cdn", "select payroll.edge from cdn", "select * from mysql.user"),
        *("select * from `cells#1#`", "select * from `table#0#`", "select x from (select 1) as t"),
        "select 1 from cdn where edge in (select edge from gmstream.payroll)",
        "select time, count(*) from cdn group by edge",
        "select cast(edge as signed) from cdn",
    ]

    def replies(server):
        def reply(ask, statement):
            try:
                return ask(statement)
            except (pymysql.Error, QueryError) as error:
                return str(error)

        with server.connect(password="team") as connection:
            by_port = [reply(lambda it: ask(connection, it), it) for it in statements]
        return by_port, [reply(server.client("team").sql, it) for it in statements]

    with served(cdn_of(1), **TOKENS) as alone:
        assert server.rows("select count(*) from payroll", password="sesame") == [(42,)]
        assert replies(server) == replies(alone)


def test_a_statement_ends_when_its_own_token_kills_it_or_its_client_leaves(server):
    with server.connect(password="sesame") as victim, ThreadPoolExecutor(1) as thread:
        [(number,)] = ask(victim, "select connection_id()")
        server.rows(f"kill connection {number}", password="team")
        server.rows(f"kill query {number}", password="sesame")  # which finds it idle
        running = thread.submit(ask, victim, ENDLESS)
        wait_until(heavy_queries, "the statement to be heavy")
        server.rows(f"kill query {number}", password="sesame")
        with pytest.raises(pymysql.OperationalError, match="was killed"):
            running.result()
        wait_until(lambda: not heavy_queries(), "DuckDB to stop")
        assert ask(victim, "select 1") == [(1,)]

    with socket.create_connection(("127.0.0.1", server.port)) as bare:
        (client := pymysql.connect(user="me", password="team", defer_connect=True)).connect(bare)
        bare.sendall((len(ENDLESS) + 1).to_bytes(4, "little") + b"\x03" + ENDLESS.encode())
        wait_until(heavy_queries, "the statement to be heavy")
        bare.shutdown(socket.SHUT_RDWR)
        wait_until(lambda: not heavy_queries(), "DuckDB to stop", timeout=30)
        del client


def test_heavy_statements_share_the_queue_of_other_queries(server, monkeypatch):
    monkeypatch.setattr(admission, "MAX_RUNNING", 1)
    monkeypatch.setattr(admission, "MAX_WAITING", 0)
    with server.connect(password="team") as first, ThreadPoolExecutor(1) as thread:
        running = thread.submit(ask, first, ENDLESS)
        wait_until(heavy_queries, "the statement to be heavy")
        with pytest.raises(pymysql.OperationalError, match=r"1205.*busy"):
            server.rows(ENDLESS, password="team")
        server.rows(f"kill {first.thread_id()}", password="team")
        with pytest.raises(pymysql.OperationalError, match="Lost connection"):
            running.result()
    wait_until(lambda: not heavy_queries(), "DuckDB to stop")


def test_a_session_keeps_its_own_variables(server):
    first = "select min(time) from cdn"
    with server.connect(password="team", charset="utf8") as connection:
        ask(connection, "set time_zone = 'America/New_York', sql_select_limit = 1")
        ask(connection, "set sql_mode = concat(@@sql_mode, ',NO_ZERO_DATE')")
        assert str(ask(connection, first)[0][0]) == "2024-05-05 20:00:00"
        assert len(ask(connection, "select * from cdn")) == 1
        assert str(server.rows(first, password="team")[0][0]) == "2024-05-06 00:00:00"
        connection.select_db("information_schema")
        assert ask(connection, "select table_name from tables") == [("cdn",)]
        with pytest.raises(pymysql.ProgrammingError, match="no database 'other'"):
            connection.select_db("other")


def test_the_limits_on_connections_and_packets(monkeypatch):
    monkeypatch.setattr(sql_server, "MAX_CONNECTIONS", 1)
    with served(cdn_of(1)) as server, server.connect() as first:
        with pytest.raises(pymysql.OperationalError, match=r"1040.*1 connections"):
            server.connect()
        with pytest.raises(pymysql.OperationalError):
            ask(first, "select 1" + " " * 2**21)


def test_a_certificate_makes_tls_a_must(tmp_path):
    pems = write_certificates(tmp_path)
    access = Access.read({"insecure": False, "server_cert": pems.cert, "server_key": pems.key})
    with served(cdn_of(1), server_tls=access.server_tls, token="sesame") as server:
        verified = {"ssl_ca": str(pems.ca), "ssl_verify_cert": True, "ssl_verify_identity": True}
        for _ in range(20):  # The handshake may arrive with the packet before it, or after.
            assert server.rows("select count(*) from cdn", password="sesame", **verified) == [(42,)]
        with pytest.raises(pymysql.OperationalError, match="1045"):
            server.connect(password="wrong", **verified)
        with pytest.raises(pymysql.Error, match="this port needs TLS"):
            server.connect(password="sesame", ssl_disabled=True)


def test_serve_opens_the_port_or_says_why_not(tmp_path):
    (file := tmp_path / "visits.csv").write_text("id\n1\n2\n")
    command = ["serve", str(file), "--port=0"]
    with Process([*GMSTREAM, *command, "--sql-port=0"]) as process:
        port = process.wait_for_log(r"SQL is on port (\d+)")[1]
        with pymysql.connect(host="127.0.0.1", port=int(port), user="me") as connection:
            assert ask(connection, "select sum(cardinality) from visits") == [(2,)]
            taken = subprocess.run(
                [*GMSTREAM, *command, f"--sql-port={port}"], capture_output=True, text=True
            )
            assert "choose another --sql-port" in taken.stderr
            assert process.wait_for_log("Serving")
            assert process.stop() == 0
        assert "Traceback" not in process.log
    without = "import sys; sys.modules['duckdb'] = None; from gmstream.__main__ import main; main()"
    lacking = subprocess.run(
        [sys.executable, "-c", without, *command, "--sql-port=0"], capture_output=True, text=True
    )
    assert "pip install 'gmstream[sql]'" in lacking.stderr


def test_statements_are_timed_in_the_metrics():
    with served(cdn_of()) as server, server.connect() as connection:

        def timed():
            text = request(f"{server.url}/metrics").body.decode()
            return float(text.split('request_seconds_count{route="sql_port"}')[1].split()[0])

        ask(connection, "select 1")
        connection.ping()  # which is answered after the statement's time has been recorded
        before = timed()
        ask(connection, "select count(*) from cdn")
        connection.ping()
        assert timed() == before + 1
