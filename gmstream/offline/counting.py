"""`gmstream.count`: what the command of that name does, for a program or a notebook."""

import io
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from datetime import timedelta
from typing import Any, overload

import pyarrow as pa

from gmstream.errors import ConfigError, InputError
from gmstream.formats.files.frames import open_frame
from gmstream.formats.files.input_file import Options
from gmstream.offline.loading import Loader
from gmstream.offline.notes import abridged, describe_lookalikes
from gmstream.offline.output import describe_unlisted
from gmstream.offline.summary import Summary
from gmstream.settings.schema import CountOptions, FileOptions
from gmstream.settings.setting import check, select
from gmstream.sketch import Sketch
from gmstream.sketch.incomplete import new_gaps
from gmstream.sketch.sketch import mark
from gmstream.windows import to_datetime

_MAX_NOTES = 10


@overload
def count(data: Any, *, measure: None = None, **settings: Any) -> dict[Any, Sketch]: ...
@overload
def count(data: Any, *, measure: str | Sequence[str], **settings: Any) -> pa.Table: ...
def count(
    data: Any,
    *,
    key: str | Sequence[str] | None = None,
    id: str | Sequence[str] | None = None,
    weight: str | float | None = None,
    measure: str | Sequence[str] | None = None,
    where: str | None = None,
    time: str | Sequence[str] | None = None,
    window: str | timedelta | None = None,
    hop: str | timedelta | None = None,
    window_timezone: str | None = None,
    k: int | None = None,
    seed: int | None = None,
    compact: bool | Sequence[str] | None = None,
    strict: bool = False,
    **settings: Any,
) -> dict[Any, Sketch] | pa.Table:
    """A sketch of each key's distinct ids, as a worker would make it, or a table of measures.

    ```python
    revenue = gmstream.count(orders, key="shop", id="order", weight="total")
    revenue["paris"].cardinality()
    ```

    Args:
        data: A pandas or polars frame, lazy or not; an Arrow table, or any other table with
            `__arrow_c_stream__`; or the path of a file or folder, or several paths.
        key: The column or columns to group by. By default the column `key`, else one total.
        id: The column or columns whose distinct values are counted. By default `id`.
        weight: The column with each id's weight, or a constant. An id counts once, with its
            largest weight. By default the column `weight`, else 1.
        measure: What to count, such as `["count(*) as orders", "sum(total) as revenue"]`.
        where: An SQL condition that a row must meet, such as `"status = 200"`. Any column above
            can be computed in the same language, as in `weight="expr:price * quantity"`.
        time: The column with each row's time. By default `time`.
        window: A length such as `1h`, `1d` or `1mo`, for a sketch of each key in each window.
        hop: How often a window begins. By default, when the last one ends.
        window_timezone: The zone whose clock the windows follow. By default UTC.
        k: The registers of each sketch. By default 1,024, for a standard error of 3.1%.
        seed: Only sketches with the same `k` and `seed` combine. By default 0.
        compact: Whether to make compact sketches, or the measures for which to.
        strict: Whether a rejected row is an error. Otherwise one warning tells of them all.
        **settings: The other flags of `gmstream count` that say how to read rows, such as
            `timezone`, `time_format`, `missing`, `unnest` and `encoding`.

    Returns:
        The sketches by key, in sorted order. A key is text, as it is on a worker: the values of
        several columns are joined by colons, and one total has the key "". With `window`, they
        are by `(key, start)`, where `start` is a datetime in UTC. If a window lacks rejected or
        deleted rows, no estimate from its sketches is `exact`, and each has `left_out`.
        With `measure`, an Arrow table as `Stream.table` gives it, by all of the key's dimensions.

    Raises:
        InputError: A column is not there, a file cannot be read, or every row was rejected.
        ConfigError: A setting is invalid.
    """
    settings |= select(locals(), CountOptions)
    check(CountOptions, settings, "count")
    notes: list[str] = []
    options = Options(**select(settings, FileOptions), note=notes.append, keywords=True)
    loader = Loader(settings, options)
    if measure is not None and not loader.requested.fields.measure:
        raise ConfigError("measure is empty: give one such as 'count(*) as rows', or leave it out")
    summary = _load(loader, data)
    if summary.definitions and measure is None:
        texts = summary.definitions.measure_texts
        raise InputError(f"the saved sketches have measures: give measure={texts}")
    notes = [*abridged(notes, _MAX_NOTES), *describe_lookalikes(summary.keys)]
    if loader.tally.has_lost_rows:
        notes.append("\n".join(loader.tally.report()))
    for text in [*notes, *describe_unlisted(summary)]:
        warnings.warn(text, stacklevel=2)
    return pa.concat_tables(summary.table()) if summary.definitions else _sketches(summary)


def _load(loader: Loader, data: Any) -> Summary:
    table = open_frame(data, loader.options)
    return loader.load(_paths(data)) if table is None else loader.load_frame(table)


def _paths(data: Any) -> list[str]:
    is_several = isinstance(data, Iterable) and not isinstance(data, str | Mapping | io.IOBase)
    paths = []
    for path in data if is_several else [data]:
        if not isinstance(path, str | os.PathLike):
            kind = type(data).__name__ + (f" of {type(path).__name__}" if is_several else "")
            raise InputError(
                f"data has the type {kind}: give a pandas, polars or Arrow table, or the path of "
                "a file, or several paths"
            )
        paths.append(os.path.expanduser(path))  # noqa: PTH111 (it never raises)
    if not paths:
        raise InputError("data is an empty list of paths: give at least one")
    return paths


def _sketches(summary: Summary) -> dict[Any, Sketch]:
    by_key: dict[Any, Sketch] = {}
    for sketches, start_ms, _, left_out in summary.windows():
        start = None if start_ms is None else to_datetime(start_ms)
        gaps = new_gaps(left_out)
        for key, sketch in sketches.items():
            mark(sketch, gaps)
            by_key[key if start is None else (key, start)] = sketch
    return {key: by_key[key] for key in sorted(by_key)}
