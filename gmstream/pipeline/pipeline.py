"""The one road from a reader's tables to events.

Table -> skip deletes -> unnest -> logical types -> where -> id, key, weight, time -> Batch
         `changes.py`   `unnest.py`  `connect.py`    `validation.py`
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import tzinfo
from functools import cache, partial
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from gmstream.events.batch import DELETE, Batch, Reason, Rejection, Skip
from gmstream.events.limits import MAX_COMPUTED_BYTES
from gmstream.pipeline.changes import ChangeFinder
from gmstream.pipeline.columns import Column, all_rows
from gmstream.pipeline.connect import JsonSchemas, with_scales, with_variable_decimals
from gmstream.pipeline.fields import Fields
from gmstream.pipeline.names import PAYLOAD, SCHEMA, path_of
from gmstream.pipeline.table import Table, splits
from gmstream.pipeline.texts import Budget, OverBudget
from gmstream.pipeline.unnest import Elements
from gmstream.pipeline.validation import Validation


class Pipeline:
    """It tells a reader which paths to read, and makes events of them. It is thread-safe."""

    def __init__(
        self,
        fields: Fields,
        *,
        timed: bool = True,
        date_zone: tzinfo | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        """Without `timed`, no time is read. A date begins at midnight in `date_zone`, which is that
        of the windows. `names` are fields to read in the place of those that `fields` names.
        """
        self.fields, self.timed, self.date_zone = fields, timed, date_zone
        self.names = fields.field_names(timed=timed) if names is None else names
        self.named_paths = named = list(dict.fromkeys(filter(None, map(path_of, self.names))))
        self._changes = ChangeFinder(fields, named)
        arrays = [name for name, _ in splits(fields.unnest)] if fields.unnest else []
        self._has_schemas = any(path.partition(".")[0] == PAYLOAD for path in (*named, *arrays))
        implied = [*arrays, *filter(None, map(_scale_beside, named)), *[SCHEMA] * self._has_schemas]
        self.paths = list(dict.fromkeys([*named, *implied, *self._changes.paths]))
        """All that a reader must read. The named ones come first, and most topics lack the rest."""
        self.only_tested = frozenset(self._changes.only_tested) - {*named, *implied}
        """The paths that are tested only for being absent or null. Their values are not needed."""

    def run(self, tables: Iterable[Table], rejections: list[Rejection]) -> Batch:
        """The reader adds to `rejections` while it yields its tables."""
        batches = []
        for events, dropped in map(self.expand, tables):
            batches += [self.validate(events), dropped]
        return Batch.join([*batches, Batch(rejections=rejections)])

    def expand_all(
        self, tables: Iterable[Table], rejections: list[Rejection]
    ) -> tuple[list[Table], Batch]:
        """As `run`, but it stops before validation and holds all the tables at once."""
        expanded = [self.expand(table) for table in tables if len(table.rows)]
        dropped = Batch.join([*(batch for _, batch in expanded), Batch(rejections=rejections)])
        return [table for table, _ in expanded if len(table.rows)], dropped

    def expand(self, table: Table) -> tuple[Table, Batch]:
        """The events in a table, and the rows that give none. One row may give many."""
        schemas = JsonSchemas(table.column(SCHEMA)) if self._has_schemas else None
        typed, everywhere = partial(self._typed, schemas), all_rows(len(table.rows))
        if self.fields.unnest is None:
            events = table._replace(column=partial(typed, table, (), everywhere))
            return self._without_deletes(events, table)
        is_deleted, dropped = np.zeros(len(everywhere), np.bool_), Batch()
        if self._changes.encloses_array:
            is_deleted, dropped = self._find_deletes(table)
        elements = Elements(table, self.fields.unnest, ~is_deleted, typed)
        events, empty = elements.events(self.named_paths)
        if not self._changes.encloses_array:
            events, dropped = self._without_deletes(events, events)
        return events, Batch.join([dropped, empty])

    def validate(self, events: Table, fields: Fields | None = None) -> Batch:
        """Filter, accept or reject each event. `fields` may add what a file's rows have settled."""
        if not (size := len(events.rows)):
            return Batch()
        with suppress(OverBudget):
            return self.validation(events, fields, Budget(MAX_COMPUTED_BYTES)).run()
        if size == 1:
            detail = f"The event's expressions need over {MAX_COMPUTED_BYTES >> 20} MiB, the limit."
            return Batch(rejections=[Rejection(events.rows.item(0), Reason.TOO_LARGE, detail)])

        def half(places: NDArray[np.intp]) -> Batch:
            def run() -> Batch:
                return self.validate(events.take(places), fields)

            def id_texts(name: str) -> Any:
                return cast(Any, run().events.measures[name].id_texts)()

            batch = run()
            # Computed ids are what was too large to hold, so they are computed again if needed.
            measures = {
                name: values._replace(id_texts=partial(id_texts, name))
                for name, values in batch.events.measures.items()
            }
            return replace(batch, events=replace(batch.events, measures=measures))

        events = events._replace(column=cache(events.column))
        return Batch.join(list(map(half, np.array_split(all_rows(size), 2))))

    def validation(
        self, events: Table, fields: Fields | None = None, budget: Budget | None = None
    ) -> Validation:
        return Validation(events, fields or self.fields, self.timed, self.date_zone, budget)

    def _find_deletes(self, table: Table) -> tuple[NDArray[np.bool_], Batch]:
        is_deleted, has_changes = self._changes.find(table)
        rows = table.rows[is_deleted] if has_changes else table.rows[:0]
        skips = (Skip(rows, DELETE),) if len(rows) else ()
        return is_deleted, Batch(skipped=len(rows), skips=skips, has_changes=has_changes)

    def _without_deletes(self, events: Table, written: Table) -> tuple[Table, Batch]:
        is_deleted, dropped = self._find_deletes(written)
        return events.take(np.flatnonzero(~is_deleted)) if dropped.skipped else events, dropped

    def _typed(
        self,
        schemas: JsonSchemas | None,
        table: Table,
        steps: tuple[str, ...],
        tops: NDArray[np.intp],
        path: str,
    ) -> Column:
        """A column with its logical types. `table` lies these steps into the objects `tops`."""
        column = table.column(path)
        if schemas:
            column = schemas.mark(column, ".".join(filter(None, [*steps, path])), tops)
        if scale := _scale_beside(path):
            column = with_scales(column, table.column(scale))
        return with_variable_decimals(column)


def _scale_beside(path: str) -> str | None:
    return f"{path.removesuffix('value')}scale" if path.endswith(".value") else None
