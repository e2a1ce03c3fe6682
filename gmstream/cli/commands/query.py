"""`gmstream query`: ask a running worker.

A key may be any word, so a flag, and not a subcommand, chooses the question. Arguments are always
expressions, so that a question which takes only keys today can take more later.
"""

import json
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from gmstream.cli.files import note
from gmstream.cli.options import token_option
from gmstream.cli.replies import Printer, Record
from gmstream.errors import IncompleteError, QueryError
from gmstream.terminal import printable

if TYPE_CHECKING:
    from gmstream.web.endpoint import Endpoint

_ALL_KEYS = "(all keys)"


@click.command(short_help="Ask a running worker.")
@click.argument("expressions", metavar="[EXPRESSION]...", nargs=-1)
@click.option("--series", is_flag=True, help="An estimate for each window, of a key or a union.")
@click.option("--drift", is_flag=True, help="How each window compares with the one before it.")
@click.option("--distinct", is_flag=True, help="The plain number of ids, and their mean weight.")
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
@click.option("--confidence", type=float, help="The level of the intervals. [default: 0.95]")
@click.option(
    "--operands",
    metavar="JSON",
    help='Give names their own stream, keys, start and end: {"new": {"start": "-1h"}}.',
)
@click.option("--prefix", metavar="TEXT", help="In a list of keys: those that begin with this.")
@click.option("--limit", type=int, help="How many keys to list. [default: 100]")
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
      gmstream query --similarity EWR JFK
      gmstream query --similar JFK --limit 5
      gmstream query --keys --limit 10
    """
    from gmstream.secrets import read_token
    from gmstream.web.endpoint import Endpoint

    chosen = [name for name in _QUESTIONS if name and flags.pop(name)]
    given = {name: value for name, value in flags.items() if value is not None}
    question = _choose(chosen, given, expressions)
    printer = Printer(given.pop("output", None) == "json", given.get("confidence", 0.95))
    asking = _Asking(Endpoint(url, read_token(token_file)), given, printer)
    # Found first: a worker may catch up just after it has answered.
    caveats = asking.caveats() if "start" in question.flags else []
    question.ask(asking, *expressions)
    for caveat in caveats:
        note(caveat)


@dataclass(frozen=True)
class _Asking:
    endpoint: "Endpoint"
    given: dict[str, Any]
    """The flags that were given, which are named as the API's parameters are."""
    printer: Printer

    def caveats(self) -> list[str]:
        """Why an estimate may be smaller than the topic would have it."""
        try:
            statuses = self._statuses
        except IncompleteError:  # perhaps of another stream than the one that is asked
            return []
        found = []
        for status in statuses:
            name = printable(status["name"])
            if self.given.get("stream", name) != name:
                continue
            if status["lag"]:
                found.append(f"{name} is still reading its topic (lag: {status['lag']:,})")
            if status["rejected"] and not status["accepted"]:
                found.append(f"{name} has rejected every event so far, and --rejections says why")
        return found

    def weight(self, expression: str | None = None) -> None:
        if expression is None:
            if "operands" in self.given:
                raise QueryError("--operands defines the names of an expression: give one")
            self.printer.answers("expression", [(_ALL_KEYS, self._get("cardinality"))])
            return
        operands = _parse_operands(self.given.get("operands", "{}"))
        body = self.given | {"expression": expression, "operands": operands}
        reply = self.endpoint.json("/v1/query", body=body)
        answers, parts = [(expression, reply)], reply["operands"]
        if len(parts) > 1 and not self.printer.as_json:
            answers += [(f"  {name}", part) for name, part in parts.items()]
        self.printer.answers("expression", answers)
        _note_empty(expression, [name for name, part in parts.items() if not part["value"]])

    def series(self, expression: str | None = None) -> None:
        windows = self._get("series", key=_keys_of(expression, "--series"))["windows"]
        self.printer.answers("", [("", window) for window in windows])

    def drift(self, expression: str | None = None) -> None:
        windows = self._get("drift", key=_keys_of(expression, "--drift"))["windows"]
        self.printer.answers("", [("", each) for each in windows], "similarity", beside="new")

    def distinct(self, expression: str | None = None) -> None:
        reply = self._get("distinct", key=_keys_of(expression, "--distinct"))
        label = expression or _ALL_KEYS
        self.printer.answers("expression", [(label, reply)], "distinct", beside="mean_weight")

    def compare(self, a: str, b: str, *, route: str) -> None:
        keys = {"a": _key_of(a, _flag(route)), "b": _key_of(b, _flag(route))}
        reply = self._get(route, **keys)
        self.printer.answers(route.replace("_", " "), [(f"{a} and {b}", reply)])
        if not reply["value"]:
            weights = {key: self._get("cardinality", key=key)["value"] for key in keys.values()}
            _note_empty("", [key for key, weight in weights.items() if not weight])

    def similarities(self, *names: str) -> None:
        keys = [_key_of(name, "--similarities") for name in names]
        self.printer.matrix(self._get("similarities", key=keys))

    def similar(self, name: str) -> None:
        self._ranking(self._get("similar", key=_key_of(name, "--similar")), "similarity")

    def sketch(self, expression: str | None = None) -> None:
        if sys.stdout.isatty():
            raise QueryError("a sketch is binary: send it to a file with `> FILE`")
        request = self._request("sketch", key=_keys_of(expression, "--sketch"))
        click.echo(self.endpoint.fetch(*request), nl=False)

    def keys(self) -> None:
        self._ranking(self._get("keys"), "value")

    def alerts(self) -> None:
        columns = ("state", "rule", "key", "start", "end", "message")
        self.printer.listing(self._get("alerts")["alerts"], columns)

    def rejections(self) -> None:
        columns = ("at", "partition", "offset", "reason", "detail")
        self.printer.listing(self._get("rejections")["rejections"], columns)

    def streams(self) -> None:
        self.printer.streams(self._statuses)

    def _ranking(self, reply: Record, measure: str) -> None:
        self.printer.answers("key", [(each["key"], each) for each in reply["keys"]], measure)
        if (reached := self.given.get("offset", 0) + len(reply["keys"])) < reply["total"]:
            note(f"there are {reply['total']:,} keys, and --offset {reached} lists the next")

    @cached_property
    def _statuses(self) -> list[Record]:
        return list(self.endpoint.json("/v1/streams")["streams"])

    def _get(self, route: str, **parameters: Any) -> Record:
        return self.endpoint.json(*self._request(route, **parameters))

    def _request(self, route: str, **parameters: Any) -> tuple[str, dict[str, Any]]:
        from gmstream.web.endpoint import stream_route

        parameters |= self.given
        named = parameters.pop("stream", None)
        names = [named] if named else [status["name"] for status in self._statuses]
        if len(names) != 1:
            raise QueryError(f"there are several streams: give --stream, with one of {names}")
        return stream_route(names[0], route), parameters


class _Arguments(NamedTuple):
    counts: range
    description: str


class _Question(NamedTuple):
    ask: Callable[..., None]
    arguments: _Arguments
    flags: tuple[str, ...]


_NOTHING = _Arguments(range(1), "no argument")
_EXPRESSION = _Arguments(range(2), "one expression, in quotes")
_ONE_KEY = _Arguments(range(1, 2), "one key")
_TWO_KEYS = _Arguments(range(2, 3), "two keys")
_SOME_KEYS = _Arguments(range(1, sys.maxsize), "one key or more")

_RANGE = ("stream", "start", "end")
_ESTIMATE = (*_RANGE, "confidence", "output")
_RANKING = (*_ESTIMATE, "prefix", "limit", "offset")
_QUESTIONS = {
    "": _Question(_Asking.weight, _EXPRESSION, (*_ESTIMATE, "operands")),
    "series": _Question(_Asking.series, _EXPRESSION, _ESTIMATE),
    "drift": _Question(_Asking.drift, _EXPRESSION, _ESTIMATE),
    "distinct": _Question(_Asking.distinct, _EXPRESSION, _ESTIMATE),
    **{
        route: _Question(partial(_Asking.compare, route=route), _TWO_KEYS, _ESTIMATE)
        for route in ("similarity", "weighted_jaccard")
    },
    "similarities": _Question(_Asking.similarities, _SOME_KEYS, _ESTIMATE),
    "similar": _Question(_Asking.similar, _ONE_KEY, _RANKING),
    "sketch": _Question(_Asking.sketch, _EXPRESSION, _RANGE),
    "keys": _Question(_Asking.keys, _NOTHING, _RANKING),
    "alerts": _Question(_Asking.alerts, _NOTHING, ("stream", "output")),
    "rejections": _Question(_Asking.rejections, _NOTHING, ("stream", "output")),
    "streams": _Question(_Asking.streams, _NOTHING, ("output",)),
}


def _choose(chosen: list[str], given: dict[str, Any], expressions: tuple[str, ...]) -> _Question:
    """Refuses what a question would ignore."""
    if len(chosen) > 1:
        raise QueryError(
            f"{' and '.join(map(_flag, chosen[:2]))} are different questions: give one"
        )
    question = _QUESTIONS[chosen[0] if chosen else ""]
    name = _flag(chosen[0]) if chosen else "a query"
    if len(expressions) not in question.arguments.counts:
        takes = question.arguments.description
        raise QueryError(f"{name} takes {takes}, and was given {list(expressions)}")
    for flag in given:
        if flag not in question.flags:
            raise QueryError(f"--{flag} has no meaning for {name}: leave it out")
    return question


def _note_empty(expression: str, names: list[str]) -> None:
    """A name that weighs nothing is often a slip, and its 0 looks like any other answer."""
    for word in re.findall(r"[\w.:]+(?:-[\w.:]+)+", expression):
        if set(names) & set(word.split("-")):
            note(f"{word} was read as a difference. For a key, write '\"{word}\"'")
            return
    if names:
        shown = printable(", ".join(map(repr, names)))
        note(f"this range has nothing for {shown}. --keys lists the keys that it has")


def _flag(question: str) -> str:
    return "--" + question.replace("_", "-")


def _parse_operands(text: str) -> object:
    try:
        return json.loads(text)
    except ValueError as error:
        raise QueryError(f"--operands is not JSON: {error}") from None


def _key_of(text: str, flag: str) -> str:
    return _keys_of(text, flag, single=True)[0]


def _keys_of(text: str | None, flag: str, *, single: bool = False) -> list[str]:
    if text is None:
        return []
    from gmstream.sketch.expression import parse

    expression = parse(text)
    if not expression.is_union or (single and len(expression.names) > 1):
        takes = "keys" if single else "a key or a union of keys"
        raise QueryError(
            f"{flag} takes {takes}, and {printable(text)} has other operators: "
            "quote a key that has signs in it, as in '\"edge-1\"'"
        )
    return list(expression.names)
