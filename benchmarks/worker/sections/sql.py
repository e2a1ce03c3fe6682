"""Statements against the table queries that give the same rows, on two workers."""

import contextlib
import json
import re
import socket
import statistics
import time
import urllib.parse
import urllib.request
from collections.abc import Callable, Iterator

import pyarrow as pa
import pymysql

from benchmarks.worker import report, truth
from benchmarks.worker.bench import Bench
from benchmarks.worker.sections.table import two_workers
from benchmarks.worker.workloads import START_MS, Workload
from tests.workers import Process

_VALUES = ", ".join(
    f"sum({name}{end}) as {name}{end}"
    for name in ("bytes", "events", "total")
    for end in ("", "_low", "_high")
)
_START_S, _END_S = START_MS // 1000 + 90, START_MS // 1000 + 3_300
_CHART = f"unix_timestamp(time) div 300 * 300 as start, `key`, {_VALUES}"
_RANGE = f"time between from_unixtime({_START_S + 210}) and from_unixtime({_END_S - 1})"
_ANY = {
    "the total": ({}, f"select {_VALUES} from {{}}"),
    "by key": ({"by": "key"}, f"select `key`, {_VALUES} from {{}} group by 1"),
    "the top 20": (
        {"by": "key", "order": "bytes", "limit": 20},
        f"select `key`, {_VALUES} from {{}} group by 1 order by bytes desc limit 20",
    ),
}
_OVER_TIME = {
    "one key by minute": (
        {"filter": "key=key-7", "every": "1m"},
        f"select time, {_VALUES} from {{}} where `key` = 'key-7' group by 1 order by 1",
    ),
    "Grafana's, by key and 5 minutes": (
        {"by": "key", "every": "5m", "start": _START_S + 210, "end": _END_S},
        f"select {_CHART} from {{}} where {_RANGE} group by 1, 2 order by 1",
    ),
}
_HEADS = (
    *("keys", "query", "rows", "table as JSON, ms", "SQL as JSON, ms", "SQL port, ms"),
    *("table as Arrow, ms", "SQL as Arrow, ms", "most over 1.2 x, ms"),
)
_END_OF_ROWS = re.compile(rb"\x05\x00\x00.\xfe..\x02\x00", re.DOTALL)


def run(bench: Bench) -> None:
    shrink, rows = bench.plan.shrink, []
    for workload, queries in (
        (Workload(1_200_000 // shrink, 100, 60, packing="arrow"), _ANY | _OVER_TIME),
        (Workload(1_000_000 // shrink, 100_000 // shrink, 1, packing="arrow"), _ANY),
    ):
        with two_workers(bench, workload, sql_port=0) as (worker, both), _port(both[0]) as ask:
            for name, (parameters, sql) in queries.items():
                table = f"{both[0].url}{worker.routes}/table?{urllib.parse.urlencode(parameters)}"
                sql = sql.format(f"`{worker.routes.rpartition('/')[2]}`")
                rows.append([f"{workload.keys:,}", name, *_compare(both[0].url, table, sql, ask)])
    report.table(_HEADS, rows)


def _compare(url: str, table: str, sql: str, ask: Callable[[str], None]) -> list[str]:
    """The sides take turns. Each reply is read to its end, and not parsed."""

    def posted(format: str) -> bytes:
        return _fetch(f"{url}/v1/sql", json.dumps({"sql": sql, "format": format}).encode())

    sides = (
        lambda: _fetch(f"{table}&format=json"),
        lambda: posted("json"),
        lambda: ask(sql),
        lambda: _fetch(f"{table}&format=arrow"),
        lambda: posted("arrow"),
    )
    theirs, ours = (pa.ipc.open_stream(side()).read_all() for side in sides[3:])
    if any(theirs[it].sort() != ours[it].sort() for it in ("bytes", "events", "total")):
        raise truth.WrongAnswers(f"{sql} and {table} differ")
    rounds = [list(map(_time_ms, sides)) for _ in range(7 if len(ours) > 10_000 else 21)]
    times = list(map(statistics.median, zip(*rounds, strict=True)))
    over = max(max(times[1:3]) - 1.2 * times[0], times[4] - 1.2 * times[3])
    return [f"{len(ours):,}", *(f"{it:.1f}" for it in (*times, over))]


@contextlib.contextmanager
def _port(worker: Process) -> Iterator[Callable[[str], None]]:
    """PyMySQL signs in, and the rest is bare, since it would parse the rows."""
    port = int(worker.wait_for_log(r"SQL is on port (\d+)")[1])
    with socket.create_connection(("127.0.0.1", port)) as bare:
        (connection := pymysql.connect(user="bench", defer_connect=True)).connect(bare)

        def ask(sql: str) -> None:
            bare.sendall((len(sql) + 1).to_bytes(4, "little") + b"\x03" + sql.encode())
            reply = bytearray(bare.recv(2**20))
            if reply[4] == 0xFF:
                raise truth.WrongAnswers(reply.decode(errors="replace"))
            while not (
                _END_OF_ROWS.fullmatch(reply[-9:]) and _END_OF_ROWS.search(reply[:4096][:-9])
            ):
                reply += bare.recv(2**20)

        yield ask
        connection.close()


def _fetch(url: str, body: bytes | None = None) -> bytes:
    with urllib.request.urlopen(url, body) as reply:
        return reply.read()


def _time_ms(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return 1000 * (time.perf_counter() - began)
