"""The dashboard's numbers have the stream's field names and unit."""

from playwright.sync_api import expect

from tests.web.dashboard.page_parts import settle, total
from tests.web.scenes import MARKUP, Scene
from tests.workers import GMSTREAM, Process

NOTATIONS = [
    (None, [96.7e9, 9.1e9, 3e8], ["96.7 billion", "9.1 billion", "0.3 billion"]),
    (None, [1_234_567, 200.4, 0], ["1,234,567", "200", "0"]),
    (None, [4e9, 1063], ["4,000,000,000", "1,063"]),
    (None, [0.1, 0.1 * 3], ["0.1", "0.3"]),
    (None, [0.5, 0.033], ["0.500", "0.033"]),
    (None, [1e40, 3], ["1.00e40", "3.00e0"]),
    ("bytes", [96.7e9, 950e6], ["96.70 GB", "0.95 GB"]),
    ("bytes", [96.7e9, 12e6, 5], ["96,700.00 MB", "12.00 MB", "<0.01 MB"]),
    ("bytes", [0], ["0 B"]),
    ("EUR", [19.99], ["€19.99"]),
    ("USD", [123.4, 5], ["$123.40", "$5.00"]),
    ("£", [96.7e9], ["£96.7 billion"]),
    ("seats", [30_818], ["30,818"]),
]


def test_a_column_has_one_notation(page, serve):
    page.goto(serve(Scene().stream))
    written = page.evaluate(
        """async (cases) => {
            const { notation } = await import("/gmstream/notation.js");
            return cases.map(([unit, values]) => values.map(notation(values, unit)));
        }""",
        NOTATIONS,
    )
    assert written == [expected for *_, expected in NOTATIONS]


def test_a_file_is_shown_by_its_field_names_and_unit(page, tmp_path):
    path = tmp_path / "cdn.csv"
    path.write_text("time,edge,path,size\n2024-05-06,cdg,/a,96e9\n2024-05-06,fra,/b,7e8\n")
    fields = ["--key=edge", "--id=path", "--weight=size", "--unit=bytes"]
    with Process([*GMSTREAM, "serve", path, *fields, "--port=0"]) as server:
        page.goto(server.url)
        expect(total(page)).to_have_text("96.7 GB")
        expect(page.locator("#summary dt").first).to_have_text("Size of distinct path")
        expect(page.locator("#series h2")).to_have_text("Size of distinct path")
        expect(page.locator("#series .axes")).to_contain_text("100 GB")
        expect(page.locator("#keys h2")).to_have_text("By edge")
        expect(page.locator("#keys .row")).to_have_text(["All keys", "cdg96.0 GB", "fra0.7 GB"])


def test_a_word_is_a_unit_of_weights_and_not_of_similarities(page, serve):
    rules = [
        {"name": "many", "key": "a", "above": 1},
        {"name": "apart", "key": "a", "to": "b", "similarity_below": 0.5},
    ]
    scene = Scene(id="user", weight=1, unit=MARKUP, alerts=rules)
    for minute in range(2):
        scene.add(minute, {"a": [1, 2], "b": [3]})
    scene.reach(2)
    page.goto(serve(scene.stream))
    settle(page)
    expect(page.locator("#series h2")).to_have_text("Distinct user")
    expect(total(page)).to_have_text(f"6 {MARKUP}")
    expect(page.locator("#alerts li p")).to_have_text(
        [f"4 {MARKUP}, above the threshold of 1", "0, below the threshold of 0.5"]
    )
    expect(page.locator("main img")).to_have_count(0)
