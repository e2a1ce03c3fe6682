"""Runs commands in this process, for tests of what they print."""

import json

from click.testing import CliRunner

from gmstream.cli import main

FLIGHTS = ("--key=origin", "--id=tailnum", "--weight=seats")


def run(*arguments, stdin=None, status=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), stdin, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def count(*arguments, stdin=None):
    lines = run("count", *arguments, "--output=json", stdin=stdin).stdout.split("\n")
    return list(map(json.loads, lines[:-1]))


def measures(*definitions):
    return [f"--measure={each}" for each in definitions]


def error(*arguments, stdin=None, status=1):
    """The message of a command that must fail, and print no result."""
    result = run(*arguments, stdin=stdin, status=status)
    assert not result.stdout
    return result.stderr


def write(path, text):
    path.write_bytes(text.encode() if isinstance(text, str) else text)
    return path
