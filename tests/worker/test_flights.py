"""The main job: a year of real events through `send`, Kafka and a worker that is killed."""

import json
import random
import subprocess
from collections import defaultdict
from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from gmstream import Sketch
from gmstream.offline.loading import Loader
from gmstream.sketch.ids import id_code
from gmstream.windows import to_datetime
from tests import flights
from tests.cluster import Cluster
from tests.flight_answers import CARDINALITY_ERROR, assert_within_three_standard_errors
from tests.waiting import wait_until
from tests.workers import GMSTREAM, Process, flags, start_worker

SETTINGS = flights.FIELDS | {"window": "1d", "top": 20}
NEW_YORK = ZoneInfo("America/New_York")


@pytest.fixture(scope="module")
def year(broker, flights_csv):
    """Two workers that have read the year. The first to try was killed part of the way in."""
    with Cluster(broker, **SETTINGS) as cluster:
        victim = cluster.start()
        victim.answer("/readyz")
        send = [*GMSTREAM, "send", flights_csv, *flags(broker=broker, topic=cluster.topic)]
        with subprocess.Popen(send) as sender:
            wait_until(lambda: sum(cluster.committed().values()), "the first commit")
            victim.kill()
        assert sender.returncode == 0
        assert 0 < sum(cluster.committed().values()) < flights.ROWS
        cluster.start_sharing(2)
        cluster.wait_for_commits()
        yield cluster


def test_every_row_is_counted_or_dead_lettered(year):
    status = year.running[0].status(year.topic)
    assert (status["accepted"], status["rejected"]) == (flights.ACCEPTED, flights.REJECTED)
    # The killed worker may have written some letters that its successor wrote again.
    letters = [dict(each.headers) for each in year.records(year.dead_letters)]
    sources = {(each["gmstream.partition"], each["gmstream.offset"]) for each in letters}
    assert len(sources) == flights.REJECTED


def test_each_sketch_is_the_librarys_byte_for_byte(year):
    rows = [row for row in flights.rows() if row[4] and row[5]]
    for airport in flights.SEATS:
        sketch = Sketch()
        sketch.update({row[4]: int(row[5]) for row in rows if row[1] == airport})
        for worker in year.running:
            assert worker.answer(f"{year.routes}/sketch", key=airport).body == sketch.to_bytes()


@pytest.mark.parametrize("airport", flights.SEATS)
def test_a_day_is_exact_and_the_year_is_close(year, airport):
    route, worker = f"{year.routes}/cardinality", year.running[0]
    day = worker.answer(route, key=airport, start="2013-07-04", end="2013-07-05").json
    assert (day["value"], day["exact"]) == (flights.SEATS_ON_JULY_4[airport], True)
    whole = worker.answer(route, key=airport).json
    assert whole["value"] == pytest.approx(flights.SEATS[airport], rel=3 * CARDINALITY_ERROR)


@pytest.mark.parametrize("number", [0, 1])
def test_either_worker_answers_expressions_closely(year, number):
    worker = year.running[number]
    worker.status(year.topic)  # waits until every partition can answer
    assert_within_three_standard_errors(worker.url, year.topic)


def test_serve_answers_expressions_closely(flights_csv):
    serve = [*GMSTREAM, "serve", flights_csv, *flags(**SETTINGS, name="year"), "--port=0"]
    with Process(serve) as server:
        assert_within_three_standard_errors(server.url, "year")


def test_count_gives_the_same_series_with_no_broker(year, flights_csv):
    count = [*GMSTREAM, "count", flights_csv, *flags(**SETTINGS, output="json")]
    lines = map(json.loads, subprocess.check_output(count).splitlines())
    members = ("start", "end", "value", "low", "high", "exact")
    offline = [[line[name] for name in members] for line in lines if line["key"] == "JFK"]
    windows = year.running[1].answer(f"{year.routes}/series", key="JFK").json["windows"]
    assert offline == [[window[name] for name in members] for window in windows]


def test_the_heaviest_ids_are_the_exact_ones_also_after_a_replay(year, flights_csv):
    draw, rows = random.Random(0), [row for row in flights.rows() if row[4] and row[5]]
    ranges = [("2013-01-01", "2014-02-01")]
    for days in (1, 1, 7, 30, 200):
        start = date(2013, 1, 1) + timedelta(draw.randrange(365 - days))
        ranges.append((str(start), str(start + timedelta(days))))

    def exact(airport, start, end):
        seats = {row[4]: int(row[5]) for row in rows if row[1] == airport and start <= row[0] < end}
        return sorted(seats.items(), key=lambda each: (-each[1], id_code(each[0])))[:20]

    def pairs(ids):
        return [(each["id"], each["weight"]) for each in ids]

    expected = {(key, *each): exact(key, *each) for key in flights.SEATS for each in ranges}
    for is_replayed in (False, True):
        if is_replayed:
            for worker in year.running:
                worker.kill()
            year.rewind()
            year.start_sharing(2)
            year.wait_for_commits()
        for (key, start, end), ids in expected.items():
            worker = draw.choice(year.running)
            assert (
                pairs(
                    worker.answer(f"{year.routes}/top", key=key, start=start, end=end).json["ids"]
                )
                == ids
            )

    count = [*GMSTREAM, "count", flights_csv, *flags(**flights.FIELDS, top=20, output="json")]
    for line in map(json.loads, subprocess.check_output(count).splitlines()):
        assert pairs(line["top"]) == expected[line["key"], *ranges[0]]


def new_york_sketches(window):
    """The library's sketch of each airport in each local day or month, by its first day."""
    weights = defaultdict(dict)
    for time, origin, _, _, tailnum, seats in flights.rows():
        if tailnum and seats:
            day = datetime.fromisoformat(time).astimezone(NEW_YORK).date()
            weights[day.replace(day=1) if window == "1mo" else day, origin][tailnum] = int(seats)
    sketches = defaultdict(Sketch)
    for place, held in weights.items():
        sketches[place].update(held)
    return sketches


@pytest.mark.parametrize("window", ["1d", "1mo"])
def test_new_york_days_and_months_are_the_librarys_byte_for_byte(year, flights_csv, window):
    expected = new_york_sketches(window)
    assert len(expected) == 3 * {"1d": 365, "1mo": 12}[window]
    local = {"window": window, "window_timezone": str(NEW_YORK)}
    counted = Loader(flights.FIELDS | local).load([str(flights_csv)])
    assert expected == {
        (to_datetime(pane.start_ms).astimezone(NEW_YORK).date(), key): sketch
        for pane, held in counted.panes.sketches.items()
        for key, sketch in held.items()
    }

    name = f"{year.topic}-{window}"
    settings = flights.FIELDS | local | {"name": name}
    with (
        start_worker(year.broker, year.topic, **settings) as first,
        start_worker(year.broker, year.topic, **settings) as second,
    ):
        wait_until(lambda: year.owned(first) and year.owned(second), "both to have partitions")
        first.wait_for_events(name, flights.ROWS)
        for (day, airport), sketch in expected.items():
            after = day + timedelta(1) if window == "1d" else (day + timedelta(31)).replace(day=1)
            reply = second.answer(f"/v1/streams/{name}/sketch", key=airport, start=day, end=after)
            assert (reply.body, reply.headers["Gmstream-Widened"]) == (sketch.to_bytes(), "false")
