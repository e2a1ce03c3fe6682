"""`gmstream.to_frame`: answers and estimates as a data frame."""

import importlib
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from operator import attrgetter
from typing import Any, Literal

import pyarrow as pa

from gmstream.errors import InputError
from gmstream.query.answers import (
    Answer,
    CohortAnswer,
    DistinctAnswer,
    DriftAnswer,
    KeyAnswer,
    Ranking,
    TopAnswer,
)
from gmstream.query.table import TIME
from gmstream.sketch import Estimate, Sketch
from gmstream.terminal import left_out_cell

_ESTIMATE = {"value": pa.float64(), "low": pa.float64(), "high": pa.float64(), "exact": pa.bool_()}
_RANGE = {"start": TIME, "end": TIME}
_CAVEATS = {"truncated": pa.bool_(), "widened": pa.bool_(), "lag": pa.int64()}
_TOP_ID = {"id": pa.string(), "weight": pa.float64(), "share": pa.float64(), "new": pa.bool_()}
_INNER_ESTIMATES = {DriftAnswer: "new", DistinctAnswer: "mean_weight", CohortAnswer: "share"}


def to_frame(
    answers: pa.Table | Ranking | TopAnswer | Iterable[Answer] | Mapping[Any, Sketch | Estimate],
    library: Literal["pandas", "polars", "pyarrow"] = "pandas",
) -> Any:
    """A data frame with a row for each answer, and times in UTC.

    ```python
    gmstream.to_frame(client.series("flights", "JFK")).plot(x="start", y="value")
    ```

    Args:
        answers: A table, a ranking or a list of answers, from a `Client` or a `Stream`.
            Or a mapping to estimates, or to sketches as `count` gives it, which stand for their
            cardinalities. An answer of `top` gives a row for each id instead.
        library: Whose kind of frame to make. Only that one need be installed.

    Returns:
        The columns `key`, `start` and `end` as far as the answers have them, and then `value`,
        `low`, `high` and `exact`, and whatever else the answers hold. The last is `left_out`, as
        text such as `rejected=3 deletes=1`, which is empty if nothing is left out.
    """
    if library not in ("pandas", "polars", "pyarrow"):
        raise InputError(f"library is {library!r}: give 'pandas', 'polars' or 'pyarrow'")
    module = importlib.import_module(library)
    table = answers if isinstance(answers, pa.Table) else pa.table(_columns(answers))
    if library == "pandas":
        return table.to_pandas()
    return module.from_arrow(table) if library == "polars" else table


def _columns(answers: Any) -> dict[str, pa.Array]:
    if isinstance(answers, Ranking):
        return _estimate_columns(answers.keys, KeyAnswer)
    if isinstance(answers, TopAnswer):
        return _members(answers.ids, _TOP_ID) | _caveats([answers] * len(answers.ids), _CAVEATS)
    if isinstance(answers, Mapping):
        rows = [
            value.cardinality() if isinstance(value, Sketch) else value
            for value in answers.values()
        ]
        columns = _estimate_columns(rows, _shared_type(rows, Estimate))
        return _key_columns(list(answers), columns) | columns
    rows = list(answers) if isinstance(answers, Iterable) else [answers]
    return _estimate_columns(rows, _shared_type(rows, Answer))


def _shared_type(rows: Sequence[object], default: type) -> type:
    """The most specific kind of estimate that all the rows are."""
    for row in rows:
        if not isinstance(row, Estimate):
            raise InputError(
                f"found a {type(row).__name__} where an answer is needed: give a ranking, a list "
                "of answers, or a mapping to sketches or estimates"
            )
    kinds = type(rows[0]).__mro__ if rows else [default]
    return next(kind for kind in kinds if all(isinstance(row, kind) for row in rows))


def _key_columns(keys: list[Any], others: Mapping[str, object]) -> dict[str, pa.Array]:
    """`count` gives each key with its window's start, if there are windows."""
    if keys and "start" not in others and all(map(_has_start, keys)):
        names, starts = zip(*keys, strict=True)
        return {"key": pa.array(names), "start": pa.array(starts, TIME)}
    try:
        return {"key": pa.array(keys, None if keys else pa.string())}
    except (pa.ArrowException, OverflowError):
        return {"key": pa.array(list(map(str, keys)))}


def _has_start(key: object) -> bool:
    return isinstance(key, tuple) and len(key) == 2 and isinstance(key[1], datetime)


def _estimate_columns(rows: Sequence[Estimate], kind: type) -> dict[str, pa.Array]:
    is_answer = issubclass(kind, Answer)
    columns = _members(rows, {"key": pa.string()} if kind is KeyAnswer else {})
    columns |= _members(rows, {"cohort_start": TIME} if kind is CohortAnswer else {})
    columns |= _members(rows, _RANGE | _ESTIMATE if is_answer else _ESTIMATE)
    if name := _INNER_ESTIMATES.get(kind):
        for member, column in _members(list(map(attrgetter(name), rows)), _ESTIMATE).items():
            columns[name if member == "value" else f"{name}_{member}"] = column
    return columns | _caveats(rows, _CAVEATS if is_answer else {})


def _caveats(rows: Sequence[Estimate], types: Mapping[str, pa.DataType]) -> dict[str, pa.Array]:
    cells = [left_out_cell(getattr(row, "left_out", {})) for row in rows]
    return _members(rows, types) | {"left_out": pa.array(cells, pa.string())}


def _members(rows: Sequence[object], types: Mapping[str, pa.DataType]) -> dict[str, pa.Array]:
    return {
        name: pa.array([None if row is None else getattr(row, name) for row in rows], kind)
        for name, kind in types.items()
    }
