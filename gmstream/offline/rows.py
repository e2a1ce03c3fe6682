"""Serialised sketches and counters as the rows of an Arrow table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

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
    if not isinstance(texts, Texts):
        return pa.array(texts, pa.large_binary())
    buffers = [None, pa.py_buffer(texts.starts), pa.py_buffer(texts.data)]
    return pa.Array.from_buffers(pa.large_binary(), len(texts), buffers)


def texts_in(column: pa.ChunkedArray) -> Texts:
    """With one copy, and of a slice only its own bytes."""
    array = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    _, offsets, data = array.buffers()
    starts = np.frombuffer(offsets, np.int64, len(array) + 1, 8 * array.offset)
    return Texts(data[starts[0] : starts[-1]].to_pybytes(), starts - starts[0])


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
