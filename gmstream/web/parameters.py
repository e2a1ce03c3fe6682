"""A request's parameters, read strictly: a misspelt one must not widen a query unnoticed."""

from typing import Any

import msgspec
from aiohttp import web

from gmstream.errors import QueryError
from gmstream.sketch.estimators.intervals import check_confidence

PAGING = ("prefix", "limit", "offset")
WINDOWS = ("every", "timezone")


class Parameters:
    def __init__(self, request: web.Request, *known: str) -> None:
        self._query = request.query
        for name in self._query:
            if name not in known:
                raise QueryError(f"unknown parameter {name!r}: this route takes {', '.join(known)}")

    def many(self, name: str) -> list[str]:
        return self._query.getall(name, [])

    def one(self, name: str) -> str | None:
        values = self.many(name)
        if len(values) > 1:
            raise QueryError(f"{name} is given {len(values)} times: give it once")
        return values[0] if values else None

    def required(self, name: str) -> str:
        if (value := self.one(name)) is None:
            raise QueryError(f"the parameter {name} is missing")
        return value

    def numbers(self, **kinds: type[int] | type[float]) -> dict[str, Any]:
        """Those of these parameters that were given, as keyword arguments."""
        found = {}
        for name, kind in kinds.items():
            if (text := self.one(name)) is not None:
                try:
                    found[name] = kind(text)
                except ValueError:
                    wanted = "a whole number" if kind is int else "a number"
                    raise QueryError(f"{name} is {text!r}, which is not {wanted}") from None
        return found

    def page(self) -> dict[str, Any]:
        return {"prefix": self.one("prefix") or ""} | self.numbers(limit=int, offset=int)

    def windows(self) -> dict[str, Any]:
        return {name: self.one(name) for name in WINDOWS}

    def range(self) -> dict[str, Any]:
        return {"start": self.one("start"), "end": self.one("end")}

    def common(self) -> dict[str, Any]:
        view = {name: self.many(name) for name in ("filter", "by") if name in self._query}
        level = self.numbers(confidence=float)
        if level:  # a reply with no estimate in it would never check this
            check_confidence(**level)
        return self.range() | level | view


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


async def read_query(request: web.Request) -> QueryBody:
    try:
        return msgspec.json.decode(await request.read(), type=QueryBody)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise QueryError(f"the body is not a query: {error}") from None
