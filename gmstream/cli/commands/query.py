"""`gmstream query`: its flags, and which of them each mode accepts. cli/queries.py runs the modes.

A key may be any word, so the mode is chosen by a flag such as --series, and not by a subcommand.
Arguments are always parsed as expressions, so a mode that takes only keys can later take more.
"""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import click

from gmstream.cli.logs import note
from gmstream.cli.options import flag_name, token_option
from gmstream.cli.queries import PAGE_FLAGS, QueryRunner
from gmstream.cli.replies import Printer
from gmstream.errors import QueryError


@click.command(short_help="Ask a running worker.")
@click.argument("expressions", metavar="[EXPRESSION]...", nargs=-1)
@click.option("--series", is_flag=True, help="An estimate for each window, of a key or a union.")
@click.option("--drift", is_flag=True, help="How each window compares with the one before it.")
@click.option("--distinct", is_flag=True, help="The plain number of ids, and their mean weight.")
@click.option("--top", is_flag=True, help="List the heaviest ids of a key or a union, by name.")
@click.option("--similarity", is_flag=True, help="How alike two keys are, from 0 to 1.")
@click.option("--weighted-jaccard", is_flag=True, help="Two keys' intersection over their union.")
@click.option("--similarities", is_flag=True, help="How alike each of some keys is to each.")
@click.option("--similar", is_flag=True, help="List the other keys, the most like this one first.")
@click.option("--sketch", is_flag=True, help="Write the merged sketch of a key or a union.")
@click.option("--keys", is_flag=True, help="List the keys, the heaviest first.")
@click.option("--alerts", is_flag=True, help="List the alerts that are firing or resolved lately.")
@click.option("--rejections", is_flag=True, help="List the latest rejected events, with reasons.")
@click.option("--streams", is_flag=True, help="List the streams.")
@click.option(
    "--url", metavar="URL", default="http://127.0.0.1:6066", show_default=True, help="Any worker."
)
@token_option
@click.option("--stream", metavar="NAME", help="The stream to ask. [default: the only one]")
@click.option(
    "--start",
    metavar="TIME",
    help="ISO 8601, epoch, or a time before now such as -1h. [default: all that is retained]",
)
@click.option("--end", metavar="TIME", help="The end of the range, which is not included.")
@click.option(
    "--every",
    metavar="DURATION",
    help="Windows of this length, such as 1d or 1mo. Alone, it implies --series.",
)
@click.option("--timezone", metavar="ZONE", help="Windows by this zone's clock and calendar.")
@click.option(
    "--filter",
    metavar="DIMENSION=VALUE",
    multiple=True,
    help="Only the keys with this value. Repeat it for more values, or other dimensions.",
)
@click.option(
    "--by",
    metavar="DIMENSION",
    multiple=True,
    help="Merge every other dimension away. Repeat it to keep several. Alone, it implies --keys. "
    "With no key, --series, --drift and --distinct answer for each value.",
)
@click.option("--confidence", type=float, help="The level of the intervals. [default: 0.95]")
@click.option(
    "--operands",
    metavar="JSON",
    help='Give names their own stream, keys, range, filter and by: {"new": {"start": "-1h"}}.',
)
@click.option("--prefix", metavar="TEXT", help="In a list of keys: those that begin with this.")
@click.option("--limit", type=int, help="How many keys or ids to list. [default: 100 keys]")
@click.option("--offset", type=int, help="How many keys to skip.")
@click.option(
    "--output",
    type=click.Choice(["table", "json"]),
    help="json is JSON Lines, with the members of the HTTP reply. [default: table]",
)
def query(expressions: tuple[str, ...], url: str, token_file: Path | None, **flags: Any) -> None:
    """Ask a worker what the distinct ids of a set expression weigh.

    A name in EXPRESSION is a key. | is union, & intersection and - difference. Quote a key that
    has signs or spaces in it. No expression means all keys.

    \b
      gmstream query '(EWR & JFK) - LGA' --start 2013-07-01 --end 2013-08-01
      gmstream query '"edge-1" | "edge-2"' --series --start -1h
      gmstream query --every 1d --timezone Europe/Paris --start -7d
      gmstream query --top JFK --start -1h
      gmstream query --similarity EWR JFK
      gmstream query --similar JFK --limit 5
      gmstream query --keys --limit 10
      gmstream query --by country --filter customer=acme
      gmstream query --series --by country --limit 5
    """
    from gmstream.secrets import read_token
    from gmstream.web.endpoint import Endpoint

    chosen = [name for name in _MODES if name and flags.pop(name)]
    given = {name: value for name, value in flags.items() if value not in (None, ())}
    if "every" in given and not chosen:
        chosen = ["series"]
    if "by" in given and not (chosen or expressions):
        chosen = ["keys"]
    mode = _choose_mode(chosen, given, expressions)
    printer = Printer(given.pop("output", None) == "json", given.get("confidence", 0.95))
    runner = QueryRunner(Endpoint(url, read_token(token_file)), given, printer)
    # Check for lag before the query. Afterwards the worker may have caught up, hiding a low answer.
    caveats = runner.caveats() if "start" in mode.flags else []
    if "start" in mode.flags:
        printer.zone, printer.has_times = runner.zone(), runner.has_times()
    mode.run(runner, *expressions)
    for caveat in caveats:
        note(caveat)


class _Arity(NamedTuple):
    """How many arguments a mode takes, and how an error says so."""

    counts: range
    description: str


class _Mode(NamedTuple):
    run: Callable[..., None]
    arity: _Arity
    flags: tuple[str, ...]
    splits: bool = False
    """Whether, given --by and no key, it answers for each value. It then takes a page of those."""


_NO_ARGUMENT = _Arity(range(1), "no argument")
_EXPRESSION = _Arity(range(2), "one expression, in quotes")
_ONE_KEY = _Arity(range(1, 2), "one key")
_TWO_KEYS = _Arity(range(2, 3), "two keys")
_SOME_KEYS = _Arity(range(1, sys.maxsize), "one key or more")

_RANGE_FLAGS = ("stream", "start", "end", "filter", "by")
_ESTIMATE_FLAGS = (*_RANGE_FLAGS, "confidence", "output")
_SERIES_FLAGS = (*_ESTIMATE_FLAGS, "every", "timezone")
_RANKING_FLAGS = (*_ESTIMATE_FLAGS, *PAGE_FLAGS)
_MODES = {
    # By flag. The first is the default, which has none.
    "": _Mode(QueryRunner.weight, _EXPRESSION, (*_ESTIMATE_FLAGS, "operands")),
    "series": _Mode(QueryRunner.series, _EXPRESSION, _SERIES_FLAGS, splits=True),
    "drift": _Mode(QueryRunner.drift, _EXPRESSION, _SERIES_FLAGS, splits=True),
    "distinct": _Mode(QueryRunner.distinct, _EXPRESSION, _ESTIMATE_FLAGS, splits=True),
    "top": _Mode(QueryRunner.top, _EXPRESSION, (*_ESTIMATE_FLAGS, "limit")),
    **{
        route: _Mode(partial(QueryRunner.compare, route=route), _TWO_KEYS, _ESTIMATE_FLAGS)
        for route in ("similarity", "weighted_jaccard")
    },
    "similarities": _Mode(QueryRunner.similarities, _SOME_KEYS, _ESTIMATE_FLAGS),
    "similar": _Mode(QueryRunner.similar, _ONE_KEY, _RANKING_FLAGS),
    "sketch": _Mode(QueryRunner.sketch, _EXPRESSION, _RANGE_FLAGS),
    "keys": _Mode(QueryRunner.keys, _NO_ARGUMENT, _RANKING_FLAGS),
    "alerts": _Mode(QueryRunner.alerts, _NO_ARGUMENT, ("stream", "output")),
    "rejections": _Mode(QueryRunner.rejections, _NO_ARGUMENT, ("stream", "output")),
    "streams": _Mode(QueryRunner.streams, _NO_ARGUMENT, ("output",)),
}


def _choose_mode(chosen: list[str], given: dict[str, Any], expressions: tuple[str, ...]) -> _Mode:
    """The chosen mode. Raises if it would ignore one of the flags or arguments."""
    if len(chosen) > 1:
        raise QueryError(
            f"{' and '.join(map(flag_name, chosen[:2]))} are different questions: give one"
        )
    mode = _MODES[chosen[0] if chosen else ""]
    name = flag_name(chosen[0]) if chosen else "a query"
    if len(expressions) not in mode.arity.counts:
        takes = mode.arity.description
        raise QueryError(f"{name} takes {takes}, and was given {list(expressions)}")
    is_by_value = "by" in given and not expressions and mode.arity is _EXPRESSION
    if is_by_value and not mode.splits:
        raise QueryError(
            f"--by has no meaning for {name} of all keys: name a value, as in "
            f"{name} VALUE --by DIMENSION"
        )
    for flag in given:
        if flag not in mode.flags and not (is_by_value and flag in PAGE_FLAGS):
            advice = ", or give --by and no key" if mode.splits and flag in PAGE_FLAGS else ""
            raise QueryError(f"--{flag} has no meaning for {name}: leave it out{advice}")
    if chosen == ["similarities"] and "confidence" in given and given.get("output") != "json":
        raise QueryError(f"--confidence has no meaning for the table of {name}: add --output json")
    return mode
