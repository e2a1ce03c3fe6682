"""Reads an input of this folder as `count` does, and as a worker would.

`flags` is one text, as it is typed in a shell. Both ways give a value for each key or, with
--window, for each pair of a window's start and a key: `{("2024-05-06T10:00:00Z", ""): 10}`.
"""

import json
import re
import shlex
from pathlib import Path

import click

from gmstream.cli.options import setting_options
from gmstream.formats.decoder import MessageDecoder
from gmstream.offline.sending import read_messages
from gmstream.offline.summary import ALL_TIME, Summary
from gmstream.pipeline.pipeline import Pipeline
from gmstream.settings.schema import StreamOptions
from gmstream.settings.stream import Settings, parse_fields
from gmstream.windows import Panes, format_time
from tests.cli import runner
from tests.formats.decoding import message

CASES = Path(__file__).parent


def run(name, flags="", *, status=0):
    """What `count` prints, for a test of its notes and errors."""
    return runner.run("count", CASES / name, *shlex.split(flags), "--output=json", status=status)


def counted(name, flags=""):
    """The values of `count`, which must reject no row, and be exact but for any deletes."""
    result = run(name, f"{flags} --strict")
    rows = list(map(json.loads, result.stdout.splitlines()))
    deletes = re.findall(r"Skipped (\d+) of .*: a delete", result.stderr)
    left_out = {"deletes": int(deletes[0])} if deletes else {}
    for row in rows:
        assert (row["exact"], row["left_out"], row["low"]) == (not deletes, left_out, row["high"])
    return {_place(row["start"], row["key"]): row["value"] for row in rows}


def lines(name):
    """Each line as a message."""
    return (CASES / name).read_bytes().splitlines()


def sent(name, flags=""):
    """The messages that `send` makes of the rows."""
    groups = read_messages([CASES / name], fields=_parse(flags)[0])
    return [value for group in groups for value in group]


def decode(messages, flags=""):
    """The Batch of a worker's decoder."""
    return MessageDecoder(Pipeline(_parse(flags)[0])).decode(list(map(message, messages)))


def decoded(messages, flags=""):
    """The values of a worker, which must reject no event."""
    batch, window = decode(messages, flags), _parse(flags)[1]
    assert batch.rejections == []
    settings = Settings.parse("cases", {"window": window})
    panes = Panes(settings.window_spec if window else ALL_TIME, settings.k, settings.seed)
    panes.fold(batch.events)
    return {
        _place(window and format_time(each.start_ms), each.key): each.estimate.value
        for each in Summary(panes, {}).estimates()
    }


def _place(start, key):
    return (start, key) if start else key


def _parse(flags):
    @click.command()
    @setting_options(StreamOptions)
    def worker(**given):
        return parse_fields(given), given["window"]

    return worker.main(shlex.split(flags), standalone_mode=False)
