"""Debezium's deletes and updates, in its envelope or after its ExtractNewRecordState transform.

Many other events have a field `op` too. So it counts as Debezium's only if the settings read
fields inside `after`, and it marks a delete only where `after` is null.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmstream.pipeline.columns import Column, ErrorCode, ReadResult
from gmstream.pipeline.fields import Fields
from gmstream.pipeline.names import PAYLOAD, path_of
from gmstream.pipeline.table import Table
from gmstream.pipeline.texts import spell

_DELETED = "__deleted"
_OPERATIONS = pa.array(["d", "t", "u"])  # delete, truncate and update
_UPDATE = 3
_ENVELOPE_FIELDS = "before", "source.connector"  # They identify an envelope with no `after`.
_TRUE = pa.array(["true"])

CHANGES_NOTE = (
    "The change events include a delete or an update. A sketch cannot forget an id or lower its "
    "weight: a deleted row stays counted, and an updated one counts under each key that it has "
    "had, with its largest weight. Sums match the table only if its rows are just added"
)


class ChangeFinder:
    def __init__(self, fields: Fields, paths: Sequence[str]) -> None:
        """`paths` are all that the settings name."""

        def read_by(*roles: str) -> list[str]:
            names = (named for named in fields.names() if not roles or named[0] in roles)
            return [path_of(field) or "" for named in names for field in fields.inputs(*named)]

        unnest = [f"{fields.unnest}."] if fields.unnest else []
        self.encloses_array = bool(_roots(unnest, "after"))
        """Whether `unnest` goes into an envelope. If not, each element may be one."""
        # A stream whose id is in `before`, or that reads `__deleted`, deals with deletes itself.
        envelopes = _roots(read_by() + unnest, "after") - _roots(read_by("id"), "before")
        self._envelopes = sorted(envelopes)
        self._flags = [_DELETED] + [f"{PAYLOAD}.{_DELETED}"] * (
            "" in _roots([*paths, *unnest], PAYLOAD)
        )
        self._skips_flagged = set(self._flags).isdisjoint(paths)
        names = "op", "after", *_ENVELOPE_FIELDS
        self.only_tested = [root + name for root in self._envelopes for name in names[1:]]
        self.paths = self._flags + [root + name for root in self._envelopes for name in names]

    def find(self, table: Table) -> tuple[NDArray[np.bool_], bool]:
        """Which events leave no row to count, and whether any is a delete or an update."""
        column, is_deleted, has_changes = table.column, np.zeros(len(table.rows), np.bool_), False
        for flag in self._flags:
            if (places := _places(column(flag), _TRUE)) is not None:
                has_changes = True
                is_deleted |= (places > 0) & self._skips_flagged
        for root in self._envelopes:
            operations = _places(column(f"{root}op"), _OPERATIONS)
            if operations is None:
                continue
            after = column(f"{root}after").presence()
            has_row = (after != ErrorCode.ABSENT) & (after != ErrorCode.EMPTY)
            is_envelope = after != ErrorCode.ABSENT
            for name in () if is_envelope.all() else _ENVELOPE_FIELDS:
                is_envelope |= ~column(root + name).lacks
            deletes = is_envelope & ~has_row & (operations > 0) & (operations != _UPDATE)
            is_deleted |= deletes
            has_changes |= bool((deletes | (has_row & (operations == _UPDATE))).any())
        return is_deleted, has_changes


def _roots(paths: Iterable[str], name: str) -> set[str]:
    """What comes before the name in each path that goes through it: "", or such as "payload."."""
    found = (f".{path}".partition(f".{name}.") for path in paths)
    return {f"{before}."[1:] for before, middle, _ in found if middle}


def _places(column: Column, texts: pa.StringArray) -> NDArray[np.uint8] | None:
    """Each value's place among the texts, from 1, or 0. None if all would be 0."""
    if not column.parts:
        return None

    def read(array: pa.Array) -> ReadResult:
        places = pc.index_in(spell(array), texts).fill_null(-1).to_numpy() + 1
        return ReadResult(places.astype(np.uint8), np.zeros(len(array), np.uint8))

    places, errors = column.read(read, np.uint8)
    places = places * (errors == ErrorCode.NONE)
    return places if places.any() else None
