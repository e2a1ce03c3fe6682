"""Finding the parts of the dashboard in a tab, and watching its calls."""

import csv

from playwright.sync_api import expect

# Notes each call as it is made, and holds its reply back while `window.hold` is a promise.
WATCH_CALLS = """
    window.calls = [];
    const realFetch = fetch;
    window.fetch = async (url, options) => {
        calls.push(url.pathname.split("/").pop());
        await window.hold;
        return realFetch(url, options);
    };
"""


def figure(page, name):
    return (
        page.locator("#summary .figures > div", has=page.get_by_text(name, exact=True))
        .locator("dd")
        .first
    )


def total(page, key=None):
    """The chosen measure's. With a `key`, only once it is that key's."""
    named = "" if key is None else f":has(h2 .key:text-is('{key}'))"
    chosen = "div:is(:only-child, :has([aria-current]))"
    return page.locator(f"#totals{named} .figures > {chosen} dd").first


def listed(page):
    return page.locator("#keys .row .key")


def settle(page):
    """Wait until every panel shows what the view asks for."""
    expect(page.locator("#summary")).to_be_visible()
    expect(page.locator("[aria-busy=true]:visible, .loading:visible")).to_have_count(0)


def choose(page, preset):
    page.get_by_role("link", name=preset, exact=True).click()


def covered(page):
    return page.locator("#totals header p")


def download(page, panel):
    """The rows of a panel's CSV file. Chromium drops downloads beyond ten a second."""
    with page.expect_download() as started:
        page.locator(f"#{panel}").get_by_role("button", name="CSV").click(delay=110)
    with started.value.path().open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def cells(page, panel):
    """The text of a panel's table, row by row."""
    rows = page.locator(f"#{panel} tbody tr").all()
    return [row.locator("th, td").all_inner_texts() for row in rows]
