"""What each question of `gmstream query` requests from a worker, and how it prints the reply."""

import json
import sys
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import click

from gmstream.cli.logs import note
from gmstream.cli.options import flag_name
from gmstream.cli.replies import Printer
from gmstream.cli.statuses import describe_caveats, describe_stalls
from gmstream.errors import GmstreamError, QueryError
from gmstream.query.queries import PAGING, QUERIES, TWO_KEYS, UNION
from gmstream.terminal import printable
from gmstream.web.csv_rows import JsonObject

if TYPE_CHECKING:
    from gmstream.web.endpoint import Endpoint

BY_VALUE = ("series", "drift", "distinct")
"""Given --by and no key, these answer for each value, and take a page of those."""


@dataclass(frozen=True)
class QueryRunner:
    """A query that is printed in a way of its own has a method `show_NAME`."""

    endpoint: "Endpoint"
    flags: dict[str, Any]
    """The flags that the user gave. Their names are also those of the API's parameters."""
    printer: Printer

    def run(self, name: str, arguments: tuple[str, ...]) -> None:
        if special := getattr(self, f"show_{name}", None):
            special(*arguments)
            return
        query, flag = QUERIES[name], flag_name(name)
        keys = [
            key
            for it in arguments
            for key in _keys_of(it, flag, single=query.arguments is not UNION)
        ]
        names = query.arguments.names
        reply = self._get(
            name,
            **{"key": keys} if query.arguments.repeats else dict(zip(names, keys, strict=True)),
        )
        if query.arguments is TWO_KEYS:
            label = " and ".join(arguments)
            self.printer.answers(name.replace("_", " "), [(label, reply)], rounded=True)
            totals = {it: self._get("cardinality", key=it) for it in keys if not reply["value"]}
            self._note_empty("", [key for key, total in totals.items() if not total["value"]])
        else:
            records = reply[query.member] if query.member else [reply]
            self.printer.listing(records, list(records[0] if records else ()))

    def zone(self) -> str | None:
        """The zone that was asked for, or else that of the stream's windows."""
        zones = {status["settings"].get("window_timezone") for status in self._queried_streams()}
        return self.flags.get("timezone") or (zones.pop() if len(zones) == 1 else None)

    def has_times(self) -> bool:
        """False if each stream is a file with no times, as `serve` may have."""
        windows = [status["settings"].get("window") for status in self._queried_streams()]
        return not windows or any(windows)

    def caveats(self) -> list[str]:
        return [text for status in self._queried_streams() for text in describe_caveats(status)]

    def show_cardinality(self, expression: str | None = None) -> None:
        if expression is None:
            if "operands" in self.flags:
                raise QueryError("--operands defines the names of an expression: give one")
            reply = self._get("cardinality")
            self.printer.answers("expression", [(self._all_keys, reply)])
            self._note_unmatched_filter(reply["value"])
            self._note_empty_range(reply)
            return
        operands = _parse_operands(self.flags.get("operands", "{}"))
        if "by" in self.flags and not _names_a_value(expression, operands):
            raise QueryError("--by has no meaning where no operand takes its keys from it")
        body = self.flags | {"expression": expression, "operands": operands}
        reply = self.endpoint.json("/v1/query", body=body)
        answers, parts = [(expression, reply)], reply["operands"]
        if len(parts) > 1 and self.printer.is_for_people:
            answers += [(f"  {name}", part) for name, part in parts.items()]
        self.printer.answers("expression", answers)
        self._note_empty(expression, [name for name, part in parts.items() if not part["value"]])

    def show_series(self, expression: str | None = None) -> None:
        keys = _keys_of(expression, "--series")
        windows = self._answers("series", keys, "value")
        if not any(window["value"] for window in windows):
            self._note_empty(expression or "", keys)

    def show_drift(self, expression: str | None = None) -> None:
        keys = _keys_of(expression, "--drift")
        windows = self._answers("drift", keys, "similarity", beside="new", rounded=True)
        if not any(window["value"] or window["new"]["value"] for window in windows):
            self._note_empty(expression or "", keys)

    def show_table(self) -> None:
        output = self.printer.output
        if output in ("table", "json"):
            rows = self._get("table")["rows"]
            self.printer.rows(rows)
        elif output != "csv" and sys.stdout.isatty():
            raise QueryError(f"{output} is binary: send it to a file with `> FILE`")
        else:
            self.endpoint.fetch(*self._request("table", format=output), into=sys.stdout.buffer)
            return
        if not rows:
            total = self._without("window", "order", "measure")._total()
            self.printer.caveats(total)
            self._note_empty_range(total)
            self._note_unmatched_filter(0)

    def show_sql(self, sql: str) -> None:
        caveats = self.caveats()
        reply = self.endpoint.json("/v1/sql", body={"sql": sql, **self.flags})
        self.printer.sql_rows(reply["rows"])
        for text in (*map(printable, reply["warnings"]), *caveats):
            note(text)

    def show_cohorts(self, expression: str | None = None) -> None:
        keys = _keys_of(expression, "--cohorts")
        cohorts = self._get("cohorts", key=keys)["cohorts"]
        self.printer.cohorts(cohorts)
        if not any(answer["value"] for answer in cohorts):
            self._note_empty(expression or "", keys)

    def show_distinct(self, expression: str | None = None) -> None:
        keys = _keys_of(expression, "--distinct")
        label = expression or self._all_keys
        answers = self._answers("distinct", keys, "distinct", label, beside="mean_weight")
        if not any(answer["value"] for answer in answers):
            self._note_empty(expression or "", keys)

    def show_top(self, expression: str | None = None) -> None:
        keys = _keys_of(expression, "--top")
        reply = self._get("top", key=keys)
        self.printer.top(expression or self._all_keys, reply)
        if not (reply["ids"] or reply["truncated"]):
            self._note_empty(expression or "", keys)

    def show_similarities(self, *names: str) -> None:
        keys = [_key_of(name, "--similarities") for name in names]
        self.printer.matrix(self._get("similarities", key=keys))

    def show_similar(self, name: str) -> None:
        self._ranking(self._get("similar", key=_key_of(name, "--similar")), "similarity")

    def show_sketch(self, expression: str | None = None) -> None:
        if sys.stdout.isatty():
            raise QueryError("a sketch is binary: send it to a file with `> FILE`")
        request = self._request("sketch", key=_keys_of(expression, "--sketch"))
        click.echo(self.endpoint.fetch(*request), nl=False)
        self.printer.caveats(self._total())

    def show_keys(self) -> None:
        self._ranking(self._get("keys"), "value")

    def show_alerts(self) -> None:
        reply = self._get("alerts")
        self.printer.alerts(reply["alerts"])
        if (reached := self.flags.get("offset", 0) + len(reply["alerts"])) < reply["total"]:
            note(f"there are {reply['total']:,} alerts, and --offset {reached} lists the next")

    def show_rejections(self) -> None:
        columns = ("at", "topic", "partition", "offset", "reason", "detail")
        self.printer.listing(self._get("rejections")["rejections"], columns)

    def show_streams(self) -> None:
        statuses, errors = self._streams
        if statuses or not errors:
            self.printer.streams(statuses)
        for status in statuses:
            for text in describe_stalls(status):
                note(text)
        for error in errors.values():
            raise error

    def _answers(
        self, route: str, keys: list[str], measure: str, label: str = "", **style: Any
    ) -> list[JsonObject]:
        """Print the answers for a union, or with only --by, those for each of its values."""
        unpaged = self._without(*PAGING)

        def ask(keys: list[str]) -> list[JsonObject]:
            reply = unpaged._get(route, key=keys)
            return list(reply.get("windows", [reply]))

        answers = ask(keys)
        if keys or "by" not in self.flags:
            rows = [(label, answer) for answer in answers]
            self.printer.answers("expression" if label else "", rows, measure, **style)
            return answers
        ranking = self._rank_within(answers)
        values = [answer["key"] for answer in ranking["keys"]]
        rows = [(value, {"key": value} | answer) for value in values for answer in ask([value])]
        self.printer.answers(self._key_heading, rows, measure, **style)
        self._note_page(ranking)
        return answers

    def _rank_within(self, answers: list[JsonObject]) -> JsonObject:
        """Rank keys over the range that answers cover, since whole windows exceed the one asked."""
        if not answers or answers[0]["start"] == answers[-1]["end"]:
            return {"keys": [], "total": 0}
        ranker = self._without("start", "end", "every", "timezone")
        return ranker._get("keys", start=answers[0]["start"], end=answers[-1]["end"])

    def _ranking(self, reply: JsonObject, measure: str) -> None:
        rows = [(answer["key"], answer) for answer in reply["keys"]]
        self.printer.answers(self._key_heading, rows, measure, rounded=measure == "similarity")
        self._note_page(reply)

    def _note_page(self, reply: JsonObject) -> None:
        if not reply["keys"]:  # so no answer has said what the range lacks
            self.printer.caveats(total := self._total())
            self._note_empty_range(total)
        self._note_unmatched_filter(reply["total"])
        if (reached := self.flags.get("offset", 0) + len(reply["keys"])) < reply["total"]:
            note(f"there are {reply['total']:,} keys, and --offset {reached} lists the next")

    def _note_empty(self, expression: str, names: list[str]) -> None:
        """A mistyped key has weight 0, which looks like a valid answer. So point it out."""
        if not names:
            return
        from gmstream.sketch.misreadings import split_key

        if word := split_key(expression, names):
            note(f"{word} was read as a difference. For a key, write '\"{word}\"'")
            return
        advice = "--keys lists the keys that it has"
        dimensions = [status.get("dimensions", ()) for status in self._queried_streams()]
        if "by" not in self.flags and len(dimensions) == 1 and len(dimensions[0]) > 1:
            advice = f"A key is {':'.join(dimensions[0])}; to name one part, add --by DIMENSION"
        note(printable(f"this range has nothing for {', '.join(map(repr, names))}. {advice}"))

    def _note_empty_range(self, total: JsonObject) -> None:
        """A range that misses the events, as -1h does in an old file, looks like a valid answer."""
        is_empty = not (total["value"] or total.get("left_out"))
        if is_empty and "filter" not in self.flags and self.flags.keys() & {"start", "end"}:
            note("this range has nothing. --streams gives the range that has events")

    def _note_unmatched_filter(self, matched: float) -> None:
        """A mistyped value matches nothing, which looks like a valid answer."""
        if "filter" in self.flags and not matched:
            note("no key in this range passes the filter. --by DIMENSION lists the values")

    def _total(self) -> JsonObject:
        return self._without(*PAGING, "every", "timezone")._get("cardinality")

    def _without(self, *names: str) -> "QueryRunner":
        flags = {name: value for name, value in self.flags.items() if name not in names}
        return replace(self, flags=flags | {"stream": self._stream_name()})

    @property
    def _key_heading(self) -> str:
        return ":".join(self.flags.get("by", ["key"]))

    @property
    def _all_keys(self) -> str:
        return " ".join(self.flags.get("filter", ["(all keys)"]))

    def _queried_streams(self) -> list[JsonObject]:
        """The status of the stream that was named, or else of each."""
        statuses, _ = self._streams
        return [status for status in statuses if self.flags.get("stream") in (None, status["name"])]

    @cached_property
    def _streams(self) -> tuple[list[JsonObject], dict[str, GmstreamError]]:
        return self.endpoint.streams()

    def _stream_name(self) -> str:
        if named := self.flags.get("stream"):
            return str(named)
        statuses, errors = self._streams
        names = [*(status["name"] for status in statuses), *errors]
        if not names:
            raise QueryError("this token opens none of the worker's streams: check it and --url")
        if len(names) > 1:
            raise QueryError(f"there are several streams: give --stream, with one of {names}")
        return str(names[0])

    def _get(self, route: str, **parameters: Any) -> JsonObject:
        return self.endpoint.json(*self._request(route, **parameters))

    def _request(self, route: str, **parameters: Any) -> tuple[str, dict[str, Any]]:
        from gmstream.web.endpoint import stream_route

        parameters |= self.flags
        parameters.pop("stream", None)
        return stream_route(self._stream_name(), route), parameters


def _parse_operands(text: str) -> object:
    try:
        return json.loads(text)
    except ValueError as error:
        raise QueryError(f"--operands is not JSON: {error}") from None


def _names_a_value(expression: str, operands: object) -> bool:
    """Whether some name stands for keys as --by makes them. The worker reports bad operands."""
    from gmstream.sketch.expression import parse

    given = operands if isinstance(operands, dict) else {}
    return any(
        not isinstance(own, dict) or (own.get("keys") and own.get("by") is None)
        for own in map(given.get, parse(expression).names)
    )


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
