"""Serialised sketches and counters as the rows of an Arrow table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gmstream.query import groups
from gmstream.sketch.texts import Texts
from gmstream.windows import Pane

ROWS = pa.schema(
    {
        "start": pa.int64(),
        "end": pa.int64(),
        "key": pa.large_binary(),
        "measure": pa.int32(),
        "part": pa.int32(),
        "value": pa.large_binary(),
    }
)
"""`measure` is a measure's number. Counters of one `part` are versions of one; others add up."""


def rows_of(
    places: Any, keys: Sequence[bytes] | Texts, values: Sequence[bytes] | Texts
) -> pa.Table:
    """`places` has a start, an end, a measure and a part for each row."""
    start, end, measure, part = np.asarray(places, np.int64).reshape(-1, 4).T
    return pa.table([start, end, array_of(keys), measure, part, array_of(values)], ROWS)


def array_of(texts: Sequence[bytes] | Texts) -> pa.LargeBinaryArray:
    return (
        groups.array_of(texts) if isinstance(texts, Texts) else pa.array(texts, pa.large_binary())
    )


def texts_in(column: pa.ChunkedArray) -> Texts:
    """Of a slice, only its own bytes."""
    return groups.texts_of(column.combine_chunks())


def panes_of(rows: pa.Table) -> tuple[list[Pane], NDArray[np.intp]]:
    """The pane of each run of rows that share one, and each row's run."""
    bounds = np.stack([rows["start"].to_numpy(), rows["end"].to_numpy()], axis=1)
    is_first = np.append(True, (bounds[1:] != bounds[:-1]).any(axis=1))[: len(rows)]
    return [Pane(*pane) for pane in bounds[is_first].tolist()], is_first.cumsum() - 1


def with_columns(rows: pa.Table, **columns: Any) -> pa.Table:
    return pa.table([columns.get(name, rows[name]) for name in ROWS.names], ROWS)


def in_panes(rows: pa.Table, panes: Sequence[Pane], index: NDArray[np.intp]) -> pa.Table:
    start, end = np.array(panes, np.int64).reshape(-1, 2)[index].T
    return with_columns(rows, start=start, end=end)
