"""Random statements equal DuckDB on the raw events, or are refused. None gives another number.

For a longer run, and a count of the refusals: GMSTREAM_SQL_STATEMENTS=5000 pytest -s THIS_FILE
"""

import math
import os
import re
import warnings
from collections import Counter
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from random import Random
from typing import NamedTuple

import duckdb
import pyarrow as pa
import pytest

from gmstream import QueryError
from gmstream.events.times import find_zone
from gmstream.query import merging
from tests.events_by_hand import stream_of_rows
from tests.sql.serving import expire, served
from tests.sql.statements import CODES, CUSTOMERS, EDGES, MACROS, MEASURES, Statements

COUNT = int(os.environ.get("GMSTREAM_SQL_STATEMENTS", 200))
SEED = os.environ.get("GMSTREAM_SQL_SEED", "")
REASONS = {
    "would split the pane": "splits a pane",
    "single events": "needs single events",
    "from several rows": "adds up rows",
}


def utc(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC)


class Scene(NamedTuple):
    settings: dict
    start: datetime
    end: datetime
    zones: list[str]
    panes: list[tuple[datetime, int]]
    """From when on its finest panes have how many seconds."""


# Europe's clocks went back at 01:00 UTC on 27 October 2024, and New York's a week later.
SCENES = {
    "minutes": Scene(
        {"window": "1m"},
        *(utc("2024-10-26T21:30"), utc("2024-10-27T03:30")),
        ["UTC", "Europe/Paris", "+05:45"],
        [(utc("2024-01-01"), 60)],
    ),
    "quarters": Scene(
        {"window": "1h", "hop": "15m", "history": ["1h:30d", "1d:60d"]},
        *(utc("2024-10-24"), utc("2024-11-05")),
        ["UTC", "Europe/Paris", "America/New_York", "+05:30"],
        [(utc("2024-01-01"), 900)],
    ),
    "rolled up": Scene(
        {"window": "1m", "history": ["1h:30d", "1d:60d"]},
        *(utc("2024-10-28"), utc("2024-11-03")),
        ["UTC", "UTC", "UTC", "Europe/Paris"],
        [(utc("2024-01-01"), 86_400), (utc("2024-10-30"), 3600), (utc("2024-11-02T06:00"), 60)],
    ),
    "local days": Scene(
        {"window": "1d", "window_timezone": "Europe/Paris"},
        *(utc("2024-09-20"), utc("2025-04-10")),
        ["Europe/Paris"] * 5 + ["UTC"],
        [(utc("2024-01-01"), 86_400)],
    ),
}


def pane_of(scene, time):
    seconds = [seconds for since, seconds in scene.panes if since <= time][-1]
    if zone := scene.settings.get("window_timezone"):
        start = time.astimezone(find_zone(zone)).replace(hour=0, minute=0, second=0, microsecond=0)
        return start.astimezone(UTC), (start + timedelta(days=1)).astimezone(UTC)
    start = datetime.fromtimestamp(time.timestamp() // seconds * seconds, UTC)
    return start, start + timedelta(seconds=seconds)


def events_of(scene):
    """Some are at the first or the last instant of a pane."""
    draw, last = Random(1), timedelta(milliseconds=1)
    for _ in range(1500):
        length_ms = (scene.end - scene.start) // last
        time = scene.start + draw.randrange(length_ms) * last
        start, end = pane_of(scene, time)
        yield {
            "time": draw.choice([time] * 8 + [start, end - last]),
            "first_time": start,
            "last_time": end - last,
            "edge": draw.choice(EDGES + EDGES[:3]),
            "customer": draw.choice(CUSTOMERS),
            "code": draw.choice(CODES),
            "status": draw.choice([200] * 20 + [404, 503]),
            "bytes": draw.choice([None, 0, *range(100, 999, 50)]),
            "change": draw.randrange(-50, 50),
            "client": draw.choice([None, *range(200)]),
            "path": draw.randrange(300),
        }


def oracle_of(events, zone):
    """A key's null is the empty text."""
    rows = []
    for event in events:
        row = event | {name: str(event[name] or "") for name in ("customer", "code")}
        for end in ("", "first_", "last_"):
            row[f"{end}epoch"] = math.floor(event[f"{end}time"].timestamp())
            row[f"{end}time"] = event[f"{end}time"].astimezone(zone).replace(tzinfo=None)
        rows.append(row)
    oracle = duckdb.connect(config={"threads": 1})
    oracle.from_arrow(pa.Table.from_pylist(rows)).create("events")
    return oracle.execute(MACROS)


def plain(rows, is_ordered):
    def value(it):
        if isinstance(it, date) and not isinstance(it, datetime):
            return str(datetime(it.year, it.month, it.day))
        return float(f"{it:.9g}") + 0.0 if isinstance(it, float | Decimal) else it

    def comparable(it):
        return repr(float(it)) if isinstance(it, int | float) else str(it)

    rows = [tuple(comparable(value(it)) for it in row) for row in rows]
    return rows if is_ordered else sorted(rows)


@pytest.mark.timeout(0 if COUNT > 200 else 240)
@pytest.mark.parametrize("name", SCENES)
def test_a_statement_equals_duckdb_on_the_raw_events_or_is_refused(name, monkeypatch):
    scene, outcomes = SCENES[name], Counter()
    events = list(events_of(scene))
    messages = [
        it | {"time": it["time"].isoformat(), "first_time": 0, "last_time": 0} for it in events
    ]
    stream = stream_of_rows(
        messages, 2, "cdn", key=["edge", "customer", "code"], measure=MEASURES, **scene.settings
    )
    if len(scene.panes) > 1:
        expire(stream, *(int(since.timestamp() * 1000) for since, _ in reversed(scene.panes)))
    oracles = {zone: oracle_of(events, find_zone(zone)) for zone in set(scene.zones)}
    with served(stream) as server:
        for number in range(COUNT):
            monkeypatch.setattr(merging, "MAX_PAGE_KEYS", 160_000 if number % 10 else 40)
            zone = scene.zones[number % len(scene.zones)]
            seed = f"{SEED}{name} {number}"
            made = Statements(seed, find_zone(zone), scene.start, scene.end, scene.panes[-1][1])
            statement, is_ordered = made.one()
            try:
                with warnings.catch_warnings(record=True) as raised:
                    warnings.simplefilter("always")
                    table = server.client().sql(statement.ours, timezone=zone)
            except QueryError as error:
                reasons = [it for text, it in REASONS.items() if text in str(error)]
                if not reasons:
                    pytest.fail(f"{number} in {zone}: {statement.ours}\n{error}")
                outcomes[f"refused: {reasons[0]}"] += 1
                continue
            is_widened = any(re.match("cdn is widened", str(it.message)) for it in raised)
            raw = statement.widened if is_widened else statement.exact
            ours = plain(zip(*(it.to_pylist() for it in table.columns), strict=True), is_ordered)
            theirs = plain(oracles[zone].execute(raw).fetchall(), is_ordered)
            assert ours == theirs, f"{number} in {zone}: {statement.ours}\n{raw}"
            outcomes["equal, widened" if is_widened else "equal"] += 1
            outcomes["with rows"] += bool(ours)
    print(name, dict(sorted(outcomes.items())))
    assert outcomes["with rows"] > COUNT / 3
    assert outcomes["equal"] > COUNT / 4
    assert outcomes["equal, widened"] > COUNT / 20
