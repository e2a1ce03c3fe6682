"""`python -m tests.settings.reference` writes the manual's tables of settings and of routes.

Each table follows a comment that names it: `<!-- routes -->`, `<!-- parameters -->`, or groups of
the schema, as in `<!-- schema: WorkerOptions -->`.
"""

import re

from gmstream.query.queries import PARAMETERS, QUERIES
from gmstream.settings import schema
from gmstream.settings.setting import settings_of
from gmstream.web import openapi
from tests.pages import ROOT

PAGE, QUERIES_PAGE = ROOT / "docs/configuration.md", ROOT / "docs/queries.md"
TABLE = re.compile(r"^(<!-- (\w+):?(.*) -->)\n\n(?:(?:\|.*\n)+\n)?", re.M)
COMMON = ("start", "end", "filter", "by", "measure", "confidence")


def settings(*groups):
    yield "setting", "default", "meaning"
    for name, setting in settings_of(*(getattr(schema, group) for group in groups)).items():
        choices = ", ".join(f"`{choice}`" for choice in setting.choices)
        sentences = [
            setting.help,
            choices and f"One of {choices}.",
            setting.more,
            "[Fixed](#changing-settings)." * setting.fixed,
            "It has no flag." * (not setting.has_flag),
        ]
        default = setting.shown_default or ("`false`" if setting.default is False else "none")
        yield f"`{name}`", default, " ".join(filter(None, sentences))


def routes():
    yield "route", "answer", "parameters"
    for path, methods in openapi.document()["paths"].items():
        for method, operation in methods.items():
            names = [it["name"] for it in operation.get("parameters", ()) if it["in"] == "query"]
            if set(COMMON) <= set(names):
                shown = ["common", *(f"`{name}`" for name in names if name not in COMMON)]
            else:
                shown = [f"`{name}`" for name in names]
            route = f"`{method.upper()} {path.replace('/v1/streams/{name}', '…')}`"
            yield route, operation["summary"], ", ".join(shown)


def parameters():
    public = {name for it in QUERIES.values() for name in (*it.arguments.names, *it.keywords)}
    yield "parameter", "meaning"
    yield from ((f"`{name}`", it.help) for name, it in PARAMETERS.items() if name in public)


def table(match):
    rows_of = {"schema": settings, "routes": routes, "parameters": parameters}[match[2]]
    header, *rows = rows_of(*match[3].split())
    lines = [f"| {' | '.join(row)} |" for row in (header, *rows)]
    return "\n".join([match[1], "", lines[0], "|---" * len(header) + "|", *lines[1:], "", ""])


def updated_page(page=PAGE):
    return TABLE.sub(table, page.read_text(encoding="utf-8"))


if __name__ == "__main__":
    for page in PAGE, QUERIES_PAGE:
        page.write_text(updated_page(page), encoding="utf-8")
