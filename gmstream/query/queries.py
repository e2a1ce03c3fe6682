"""The table of queries. The routes, OpenAPI, `Client` and `gmstream query` are made from it.

A query is answered by the method of `Stream` that has its name. This module imports nothing heavy,
so that the command starts quickly.
"""

import sys
from collections.abc import Mapping
from typing import NamedTuple

MAX_KEYS = 1_000


class Parameter(NamedTuple):
    help: str
    metavar: str = "TEXT"
    kind: type[str] | type[int] | type[float] = str
    repeats: bool = False
    bounds: Mapping[str, float] = {}
    """In JSON Schema's words."""


_WHEN = "ISO 8601, epoch, now, or a time before now such as -1h."

PARAMETERS = {
    "key": Parameter("A key. Where it may repeat and is optional, none means all keys."),
    "a": Parameter("A key."),
    "b": Parameter("The key to compare it with."),
    "dimension": Parameter("One of the stream's dimensions."),
    "start": Parameter(f"{_WHEN} By default, the first pane that is held.", "TIME"),
    "end": Parameter("The end of the range, which is not included.", "TIME"),
    "every": Parameter(
        "Windows of this length, such as 1d or 1mo, in the place of the stream's own.", "DURATION"
    ),
    "timezone": Parameter(
        "Windows by this zone's clock and calendar. start and end are read in it too.", "ZONE"
    ),
    "filter": Parameter(
        "Only the keys with this value. Repeat it for any of several values, or for other "
        "dimensions.",
        "DIMENSION=VALUE",
        repeats=True,
    ),
    "by": Parameter(
        "Merge every other dimension away. Repeat it to keep several, in this order.",
        "DIMENSION",
        repeats=True,
    ),
    "measure": Parameter(
        "One of the stream's measures, by default its first, or for top the first that keeps ids. "
        "In a table it repeats, and the default is all.",
        "NAME",
    ),
    "window": Parameter("For rolling windows in a table: how long each lasts.", "DURATION"),
    "order": Parameter(
        "A measure by which to sort a table, the largest first. NAME:asc puts the smallest first.",
        "NAME",
    ),
    "format": Parameter("json, csv, arrow or parquet. By default json."),
    "confidence": Parameter(
        "The level of the intervals, by default 0.95.",
        "LEVEL",
        float,
        bounds={"exclusiveMinimum": 0, "exclusiveMaximum": 1},
    ),
    "prefix": Parameter("In a list of keys, only those that begin with this."),
    "search": Parameter("In a list of keys, only those that have this text, in any case."),
    "limit": Parameter(
        "How many keys, ids, alerts or rows to list. By default 100, or all rows.",
        "N",
        int,
        bounds={"minimum": 1},
    ),
    "moving": Parameter("For the dashboard's charts: the range follows the stream."),
    "other_start": Parameter("For the dashboard: the start of a range to compare with."),
    "other_end": Parameter("For the dashboard: the end of that range."),
    "offset": Parameter("How many keys or alerts to skip.", "N", int, bounds={"minimum": 0}),
}


class Arguments(NamedTuple):
    """What a query's method takes by position."""

    names: tuple[str, ...]
    counts: range
    description: str

    @property
    def repeats(self) -> bool:
        return len(self.counts) > 1


NOTHING = Arguments((), range(1), "no argument")
UNION = Arguments(("key",), range(sys.maxsize), "one expression, in quotes")
ONE_KEY = Arguments(("key",), range(1, 2), "one key")
TWO_KEYS = Arguments(("a", "b"), range(2, 3), "two keys")
SOME_KEYS = Arguments(("key",), range(1, sys.maxsize), "one key or more")
STATEMENT = Arguments(("sql",), range(1, 2), "one statement, in quotes")
DIMENSION = Arguments(("dimension",), range(1, 2), "one dimension")


class Query(NamedTuple):
    summary: str
    arguments: Arguments = NOTHING
    keywords: tuple[str, ...] = ()
    member: str = ""
    """If its method gives a list, the member of the reply that holds it."""
    has_flag: bool = True
    repeated: tuple[str, ...] = ()
    """The keywords that repeat only here."""

    def repeats(self, keyword: str) -> bool:
        return PARAMETERS[keyword].repeats or keyword in self.repeated


PAGING = ("prefix", "search", "limit", "offset")
_RANGE = ("start", "end", "filter", "by", "measure")
_ESTIMATE = (*_RANGE, "confidence")
_WINDOWS = (*_ESTIMATE, "every", "timezone")
_RANKING = (*_ESTIMATE, *PAGING)

QUERIES = {
    "cardinality": Query("A measure's value over a range.", UNION, _ESTIMATE, has_flag=False),
    "series": Query(
        "A measure's value in each window, the oldest first.", UNION, _WINDOWS, "windows"
    ),
    "drift": Query("How each window compares with the one before.", UNION, _WINDOWS, "windows"),
    "table": Query(
        "Measures by dimensions and windows.",
        NOTHING,
        (*_WINDOWS, "window", "search", "order", "limit", "format"),
        "rows",
        repeated=("measure",),
    ),
    "cohorts": Query("How much of each window's ids came back later.", UNION, _WINDOWS, "cohorts"),
    "distinct": Query("The plain number of ids, and their mean weight.", UNION, _ESTIMATE),
    "top": Query("The heaviest ids by name.", UNION, (*_ESTIMATE, "limit")),
    "similarity": Query("How alike two keys are, from 0 to 1.", TWO_KEYS, _ESTIMATE),
    "weighted_jaccard": Query("Two keys' intersection over their union.", TWO_KEYS, _ESTIMATE),
    "similarities": Query("How alike each of some keys is to each.", SOME_KEYS, _ESTIMATE, "rows"),
    "similar": Query("The other keys, the most like this one first.", ONE_KEY, _RANKING),
    "sketch": Query("The merged sketch, serialised.", UNION, _RANGE),
    "keys": Query("The keys, the heaviest first.", NOTHING, _RANKING),
    "values": Query(
        "A dimension's values, the heaviest first.",
        DIMENSION,
        tuple(name for name in _RANKING if name != "by"),
        has_flag=False,
    ),
    "alerts": Query(
        "The alerts that are firing or resolved lately.", NOTHING, ("limit", "offset"), "alerts"
    ),
    "rejections": Query("The latest rejected events, with reasons.", member="rejections"),
}
