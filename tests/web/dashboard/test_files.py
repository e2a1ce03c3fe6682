"""Ranges, figures, comparisons and downloads on `gmstream serve`, against plain Python."""

import csv
import random
import re
from datetime import datetime, timedelta
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect

from tests.web.dashboard.page_parts import (
    cells,
    choose,
    covered,
    download,
    figure,
    listed,
    settle,
    total,
)
from tests.workers import GMSTREAM, Process, flags

ORDERS = Path(__file__).parents[3] / "examples/orders.csv"
FORMULA = '=HYPERLINK("http://example.com","x")'
LONG = "https://shop.example.com/catalogue/garden/furniture/"
SHOPS = ["JFK", "LGA", FORMULA, "gate 12:30\\B", "東京都渋谷区の店舗", "it's"]
SHOPS += [LONG + name for name in ("chairs", "tables", "lamps", "pots", "sheds", "tools")]
MEASURES = [
    "sum_distinct(user, 1) as users",
    "sum(price) as revenue",
    "count(*) as orders",
    "count(distinct visit) as visits",
    "revenue / orders as basket",
]
JULY = "from=2024-07-01&to=2024-07-31"


def make_rows():
    """From June to August. `users` stays exact, and `visits` is an estimate."""
    draw = random.Random(0)
    for visit in range(9000):
        time = datetime(2024, 6, 1) + timedelta(seconds=visit * 92 * 86_400 // 9000)
        (shop,) = draw.choices(SHOPS, [30, 20, *range(12, 2, -1)])
        user = draw.randrange(400) + 150 * time.month
        price = f"{draw.randrange(1, 4000) / 100:.2f}"
        row = {"shop": shop, "till": draw.choice("ab"), "user": user, "visit": visit}
        yield {"time": f"{time.isoformat()}Z", **row, "price": price}


ROWS = list(make_rows())


def rows_in(prefix="2024", **values):
    return [r for r in ROWS if r["time"].startswith(prefix) and values.items() <= r.items()]


def users_in(prefix, **values):
    return {row["user"] for row in rows_in(prefix, **values)}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "sales.csv"
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, ROWS[0])
        writer.writeheader()
        writer.writerows(ROWS)
    settings = {"key": ["shop", "till"], "measure": MEASURES, "top": "users=5", "window": "1h"}
    with Process([*GMSTREAM, "serve", path, *flags(port=0, unit="revenue=EUR", **settings)]) as it:
        yield it


@pytest.fixture
def url(server):
    return server.url


def serve_orders(port, **settings):
    fields = flags(key="shop", id="order", port=port, **settings)
    return Process([*GMSTREAM, "serve", ORDERS, *fields])


def test_the_example_is_shown_whole_to_the_cent_and_anew_after_a_restart(page):
    with serve_orders(0, weight="price", unit="EUR") as first:
        page.goto(f"{first.url}#key=berlin")
        expect(page.locator("#totals dd")).to_have_text(["€1,317.50", "exact"])
        expect(page.locator("#keys .row")).to_have_text(
            ["All keys", "berlin€1,317.50", "paris€325.65"]
        )
        page.goto(first.url)
        expect(total(page)).to_have_text("€1,624.65")
        settle(page)
        assert sum(float(row["value"]) for row in download(page, "series")) == pytest.approx(
            1624.65
        )
        choose(page, "1h")
        expect(covered(page)).to_have_text("5 Mar 2024, 14:48 to 15:48")
        choose(page, "All")
        expect(total(page)).to_have_text("€1,624.65")
        port = urlsplit(first.url).port
    page.evaluate("""() => new MutationObserver(() => (window.seen ??= new Set()).add(
        document.querySelector("#totals .body").innerText
    )).observe(document.body, { subtree: true, childList: true, characterData: true })""")
    with serve_orders(port, weight=1):
        expect(figure(page, "Distinct order")).to_have_text("5")
        expect(page.locator("#keys .row")).to_have_text(["All keys", "paris4", "berlin2"])
    assert not [
        text for text in page.evaluate("[...seen]") if re.search(r"^Distinct.*1,62", text, re.S)
    ]


def test_a_date_includes_its_whole_day(page, url):
    orders = f"{len(rows_in('2024-07')):,}"
    page.goto(f"{url}#{JULY}")
    expect(figure(page, "orders")).to_have_text(orders)
    page.goto(f"{url}#range=7d")
    settle(page)
    page.get_by_text("Custom").click()
    form = page.locator("#custom")
    form.get_by_label("From date").fill("2024-07-01")
    form.get_by_label("To date").fill("2024-07-31")
    form.get_by_role("button", name="Apply").click()
    expect(covered(page)).to_have_text("Jul 2024")
    expect(figure(page, "orders")).to_have_text(orders)
    page.get_by_text("Custom").click()
    expect(form.get_by_label("To date")).to_have_value("2024-07-31")
    form.get_by_label("From date").fill("2024-07-02")
    form.get_by_role("button", name="Apply").click()
    expect(covered(page)).to_have_text("2 Jul 2024 to 31 Jul 2024")


def test_time_past_the_data_is_not_shown_as_0(page, url):
    page.goto(f"{url}#from=2024-05-01&to=2024-12-31")
    expect(page.locator("#series .note")).to_contain_text("cover 1 Jun 2024 to 31 Aug 2024, since")
    assert all(float(row["value"]) for row in download(page, "series"))
    page.goto(f"{url}#from=2025-01-01&to=2025-01-31")
    expect(page.locator("#coverage")).to_contain_text("It has 1 Jun 2024 to 31 Aug 2024.")
    expect(page.locator("#totals, #series, #keys").filter(visible=True)).to_have_count(0)
    page.get_by_role("link", name="Show all of it").click()
    expect(figure(page, "orders")).to_have_text("9,000")


def test_an_estimate_never_looks_exact(page, url):
    page.goto(f"{url}#by=shop&measure=visits")
    revenue = sum(float(row["price"]) for row in ROWS)
    expect(page.locator("#totals dd:first-of-type")).to_have_text(
        [
            str(len(users_in("2024"))),
            f"€{revenue:,.2f}",
            "9,000",
            re.compile(r"^≈[\d,]+$"),
            f"{revenue / 9000:.2f}",
        ]
    )
    expect(page.locator("#totals dd").last).to_have_text("exact before rounding")
    expect(page.locator("#keys .row").nth(1)).to_have_text(re.compile(r"^JFK≈[\d,]+$"))
    expect(page.locator("#keys .row", has_text="it's")).to_have_text(
        f"it's{len(rows_in(shop=SHOPS[5]))}"
    )
    expect(page.locator("#table tbody tr").first.locator("td").nth(3)).to_contain_text("≈")


def test_an_unknown_name_in_an_expression_gets_no_number(page, url):
    page.goto(f"{url}#by=shop&expression=JFK %26 LAG")
    expect(page.locator("#expression .problem")).to_contain_text("no key named “LAG”")
    expect(page.locator("#expression .result")).to_have_count(0)
    hour = next(r["time"][:13] for r in ROWS if not rows_in(r["time"][:13], shop="LGA"))
    page.goto(f"{url}#by=shop&expression=JFK %26 LGA&from={hour}:00&to={hour}:59")
    expect(page.locator("#expression .result")).to_have_text("0 exact")
    expect(page.locator("#expression .row").last).to_have_text("LGAnone in this range")


def test_search_finds_any_part_in_any_case_and_is_one_step_for_back(page, url):
    page.goto(url)
    page.locator("#keys").get_by_text("JFK:a").click()
    expect(total(page, "JFK:a")).to_be_visible()
    for text, found in [("ga", 16), ("E 12:30\\b", 2), ("12:30\\B:a", 1), ("渋谷", 2), (".*", 0)]:
        page.get_by_label("Search keys").fill(text)
        expect(page.locator("#keys header p")).to_have_text(f"{found} found")
        expect(page.locator("#table tbody tr")).to_have_count(min(found, 10))
    page.go_back()
    expect(page.locator("#keys header p")).to_have_text("24 keys")
    expect(total(page, "JFK:a")).to_be_visible()


def test_the_table_sorts_by_any_measure_either_way(page, url):
    orders = sorted(len(rows_in(shop=shop)) for shop in SHOPS)
    column = page.locator("#table tbody td:nth-child(4)")
    page.goto(f"{url}#by=shop")
    page.locator("#table").get_by_role("link", name="orders").click()
    expect(column).to_have_text([f"{n:,}" for n in orders[::-1][:10]])
    page.get_by_label("Next page of rows").click()
    expect(column).to_have_text([f"{n:,}" for n in orders[::-1][10:]])
    page.locator("#table").get_by_role("link", name="orders").click()
    expect(column).to_have_text([f"{n:,}" for n in orders[:10]])
    assert [int(row["orders"]) for row in download(page, "table")] == orders

    page.goto(f"{url}#search=gate")
    page.locator("#table").get_by_role("link", name="b", exact=True).click()
    expect(figure(page, "orders")).to_have_text(str(len(rows_in(shop=SHOPS[3], till="b"))))


def test_a_range_is_compared_with_the_one_before_or_any_other(page, url):
    def expect_parts(own, other):
        parts = own & other, own - other, other - own
        expect(page.locator("#compare dd:first-of-type")).to_have_text(
            [str(len(it)) for it in parts]
        )

    june, july, august = (users_in(f"2024-0{month}", shop="JFK") for month in (6, 7, 8))
    page.goto(f"{url}#by=shop&key=JFK&{JULY}")
    page.get_by_role("link", name="The range before").click()
    expect(page.locator("#compare thead small")).to_have_text(["Jul 2024", "Jun 2024", ""])
    expect_parts(july, june)
    own, other = (len(rows_in(month, shop="JFK")) for month in ("2024-07", "2024-06"))
    change = f"{own - other:+} ({own / other - 1:+.1%})".replace("-", "\N{MINUS SIGN}")
    assert cells(page, "compare")[2] == ["orders", *(f"{it}\nexact" for it in (own, other, change))]

    page.get_by_text("Another range").click()
    page.locator("#other").get_by_label("From date").fill("2024-08-01")
    page.locator("#other").get_by_label("To date").fill("2024-08-31")
    page.keyboard.press("Enter")
    expect_parts(july, august)

    page.goto(f"{url}#{JULY}&compare=before&measure=visits")
    expect(page.locator("#compare .new dd").nth(1)).to_have_text(re.compile(r"[\d,]+ to [\d,]+"))
    page.goto(f"{url}#{JULY}&compare=2024-05-15/2024-07-02")
    expect(page.locator("#compare .incomplete")).to_have_text(
        re.compile("holds only part of the other range.*The ranges overlap")
    )
    page.goto(f"{url}#compare=before")
    expect(page.locator("#compare .hint")).to_contain_text("holds nothing for the other range")


def test_a_step_is_chosen_for_the_charts_and_the_cohorts(page, url):
    june, july, august = (users_in(f"2024-0{month}") for month in (6, 7, 8))
    page.goto(url)
    expect(page.locator("#cohorts header")).to_contain_text("per week")
    page.get_by_label("Step").select_option("1mo")
    expect(page.locator("#series .readout")).to_have_text(f"{len(august)} exactAug 2024")
    expect(page.locator("#cohorts header")).to_contain_text("per month")
    shares = [f"{len(june & later) / len(june):.1%}" for later in (july, august)]
    assert cells(page, "cohorts")[0] == ["Jun 2024", str(len(june)), *shares]


def test_every_panel_downloads_its_numbers_and_text_stays_text(page, url):
    page.goto(f"{url}#by=shop&key=JFK&{JULY}&step=1d&compare=before&expression=JFK-LGA")
    settle(page)
    own, other = (users_in("2024-07", shop=shop) for shop in ("JFK", "LGA"))
    panels = [it.get_attribute("data-panel") for it in page.locator("[value=csv]").all()]
    files = {panel: download(page, panel) for panel in panels}
    shown = {it.get_attribute("id") for it in page.locator("#board section:visible").all()}
    assert shown - files.keys() == {"dimensions", "facts", "rejections"}

    safe = {f"'{shop}" if shop == FORMULA else shop for shop in SHOPS}
    for panel, column in {"keys": "shop", "table": "shop", "heat": "a"}.items():
        assert {row[column] for row in files[panel]} == safe
    assert {row["key"] for row in files["similar"]} == safe - {"JFK"}
    daily = [len(users_in(f"2024-07-{day:02}", shop="JFK")) for day in range(1, 32)]
    assert [float(row["value"]) for row in files["series"]] == daily
    assert len(files["drift"]) == 31
    assert float(files["cohorts"][0]["value"]) == daily[0]
    assert len({int(row["id"]) for row in files["ids"]} & own) == 5
    assert float(files["expression"][0]["value"]) == len(own - other)
    assert (files["totals"][0]["measure"], float(files["totals"][0]["value"])) == (
        "users",
        len(own),
    )


def test_the_heat_maps_headings_are_upright_and_unlike(page, url):
    page.goto(f"{url}#by=shop")
    names = page.locator("#heat tbody .key")
    expect(names).to_have_count(len(SHOPS))
    assert len(set(names.all_inner_texts())) == len(SHOPS)
    expect(page.locator("#heat thead th")).to_have_text([str(n + 1) for n in range(len(SHOPS))])
    assert names.evaluate_all(
        """(names) => names.every((name) => name.scrollWidth <= name.clientWidth
            && name.scrollHeight <= name.clientHeight
            && getComputedStyle(name).writingMode === "horizontal-tb")"""
    )


def test_on_a_phone_targets_are_large_and_lead_to_their_result(page, url):
    page.set_viewport_size({"width": 360, "height": 640})
    page.goto(f"{url}#filter=till=a&compare=before&{JULY}")
    settle(page)
    small = page.locator("a[href], button, select, input, summary").evaluate_all(
        """(targets) => targets
            .filter((it) => it.checkVisibility() && getComputedStyle(it).display !== "inline")
            .filter((it) => Math.min(it.offsetWidth, it.offsetHeight) < 44)
            .map((it) => it.outerHTML)"""
    )
    assert small == []
    expect(page.locator("#totals")).to_have_css("flex-basis", "auto")  # which would be its height
    expect(page.locator("html")).to_have_js_property("scrollWidth", 360)

    listed(page).last.click()
    expect(page.locator("#series header")).to_contain_text("shop.example.com")
    expect(page.locator("#series svg")).to_be_in_viewport(ratio=1)

    # A finger covers dozens of the 744 windows.
    def chosen_hour():
        return datetime.fromisoformat(
            page.evaluate("new URLSearchParams(location.hash).get('window')")
        )

    page.locator("#series svg").click()
    tapped = chosen_hour()
    expect(page.locator("#series .chosen line")).to_be_attached()
    page.get_by_label("Choose the window after").click()
    assert chosen_hour() - tapped == timedelta(hours=1)
    for windows in (125, 21):
        page.get_by_label("Zoom in").click()
        expect(page.get_by_label(f"Chart of {windows} windows")).to_have_count(2)
    assert chosen_hour() - tapped == timedelta(hours=1)
