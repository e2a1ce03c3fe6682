"""The statement that a panel shows gives the numbers of its CSV file, on real workers."""

import random
from urllib.parse import urlencode

import pytest
from playwright.sync_api import expect

from gmstream.pipeline.times.reader import parse_time
from tests.cluster import Cluster
from tests.web.dashboard.page_parts import download, settle

END = parse_time("2024-04-03T15:00:00Z")  # three days after the clocks changed in Paris
SHOPS = ["paris", "it's", "a\\b:c", "%_", "東京", "", "2024-01-01", "007", "' or 1=1 -- "]
MEASURES = {
    "users": "count(distinct user)",
    "order": "count(*)",
    "Net": "sum(amount)",
    "each": "Net / users",
}


def make_events():
    draw = random.Random(0)
    for time in range(END - 100 * 86_400_000, END, 1_500_000):
        key = {"shop": draw.choice(SHOPS), "group by": draw.choice("ab")}
        yield key | {"time": time, "user": draw.randrange(2000), "amount": draw.randrange(-5, 50)}


@pytest.fixture(scope="module")
def worker(broker):
    settings = {"key": ["shop", "group by"], "k": 256, "window_timezone": "Europe/Paris"}
    settings |= {"window": "15m", "retention": "2d", "history": ["1h:10d", "1d:1y"]}
    measures = [f"{definition} as {name}" for name, definition in MEASURES.items()]
    with Cluster(broker, partitions=2, measure=measures, sql_port=0, **settings) as cluster:
        sent = cluster.send(make_events())
        worker = cluster.start()
        worker.wait_for_events(cluster.topic, len(sent))
        yield worker


def show(page, worker, **view):
    page.goto(f"{worker.url}#{urlencode(view, doseq=True)}")
    page.wait_for_function("() => new Promise(requestAnimationFrame)")
    settle(page)


def run_statement(page, worker, panel):
    page.locator(f"#{panel}").get_by_role("button", name="SQL").click()
    statement = page.get_by_label("Statement").input_value()
    page.keyboard.press("Escape")
    reply = worker.get("/v1/sql", body={"sql": statement})
    assert reply.status == 200, f"{statement}\n{reply.body}"
    return reply.json["rows"]


def numbers(cells):
    return pytest.approx([None if cell == "" else float(cell) for cell in cells], rel=1e-12)


@pytest.mark.parametrize(
    "view",
    [
        {"range": "30d"},
        {"range": "7d", "by": "shop", "key": "", "sort": "Net:asc", "measure": "order"},
        {"from": "2024-02-01", "to": "2024-02-29", "key": "a\\\\b\\:c:a", "search": "C:A"},
        {"range": "30d", "filter": [f"shop={it}" for it in SHOPS[1:]], "search": "%"},
        {"range": "30d", "by": ["group by", "shop"], "key": "b:007", "measure": "each"},
    ],
)
def test_totals_tables_and_comparisons(page, worker, view):
    show(page, worker, compare="before", **view)
    expect(page.locator("#compare table")).to_be_visible()
    (totals,) = run_statement(page, worker, "totals")
    assert list(totals.values()) == numbers(row["value"] for row in download(page, "totals"))
    assert totals["order"] > 0

    compared = download(page, "compare")
    rows = run_statement(page, worker, "compare")
    assert sorted(row["part"] for row in rows) == ["other", "range"]
    for row in rows:
        own = [it["value"] for it in compared if it["part"] == row["part"]]
        assert [row[name] for name in MEASURES] == numbers(own)

    for panel in ("keys", "table"):
        rows, file = run_statement(page, worker, panel), download(page, panel)
        assert rows
        for name in rows[0]:
            column, cells = [row[name] for row in rows], [row[name] for row in file]
            if name in MEASURES:
                assert column == numbers(cells)
            else:  # a CSV file puts an apostrophe before one that is there
                assert column == [cell.replace("''", "'") for cell in cells]


@pytest.mark.parametrize("browser_zone", ["Asia/Kathmandu"])
def test_charts_in_every_step_and_zone(page, worker):
    views = [
        ("1d", None, "stream"),
        ("1d", "1h", "browser"),
        ("1d", "6h", "browser"),
        ("7d", "1h", "stream"),
        ("7d", "3h", "stream"),
        ("7d", "3h", "utc"),
        ("90d", "1d", "utc"),
        ("90d", "7d", "stream"),
        ("all", "1mo", "stream"),
    ]
    for length, step, zone in views:
        show(
            page,
            worker,
            range=length,
            zone=zone,
            by="group by",
            key="a",
            **{"step": step} if step else {},
        )
        expect(page.get_by_label("Step")).to_have_value(step or "")
        charted = [row["value"] for row in download(page, "series") if float(row["value"])]
        assert len(charted) > 2
        assert [row["users"] for row in run_statement(page, worker, "series")] == numbers(charted)


def test_no_statement_is_shown_where_none_gives_the_numbers(page, worker):
    show(
        page, worker, by="shop", key="paris", expression="paris - 007", compare="before", range="7d"
    )
    offers = [it.get_attribute("data-panel") for it in page.locator("[value=sql]").all()]
    assert offers == ["totals", "keys", "series", "compare", "table"]
