"""A request's parameters, read strictly: a misspelt one must not widen a query unnoticed."""

from typing import Any, Literal, TypeVar

import msgspec
from aiohttp import web

from gmstream.errors import QueryError
from gmstream.query.queries import PARAMETERS, Query
from gmstream.sketch.estimators.intervals import check_confidence

T = TypeVar("T")


def read_parameters(request: web.Request, query: Query) -> tuple[list[str], dict[str, Any]]:
    """The arguments of a query's method, and those of its keywords that were given."""
    given, (names, counts, _) = request.query, query.arguments
    for name in given.keys() - {*names, *query.keywords}:
        known = ", ".join([*names, *query.keywords]) or "none"
        raise QueryError(f"unknown parameter {name!r}: this route takes {known}")

    def one(name: str) -> Any:
        text, *others = given.getall(name)
        if others:
            raise QueryError(f"{name} is given {len(others) + 1} times: give it once")
        kind = PARAMETERS[name].kind
        try:
            return kind(text)
        except ValueError:
            wanted = "a whole number" if kind is int else "a number"
            raise QueryError(f"{name} is {text!r}, which is not {wanted}") from None

    for name in names:
        if name not in given and 0 not in counts:
            raise QueryError(f"the parameter {name} is missing")
    arguments = given.getall("key", []) if query.arguments.repeats else list(map(one, names))
    keywords: dict[str, Any] = {
        name: given.getall(name) if query.repeats(name) else one(name)
        for name in query.keywords
        if name in given
    }
    if "confidence" in keywords:  # a reply with no estimate in it would never check this
        check_confidence(keywords["confidence"])
    return arguments, keywords


_Value = str | int | bool
_Filter = dict[str, _Value | list[_Value]] | list[str] | str


class OperandBody(msgspec.Struct, forbid_unknown_fields=True):
    """What an operand leaves out, it takes from the query. No keys means all keys.

    Its filter replaces the query's for the dimensions that it names.
    """

    stream: str | None = None
    keys: list[str | int] = []
    start: str | float | None = None
    end: str | float | None = None
    filter: _Filter | None = None
    by: list[str] | str | None = None
    measure: str | None = None


class QueryBody(msgspec.Struct, forbid_unknown_fields=True):
    """A name in `expression` that is not among `operands` is a key of `stream`."""

    expression: str
    operands: dict[str, OperandBody] = {}
    stream: str | None = None
    start: str | float | None = None
    end: str | float | None = None
    confidence: float = 0.95
    filter: _Filter | None = None
    by: list[str] | str | None = None
    measure: str | None = None


class SqlBody(msgspec.Struct, forbid_unknown_fields=True):
    """`timezone` is the zone in which the statement reads and writes times."""

    sql: str
    timezone: str = "UTC"
    confidence: float = 0.95
    format: Literal["json", "arrow"] = "json"


async def read_body(request: web.Request, kind: type[T]) -> T:
    try:
        return msgspec.json.decode(await request.read(), type=kind)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise QueryError(f"the body is not a query: {error}") from None
