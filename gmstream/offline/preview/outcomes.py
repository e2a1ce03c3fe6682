"""The outcome of each event. A Batch cannot tell apart the events that share a message or row."""

from collections import Counter
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gmstream.events import Reason, Rejection
from gmstream.offline.preview.values import describe, values_in
from gmstream.pipeline.columns import ABSENT, all_rows
from gmstream.pipeline.fields import Fields
from gmstream.pipeline.pipeline import Pipeline
from gmstream.pipeline.table import Table
from gmstream.terminal import number
from gmstream.windows import format_time

NOTHING = "-"
"""Stands for a measure that an event leaves alone."""
_MAX_SHOWN_FIELDS = 8


class Verdict(IntEnum):
    ACCEPTED = 0
    FILTERED = 1
    SKIPPED = 2
    REJECTED = 3


class Event(NamedTuple):
    time_ms: int | None
    key: str
    cells: dict[str, str]
    """By heading: its id and weight, or what it gives each measure."""
    defaults: tuple[str, ...] = ()
    """Which of key, weight and time took its default, as no field gave it."""


class Outcome(NamedTuple):
    place: str
    verdict: Verdict
    event: Event | None = None
    detail: str = ""
    """Why there is no event."""

    @classmethod
    def rejected(cls, place: str, rejection: Rejection) -> "Outcome":
        return cls(place, Verdict.REJECTED, detail=f"{rejection.reason}: {rejection.detail}")

    @classmethod
    def too_early(cls, place: str, time_ms: int) -> "Outcome":
        return cls(
            place, Verdict.FILTERED, detail=f"its time, {format_time(time_ms)}, is before from"
        )


class Trace:
    """Validates events with each in a row of its own, so that each has its own outcome."""

    def __init__(
        self, pipeline: Pipeline, table: Table, fields: Fields, from_ms: int | None = None
    ) -> None:
        self.rows, size = table.rows, len(table.rows)
        self._fields, self._timed = fields, pipeline.timed
        apart = table._replace(rows=all_rows(size), metadata=lambda _, name: table.field(name))
        self._validation = pipeline.validation(apart, fields)
        self.batch = self._validation.run()
        events = self.batch.events
        self._rejections = {rejection.row: rejection for rejection in self.batch.rejections}
        self.verdicts = np.full(size, Verdict.FILTERED)
        self.verdicts[list(self._rejections)] = Verdict.REJECTED
        counted = events.rows if from_ms is None else events.rows[events.times_ms >= from_ms]
        self.verdicts[counted] = Verdict.ACCEPTED

    def tally(self, start: int, stop: int) -> Counter[Verdict]:
        counts = np.bincount(self.verdicts[start:stop], minlength=len(Verdict))
        return Counter(dict(zip(Verdict, counts.tolist(), strict=True)))

    def passed(self) -> NDArray[np.intp]:
        """The events that are not filtered, though they may then be rejected."""
        passed = self.verdicts != Verdict.FILTERED
        passed[[i for i, it in self._rejections.items() if it.reason == Reason.BAD_WHERE]] = 0
        return np.flatnonzero(passed)

    def outcome(self, index: int, place: str) -> Outcome:
        if rejection := self._rejections.get(index):
            return Outcome.rejected(place, rejection)
        events = self.batch.events
        at = int(np.searchsorted(events.rows, index))
        if at == len(events) or events.rows[at] != index:
            return Outcome(place, Verdict.FILTERED, detail=self._condition_values(index))
        time_ms = int(events.times_ms[at])
        if self.verdicts[index] == Verdict.FILTERED:
            return Outcome.too_early(place, time_ms)
        event = Event(
            time_ms if self._timed else None,
            self._keys[events.key_index[at]],
            self._cells(at),
            tuple(
                setting
                for setting in self._fields.unnamed
                if (self._timed or setting != "time") and self._value(setting, index) is ABSENT
            ),
        )
        return Outcome(place, Verdict.ACCEPTED, event)

    @cached_property
    def _keys(self) -> list[str]:
        return list(self.batch.events.keys)

    @cached_property
    def _ids(self) -> dict[str, list[bytes]]:
        """Each event's id, for each measure that has ids."""
        ids = {}
        for name, values in self.batch.events.measures.items():
            if values.id_texts:
                texts, index = values.id_texts()
                ids[name] = list(map(texts.encoded().__getitem__, index.tolist()))
        return ids

    def _cells(self, at: int) -> dict[str, str]:
        cells = {}
        for name, measure in self._fields.stored_measures.items():
            weight = self.batch.events.measures[name].weights[at]
            shown = number(weight, exact=True)
            if measure.is_sketch:
                id_text = self._ids[name][at].decode(errors="backslashreplace")
                if not self._fields.measure:
                    return {"id": id_text, "weight": shown}
                shown = id_text if measure.is_count else f"{id_text} ({shown})"
            cells[name] = shown if weight else NOTHING
        return cells

    def _value(self, name: str, index: int) -> object:
        return values_in(self._validation.field(name), index, index + 1)[0]

    def _condition_values(self, index: int) -> str:
        phrases = []
        for name in self._fields.inputs("where", self._fields.where or "")[:_MAX_SHOWN_FIELDS]:
            value = self._value(name, index)
            kind, shown = (
                ("", "missing") if value is ABSENT else describe(value, self._fields.markers)
            )
            phrases.append(f"{name} is {shown or kind}")
        return ", ".join(phrases)
