"""Data frames as tables, which are then read just as a Parquet file is.

Only the columns that the settings name are converted, a piece at a time. So a column that Arrow
cannot hold does no harm unless it is used. Arrow would refuse a column of mixed Python objects, or
turn `True` into 1.0, so such a column goes as a list, whose values are read as in a message.
"""

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from decimal import Decimal
from enum import Enum
from functools import partial
from types import NoneType
from typing import Any

import numpy as np
import pyarrow as pa

from gmstream.errors import InputError
from gmstream.formats.files.input_file import Options
from gmstream.formats.files.source import ArrowPiece, ArrowSource, Source
from gmstream.pipeline.arrays import contiguous
from gmstream.pipeline.columns import Values

_NAME = "the data frame"
_PIECE_ROWS = 262_144


def open_frame(data: Any, options: Options) -> Source | None:
    """None if the data is no table. A library that was never imported cannot have made it."""
    pandas, polars = sys.modules.get("pandas"), sys.modules.get("polars")
    if pandas and isinstance(data, pandas.DataFrame):
        return PandasSource(options, data)
    if polars and isinstance(data, polars.DataFrame | polars.LazyFrame):
        return PolarsSource(options, data)
    if not hasattr(data, "__arrow_c_stream__"):
        return None
    try:
        return StreamSource(options, pa.RecordBatchReader.from_stream(data))
    except pa.ArrowException as error:
        raise InputError(
            f"data is a {type(data).__name__} that Arrow cannot read as a table ({error}). If it "
            "is one column, give its frame, or pass it to Sketch.update"
        ) from None


class FrameSource(ArrowSource):
    unit = "position"  # from 0, as the frame's own library counts

    def pieces(self, paths: Sequence[str] | None) -> Iterator[ArrowPiece]:
        names, row = self._columns_for(self.names if paths is None else paths), 0
        for size, columns in self._slices(names):
            yield ArrowPiece(dict(zip(names, columns, strict=True)), range(row, row + size))
            row += size

    def _slices(self, names: list[str]) -> Iterator[tuple[int, list[Values]]]:
        """These columns a piece at a time, with the number of rows in each piece."""
        raise NotImplementedError


class PandasSource(FrameSource):
    """Its columns, and then each level of its index that has no column's name."""

    def __init__(self, options: Options, frame: Any) -> None:
        self._frame = frame
        names = list(map(_label_text, frame.columns))
        members = list(zip(names, map(_pandas_type, frame.dtypes), strict=True))
        self._levels: dict[str, int] = {}
        for level, label in enumerate(frame.index.names):
            if label is None and frame.index.nlevels > 1:
                continue
            if (name := "index" if label is None else _label_text(label)) not in names:
                self._levels[name] = level
                members.append((name, pa.null()))
        super().__init__(_NAME, options, pa.schema(members))

    def _slices(self, names: list[str]) -> Iterator[tuple[int, list[Values]]]:
        return _cut(len(self._frame), [pandas_slicer(self._column(name)) for name in names])

    def _column(self, name: str) -> Any:
        if name in self._levels:
            return self._frame.index.get_level_values(self._levels[name]).to_series()
        return self._frame.iloc[:, self._schema.names.index(name)]


class PolarsSource(FrameSource):
    def __init__(self, options: Options, frame: Any) -> None:
        self._frame = frame.lazy()
        super().__init__(_NAME, options, pa.schema(_polars_members(self._frame.collect_schema())))

    def _slices(self, names: list[str]) -> Iterator[tuple[int, list[Values]]]:
        import polars as pl

        # By place, since polars takes a name such as "*" for a pattern.
        frame = self._frame.select(pl.nth(list(map(self._schema.names.index, names)))).collect()
        return _cut(len(frame), [partial(polars_slice, column) for column in frame.get_columns()])


class StreamSource(FrameSource):
    """Anything with the Arrow C stream interface. It is read once, in constant memory."""

    def __init__(self, options: Options, reader: pa.RecordBatchReader) -> None:
        super().__init__(_NAME, options, reader.schema)
        self._reader = reader

    def _slices(self, names: list[str]) -> Iterator[tuple[int, list[Values]]]:
        for table in self._tables(names):
            yield from _cut(len(table), [partial(_arrow_slice, column) for column in table.columns])

    def _tables(self, names: list[str]) -> Iterator[pa.Table]:
        """Small batches are gathered, since each piece has a fixed cost."""
        batches, size = [], 0
        for batch in self._reader:
            batches.append(batch.select(names))
            if (size := size + len(batch)) >= _PIECE_ROWS // 8:
                yield pa.Table.from_batches(batches)
                batches, size = [], 0
        if size:
            yield pa.Table.from_batches(batches)


def _cut(
    size: int, slicers: Sequence[Callable[[slice], Values]]
) -> Iterator[tuple[int, list[Values]]]:
    for start in range(0, size, _PIECE_ROWS):
        rows = slice(start, min(start + _PIECE_ROWS, size))
        yield rows.stop - start, [slicer(rows) for slicer in slicers]


def _arrow_slice(column: pa.ChunkedArray, rows: slice) -> pa.Array:
    return contiguous(column[rows])


def _label_text(label: object) -> str:
    """The levels of a label such as ("price", "max") are joined by dots."""
    return ".".join(filter(None, map(str, label))) if isinstance(label, tuple) else str(label)


# A schema serves only to find names, so null can stand for any type but a struct.


def _pandas_type(dtype: Any) -> pa.DataType:
    return getattr(dtype, "pyarrow_dtype", pa.null())


def _polars_members(schema: Mapping[str, Any]) -> list[tuple[str, pa.DataType]]:
    return [
        (
            name,
            pa.struct(_polars_members(kind.to_schema())) if hasattr(kind, "fields") else pa.null(),
        )
        for name, kind in schema.items()
    ]


_READ_AS_THEY_ARE = {NoneType, int, float, bool}


def pandas_slicer(series: Any) -> Callable[[slice], Values]:
    """A function that gives some rows of a Series."""
    if series.dtype != "category":
        return lambda rows: _from_pandas(series.iloc[rows])
    categories = _from_pandas(series.cat.categories.to_series())
    return partial(_categorical_slice, series.array.codes, categories)


def polars_slice(series: Any, rows: slice) -> Values:
    import polars as pl

    part = series[rows]
    if part.dtype == pl.Object:
        return _plain_values(part.to_list())
    if part.dtype.is_integer() and str(part.dtype).endswith("128"):  # Arrow has no such type.
        part = part.cast(pl.String)
    return part.to_arrow()


def _categorical_slice(codes: Any, categories: Values, rows: slice) -> Values:
    codes = codes[rows]  # -1 where the value is missing
    if isinstance(categories, list):
        return [None if code < 0 else categories[code] for code in codes.tolist()]
    indices = pa.array(codes, mask=codes < 0 if codes.min() < 0 else None)
    return pa.DictionaryArray.from_arrays(indices, categories, safe=False)


def _from_pandas(series: Any) -> Values:
    import pandas as pd

    if isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    if isinstance(series.dtype, pd.PeriodDtype | pd.IntervalDtype):
        # Arrow would give a period's ordinal, so that January 2024 is 648.
        return pa.array(series.astype(str).where(series.notna()), pa.string(), from_pandas=True)
    is_object = series.dtype == object
    if not is_object or pd.api.types.infer_dtype(series) == "string":
        with suppress(pa.ArrowException, UnicodeError):
            array = pa.array(series, pa.string() if is_object else None)
            return contiguous(array) if isinstance(array, pa.ChunkedArray) else array
    values = series.to_numpy(object, copy=True)
    values[series.isna().to_numpy()] = None
    return _plain_values(values.tolist())


def _plain_values(values: list[Any]) -> list[Any]:
    if set(map(type, values)) <= _READ_AS_THEY_ARE:
        return values
    return list(map(_plain_value, values))


def _plain_value(value: Any) -> Any:
    """The value in a type that a parser might give. The reader rejects a type it does not know."""
    if isinstance(value, Enum):
        return _plain_value(value.value)
    if isinstance(value, str):
        return "".join(value)  # a plain str, also for a subclass
    if isinstance(value, datetime):  # such as a pandas Timestamp
        return datetime.combine(value.date(), value.timetz())
    if isinstance(value, np.datetime64):
        return value.astype("datetime64[us]").item()
    if isinstance(value, np.generic | np.ndarray) and value.dtype.kind != "m":
        return _plain_value(value.tolist()) if value.dtype.kind == "U" else value.tolist()
    if isinstance(value, Decimal) and value.is_finite():
        return int(value) if value == value.to_integral_value() else float(value)
    return value
