"""Merging more sketches than fit in memory: an external sort by pane and key."""

import tempfile
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmstream.errors import InputError
from gmstream.offline.rows import ROWS, array_of, texts_in, with_columns
from gmstream.query.groups import UNLIMITED
from gmstream.sketch.array import SketchArray
from gmstream.sketch.maps import COUNTERS, Entries, KeyLookup, SketchMap
from gmstream.sketch.texts import Texts

_RUN_BYTES, _PAGE_BYTES, _BATCH_BYTES = 2**24, 2**22, 2**17
_ROW_BYTES = 160  # about what a row takes while it is merged, beside its value
_PLACE = ("start", "key", "end", "measure")
_ORDER = [(name, "ascending") for name in (*_PLACE, "part")]


class _Batch(NamedTuple):
    """Some rows of a sorted run, in the file."""

    first_start: int
    first_key: bytes
    position: int
    size: int
    weight: int


class Sorter:
    """Takes rows in any order, and gives them back sorted. They wait in a file with no name."""

    def __init__(self) -> None:
        self._file: Any = None
        self._waiting: list[pa.Table] = []
        self._waiting_bytes = self.row_count = 0
        self._batches: list[_Batch] = []

    def add(self, rows: pa.Table) -> None:
        self._waiting.append(rows)
        self._waiting_bytes += rows.nbytes + _ROW_BYTES * len(rows)
        if self._waiting_bytes > _RUN_BYTES:
            self.spill()

    def spill(self) -> None:
        rows = pa.concat_tables([ROWS.empty_table(), *self._waiting])
        self._waiting, self._waiting_bytes = [], 0
        if not len(rows := _latest(sort(rows)).combine_chunks()):
            return
        (batch,) = rows.to_batches()
        weights = np.append(0, (pc.binary_length(batch["value"]).to_numpy() + _ROW_BYTES).cumsum())
        cuts = np.unique(weights[:-1] // _BATCH_BYTES, return_index=True)[1].tolist()
        self.row_count += len(rows)
        try:
            self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
            for first, end in pairwise([*cuts, len(rows)]):
                begins = _order_of(batch, first)
                span = self._file.seek(0, 2), self._file.write(batch[first:end].serialize())
                self._batches.append(_Batch(*begins, *span, int(weights[end] - weights[first])))
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"cannot hold the state in a temporary file ({error.strerror}): set TMPDIR to a "
                "folder with room"
            ) from None

    def pages(self) -> Iterator[pa.Table]:
        """Sorted rows, of which those of one pane and key are in one page."""
        self.spill()
        batches, weight = sorted(self._batches), 0
        unsent = [ROWS.empty_table()]
        for batch, following in pairwise([*batches, None]):
            assert batch is not None
            self._file.seek(batch.position)
            read = pa.ipc.read_record_batch(self._file.read(batch.size), ROWS)
            unsent.append(pa.Table.from_batches([read]))
            weight += batch.weight
            if following and weight < max(_PAGE_BYTES, unsent[0].nbytes):
                continue
            rows, weight = sort(pa.concat_tables(unsent)), 0
            whole = len(rows)
            if following:  # no batch that is still unread has a row before its first
                whole = bisect_left(range(whole), following[:2], key=partial(_order_of, rows))
            unsent = [rows[whole:]]
            if whole:
                yield rows[:whole]

    def close(self) -> None:
        if self._file:
            self._file.close()


def sort(rows: pa.Table) -> pa.Table:
    return rows.sort_by(_ORDER).combine_chunks()


def _order_of(rows: pa.Table, row: int) -> tuple[int, bytes]:
    return rows["start"][row].as_py(), rows["key"][row].as_py()


def merged(
    rows: pa.Table, part: int | None = None, later: int = 0, compact: Sequence[int] = ()
) -> pa.Table:
    """One row for each pane, key and measure of some sorted rows. Raises FormatError.

    `part` and `later` are as in `Entries.add`. The measures in `compact` are made so.
    """
    return added(_latest(rows), part, later, compact)


def added(
    rows: pa.Table, part: int | None = None, later: int = 0, compact: Sequence[int] = ()
) -> pa.Table:
    """As `merged`, but every counter is added, whatever its part."""

    def add(measure: int, values: Texts, groups: NDArray[np.intp]) -> Texts:
        parsed = SketchArray.parse(values, compact=measure in compact)
        if not parsed.structs()[0].k:
            (totals := _new_counters(groups)).add(parsed, part, later)
            return _one_of_each(totals, groups)
        is_unchanged = groups[-1] + 1 == len(groups) and measure not in compact
        return values if is_unchanged else _united(parsed, groups)

    return _combine(rows, _firsts(rows, _PLACE), add)


def _latest(rows: pa.Table) -> pa.Table:
    """Sorted rows with each part's versions merged."""

    def merge(_: int, values: Texts, groups: NDArray[np.intp]) -> Texts:
        if SketchArray.parse(Texts(values.data, values.starts[:2])).structs()[0].k:
            return _united(SketchArray.parse(values), groups)
        (latest := _new_counters(groups)).merge_serialised(values)
        return _one_of_each(latest, groups)

    is_first = _firsts(rows, (*_PLACE, "part"))
    return rows if is_first.all() else _combine(rows, is_first, merge)


def _firsts(rows: pa.Table, columns: Sequence[str]) -> NDArray[np.bool_]:
    is_first: NDArray[np.bool_] = np.arange(len(rows)) == 0
    for name in columns if len(rows) > 1 else ():
        is_first[1:] |= pc.not_equal(rows[name][1:], rows[name][:-1]).to_numpy()
    return is_first


def _combine(
    rows: pa.Table,
    is_first: NDArray[np.bool_],
    merge: Callable[[int, Texts, NDArray[np.intp]], Texts],
) -> pa.Table:
    measures, parts = rows["measure"].to_numpy(), []
    for measure in np.unique(measures).tolist():
        is_own = measures == measure
        values = rows["value"] if is_own.all() else rows["value"].filter(is_own)
        groups = is_first[is_own].cumsum() - 1
        parts.append(array_of(merge(measure, texts_in(values), groups)))
    values = pa.chunked_array(parts, pa.large_binary())
    if len(parts) > 1:
        values = values.take(measures[is_first].argsort(kind="stable").argsort())
    places = rows.drop_columns("value").filter(is_first)
    return with_columns(places.append_column("value", values))


def _united(sketches: SketchArray, groups: NDArray[np.intp]) -> Texts:
    first, count = sketches.structs()[0], int(groups[-1]) + 1
    return sketches.unite(groups, count, first.k, first.seed, UNLIMITED).packed_sketches()


def _one_of_each(counters: Entries, groups: NDArray[np.intp]) -> Texts:
    return counters[np.diff(groups, prepend=-1) > 0].packed_sketches()


def _new_counters(groups: NDArray[np.intp]) -> Entries:
    """An empty counter for each group, at the place of each of its rows."""
    numbers = np.arange(groups[-1] + 2, dtype=np.int64)
    keys = Texts(numbers.tobytes(), 8 * numbers)
    lookup = KeyLookup([SketchMap(*COUNTERS)], np.zeros_like(groups), keys, groups)
    return lookup.find_or_create()[0]
