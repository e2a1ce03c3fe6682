"""`python -m tests.settings.reference` writes the tables of docs/configuration.md from the schema.

Each table follows a comment that names its groups, such as `<!-- schema: WorkerOptions -->`.
"""

import re

from gmstream.settings import schema
from gmstream.settings.setting import settings_of
from tests.pages import ROOT

PAGE = ROOT / "docs/configuration.md"
TABLE = re.compile(r"^(<!-- schema: (.*) -->)\n\n(?:\|.*\n)*", re.M)


def row(name, setting):
    choices = ", ".join(f"`{choice}`" for choice in setting.choices)
    sentences = [
        setting.help,
        choices and f"One of {choices}.",
        setting.more,
        "[Fixed](#changing-settings)." * setting.fixed,
        "It has no flag." * (not setting.has_flag),
    ]
    default = setting.shown_default or ("`false`" if setting.default is False else "none")
    return f"| `{name}` | {default} | {' '.join(filter(None, sentences))} |\n"


def table(match):
    settings = settings_of(*(getattr(schema, group) for group in match[2].split()))
    rows = "".join(row(name, setting) for name, setting in settings.items())
    return f"{match[1]}\n\n| setting | default | meaning |\n|---|---|---|\n{rows}"


def updated_page():
    return TABLE.sub(table, PAGE.read_text(encoding="utf-8"))


if __name__ == "__main__":
    PAGE.write_text(updated_page(), encoding="utf-8")
