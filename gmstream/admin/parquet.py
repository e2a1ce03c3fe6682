"""An export as Parquet: a row for each key in each pane of each tier."""

from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from gmstream.errors import QueryError
from gmstream.offline.rows import ROWS, array_of, panes_of, texts_in
from gmstream.offline.saved import Export
from gmstream.offline.saved_file import replacing
from gmstream.offline.summary import layout_of
from gmstream.query.groups import Groups
from gmstream.query.ranges import Span
from gmstream.query.selection import Partial
from gmstream.settings.stream import Settings
from gmstream.sketch import Sketch, kernel
from gmstream.sketch.array import SketchArray
from gmstream.windows import BEFORE_ALL_MS, Pane

_REGISTERS_AT_A_TIME = 2**21
_IDS = pa.struct({"code": pa.uint64(), "weight": pa.float64()})
_LEVEL_SHIFT, _BASE_AT = 49, 24  # see docs/sketch-format.md


def save_parquet(
    settings: Settings,
    export: Export,
    state: Partial,
    pages: Iterable[tuple[int, pa.Table]],
    path: Path,
    *,
    registers: bool,
) -> None:
    """The rows' measures are numbered as the settings' stored ones."""
    layout = layout_of(settings.fields, settings.estimator)
    whole_ms = max(
        [export.scope.start_ms, export.from_ms or BEFORE_ALL_MS, *export.added_ms.values()]
    )

    def tables(level: int, rows: pa.Table) -> Iterator[pa.Table]:
        ends_ms, groups = dict(panes_of(rows)[0]), _groups(settings, rows)
        from_ms = max([whole_ms, *export.horizons[level:][:1]])

        def span(start_ms: int) -> Span:
            pane = Pane(start_ms, ends_ms[start_ms])
            is_cut = start_ms < from_ms or pane.end_ms > export.scope.end_ms
            return Span(*pane, truncated=is_cut, left_out=state.left_out.between(*pane))

        step = _REGISTERS_AT_A_TIME // settings.k if registers else len(groups) + 1
        for first in range(0, len(groups) or 1, step):
            table = layout.rows(part := groups[first : first + step], span).drop_columns("widened")
            columns = {"pane": pa.repeat(str(settings.grids[level].length), len(part))}
            for name, column in part.columns.items():
                if isinstance(column, SketchArray):
                    columns[f"{name}_sketch"] = array_of(column.packed_sketches(with_top=False))
                    columns |= _for_sql(name, column.sketches(), settings.k) if registers else {}
            for name, values in columns.items():
                if name in table.column_names:
                    raise QueryError(f"the Parquet file would have two columns named {name!r}")
                table = table.append_column(name, values)
            yield table

    (empty,) = tables(0, ROWS.empty_table())
    plain = [name for name in empty.column_names if not name.endswith("_sketch")]
    options = {"compression": "zstd", "use_dictionary": plain, "write_statistics": plain}
    with (
        replacing(path, is_private=False) as file,
        parquet.ParquetWriter(file, empty.schema, **options) as writer,
    ):
        for table in chain.from_iterable(tables(*page) for page in pages):
            writer.write_table(table)


def _groups(settings: Settings, rows: pa.Table) -> Groups:
    stored, parameters = settings.fields.stored_measures, (settings.k, settings.seed)
    parts = [Groups.empty({name: it.is_counter for name, it in stored.items()}, parameters)]
    for number, (name, measure) in enumerate(stored.items()):
        if len(own := rows.filter(rows["measure"].to_numpy() == number)):
            parsed = SketchArray.parse(texts_in(own["value"]))
            column = parsed.totals().value if measure.is_counter else parsed
            keys = np.arange(len(own)), own["key"].combine_chunks()
            parts.append(Groups(own["start"].to_numpy(), *keys, {name: column}, parameters))
    return Groups.merge(parts)


def _for_sql(name: str, sketches: list[Sketch], k: int) -> dict[str, pa.Array]:
    """Columns that plain SQL can merge: registers' times, by `min`, and exact sketches' ids."""
    times = np.concatenate([np.empty(0), *map(_times, sketches)])
    pairs = [
        kernel.pairs(sketch._struct) if sketch.exact and sketch.cardinality().value else ((), ())
        for sketch in sketches
    ]
    columns = [
        np.concatenate([np.empty(0, kind), *(np.asarray(pair[at], kind) for pair in pairs)])
        for at, kind in enumerate((np.uint64, np.float64))
    ]
    ids = pa.StructArray.from_arrays(columns, fields=list(_IDS))
    starts = pa.array(np.cumsum([0, *(len(codes) for codes, _ in pairs)]), pa.int32())
    is_estimating = pa.array([not sketch.exact for sketch in sketches], pa.bool_())
    return {
        f"{name}_registers": pa.ListArray.from_arrays(np.arange(0, len(times) + 1, k), times),
        f"{name}_ids": pa.ListArray.from_arrays(starts, ids, mask=is_estimating),
    }


def _times(sketch: Sketch) -> kernel.Floats:
    """A compact register is known only to its level, so it gets the middle of that."""
    if sketch.exact or not sketch.is_compact:
        return kernel.registers(sketch._struct)[0]
    raw = sketch.to_bytes()
    levels = np.frombuffer(raw, np.uint8, sketch.k, _BASE_AT + 2).astype(np.uint64)
    levels += np.frombuffer(raw, "<u2", 1, _BASE_AT)
    return (levels << _LEVEL_SHIFT | 1 << _LEVEL_SHIFT - 1).view(np.float64)
