"""The code in the README, the docs and examples/ works as it is written, but for addresses."""

import ast
import asyncio
import doctest
import re
import shlex
import subprocess
import sys
import tomllib

import pytest
from click.testing import CliRunner

from gmstream.cli import main
from gmstream.settings.stream import Settings
from tests import flights
from tests.pages import PAGES, ROOT, code_blocks
from tests.settings import reference
from tests.workers import GMSTREAM, Process, start_worker


def blocks(language, but=()):
    """Those that are not saved as files, which tests/test_walkthroughs.py runs."""
    return [
        pytest.param(block.code, id=f"{page.stem}-{number}")
        for page in PAGES
        if page.stem not in but
        for number, block in enumerate(code_blocks(page))
        if re.fullmatch(language, block.language) and not block.file_name
    ]


def run_block(code):
    """A block may await at its top level, as in a notebook."""
    compiled = compile(code, "manual", "exec", flags=ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)
    if coroutine := eval(compiled, {"__name__": "manual"}):
        asyncio.run(coroutine)


def gmstream(*arguments):
    return subprocess.check_output([*GMSTREAM, *arguments], cwd=ROOT, text=True)


@pytest.fixture(scope="module")
def localise(broker, tmp_path_factory):
    """Gives text the addresses of a broker and a worker that have what the manual speaks of."""
    some = tmp_path_factory.mktemp("manual") / "flights.csv"
    some.write_text("time,origin,tailnum,seats\n2013-07-04,JFK,N1,100\n2013-06-04,EWR,N1,100\n")
    for file, topic in ((some, "flights"), (some, "edges"), ("examples/orders.csv", "orders")):
        gmstream("send", file, "--broker", broker, "--topic", topic)
    with start_worker(broker, "flights", window="1d", top=3, **flights.FIELDS) as worker:
        worker.wait_for_events("flights", 2)
        yield lambda text: text.replace("localhost:9092", broker).replace(
            "http://localhost:6066", worker.url
        )


# tests/worker/test_security.py and tests/managed run that page's code, on secured brokers.
@pytest.mark.parametrize("code", blocks("python", but=("security", "faust")))
def test_python(localise, code):
    run_block(localise(code))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```pycon" in page.read_text()], ids=lambda page: page.stem
)
def test_python_sessions_print_what_they_show(page):
    failed, attempted = doctest.testfile(str(page), module_relative=False, encoding="utf-8")
    assert attempted > 0
    assert failed == 0


def test_the_faust_page_as_one_program(capsys):
    page = code_blocks(ROOT / "docs/faust.md")
    code = "\n".join(block.code for block in page if block.language == "python")
    ask_its_page = """
async with paid.test_context():
    await paid.add(Order("paris", "c1", 5))
    await paid.add(Order("lyon", "c1", 3))
    print((await shared(app, app.web).get(None)).text)
"""
    run_block(code + ask_its_page)
    assert capsys.readouterr().out.splitlines()[-2:] == ["rush paris firing", '{"value":3.0}']


@pytest.mark.parametrize("code", blocks("toml"))
def test_toml(code):
    streams = tomllib.loads(code)["streams"]
    assert [Settings.parse(name, options).name for name, options in streams.items()] == list(
        streams
    )


@pytest.mark.parametrize("code", blocks("sh"))
def test_commands_have_the_flags_that_they_are_shown_with(code):
    for line in re.findall(r"(?:^|\| )gmstream (.*)", code.replace("\\\n", " "), re.M):
        name, *words = shlex.split(line, comments=True)
        known = {flag for parameter in main.commands[name].params for flag in parameter.opts}
        assert {word for word in words if word.startswith("--")} <= known


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda page: page.stem)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
            generated = re.findall(r"^::: (.*)", linked.read_text(), re.M)
            assert anchor in generated + [
                re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings
            ]


def test_the_tables_of_routes_are_those_of_the_code():
    page = reference.QUERIES_PAGE.read_text(encoding="utf-8")
    assert page == reference.updated_page(reference.QUERIES_PAGE), "run tests.settings.reference"
    assert "\n| `GET …/table` | " in page
    assert "\n| `every` | " in page


@pytest.mark.parametrize(
    ("words", "completed"),
    [
        ("prev", "plain,preview"),
        ("worker --window-t", "plain,--window-timezone"),
        ("count --output j", "plain,json"),
        ("worker --state-dir /var/l", "dir,/var/l"),
    ],
)
def test_shell_completion(words, completed):
    variable = re.search(r"(\w+)=bash_source", (ROOT / "docs/queries.md").read_text())[1]
    asked = {"COMP_WORDS": f"gmstream {words}", "COMP_CWORD": str(len(words.split()))}
    result = CliRunner().invoke(main, env=asked | {variable: "bash_complete"})
    assert result.stdout == f"{completed}\n"


def test_the_library_example():
    printed = subprocess.check_output([sys.executable, ROOT / "examples/library.py"], text=True)
    found = re.findall(r"\((\S+) to (\S+)\), in truth (\S+)", printed)
    assert [float(low) < float(truth) < float(high) for low, high, truth in found] == [True] * 3


def test_the_toml_example(localise, tmp_path):
    config = tmp_path / "gmstream.toml"
    config.write_text(localise((ROOT / "examples/gmstream.toml").read_text()))
    with Process([*GMSTREAM, "worker", "--config", config, "--port", "0"]) as worker:
        worker.wait_for_events("revenue", 8)
        assert "18.5" in gmstream("query", "paris & berlin", "--url", worker.url)
        worker.wait_for_log('alert "big-day" for key "berlin": firing')


@pytest.mark.parametrize("index", ["README.md", "mkdocs.yml"])
def test_every_page_is_listed(index):
    listed = set(re.findall(r"docs/[\w/-]+\.md", (ROOT / index).read_text()))
    assert listed == {str(page.relative_to(ROOT)) for page in ROOT.glob("docs/**/*.md")}
