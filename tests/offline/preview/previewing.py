"""Runs `gmstream preview`, and reads its tables back."""

import re

from tests.cli.runner import run


class Shown:
    def __init__(self, text):
        self.text = text
        tables = [
            [re.split(r" {2,}", line) for line in paragraph.splitlines()]
            for paragraph in text.split("\n\n")
        ]
        self.fields = {
            name: tuple(cells)
            for rows in tables
            if rows[0][0] == "field"
            for name, *cells in rows[1:]
        }
        self.outcomes = [row for rows in tables if rows[0][1:2] == ["outcome"] for row in rows[1:]]
        self.passing = [row for rows in tables if "These do" in rows[0][0] for row in rows[2:]]
        self.tally = text.splitlines()[-1]


def preview(*arguments, **options):
    return Shown(run("preview", *arguments, **options).stdout)
