"""A preview, and its lines for a terminal."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from gmstream.errors import GmstreamError
from gmstream.events.batch import Batch
from gmstream.offline.notes import WeightWatch
from gmstream.offline.preview.outcomes import NOTHING, Outcome, Verdict
from gmstream.offline.preview.survey import FoundField, Survey
from gmstream.pipeline.changes import CHANGES_NOTE
from gmstream.pipeline.details import listed
from gmstream.pipeline.fields import Fields
from gmstream.terminal import column_width, counted, printable, table, width
from gmstream.windows import format_time

_MAX_CELL_LENGTH = 200
_MAX_VALUES, _MAX_VALUES_WIDTH = 4, 70
_DEFAULTS = {
    "key": "the key is the one total",
    "weight": "the weight is 1",
    "time": "the time is kafka:timestamp",
}


@dataclass
class Preview:
    title: str
    unit: str
    """What the sample is made of: message or row."""
    fields: Fields
    with_events: bool
    size: int = 0
    outcomes: list[Outcome] = field(default_factory=list)
    tally: Counter[Verdict] = field(default_factory=Counter)
    """Counts every event of the sample, also those that are not shown."""
    any_passed: bool = False
    searched: int = 0
    """How many messages or rows were looked through for `passing`."""
    passing: list[Outcome] = field(default_factory=list)
    """Events that are not filtered, to show if the sample has none."""
    notes: list[str] = field(default_factory=list)
    seen: set[str] = field(default_factory=set)
    """The fields that the settings read and some event has."""
    error: GmstreamError | None = None

    def __post_init__(self) -> None:
        self.survey = Survey(self.fields.markers)
        self._weights = WeightWatch()

    def saw(self, batch: Batch) -> None:
        self.seen |= batch.seen
        texts = [self._weights.describe(batch.events), batch.has_changes and CHANGES_NOTE]
        sentences = (f"{text[0].upper()}{text[1:]}." for text in texts if text)
        self.notes += [sentence for sentence in sentences if sentence not in self.notes]

    def _unseen_lines(self) -> Iterator[str]:
        if unseen := self.fields.unseen(self.seen):
            yield f"Warning: no event here has {listed(list(unseen))}. Check the spelling."

    @property
    def needs_search(self) -> bool:
        return bool(self.tally[Verdict.FILTERED]) and not self.any_passed

    def add(self, *outcomes: Outcome) -> None:
        self.outcomes += outcomes
        self.tally.update(outcome.verdict for outcome in outcomes)

    def lines(self) -> Iterator[str]:
        """Paragraphs with a blank line between them. Every line is safe to print."""
        shows_events = self.with_events and self.size and not self.error
        paragraphs = [
            [f"{self.title}: {counted(self.size, self.unit)}"],
            list(self._field_lines()),
            [] if self.error else list(_outcome_lines(self.outcomes, self.unit)),
            list(self._search_lines()) if shows_events and self.needs_search else [],
            [*(self._setting_lines() if shows_events else ()), *self.notes],
            list(self._unseen_lines()),
            [self._tally_line()] if shows_events else [],
        ]
        for number, paragraph in enumerate(filter(None, paragraphs)):
            yield from [""] * bool(number)
            yield from map(printable, paragraph)

    def _field_lines(self) -> Iterator[str]:
        survey = self.survey
        if survey.fields:
            rows = [
                (_cell(name), *_field_cells(surveyed, survey.events))
                for name, surveyed in survey.fields.items()
            ]
            yield from table([("field", "type", "values"), *rows])
        if survey.omitted:
            yield f"and {counted(survey.omitted, 'more field')}"

    def _search_lines(self) -> Iterator[str]:
        searched = counted(self.searched, self.unit)
        if self.passing:
            yield f"None of those gets past the filter. These do, from a look through {searched}:"
            yield from _outcome_lines(self.passing, self.unit)
        else:
            yield f"Nothing gets past the filter in {searched}. Compare it with the values above."

    def _setting_lines(self) -> Iterator[str]:
        shown = [*self.outcomes, *(self.passing if self.needs_search else ())]
        events = [outcome.event for outcome in shown if outcome.event]
        defaults = Counter(setting for event in events for setting in event.defaults)
        has_keys = self.fields.key is not None or defaults["key"] < len(events)
        if has_keys and self.fields.dimensions and self.fields.format != "sketch":
            yield f"Dimensions: {', '.join(self.fields.dimensions)}."
        if self.fields.measure and any(NOTHING in event.cells.values() for event in events):
            yield f"{NOTHING} leaves a measure alone: by its filter, a null or a 0."
        if formulas := [name for name, it in self.fields.measures.items() if it.formula]:
            yield f"Computed when asked: {', '.join(formulas)}."
        for setting, default in _DEFAULTS.items():
            if count := defaults[setting]:
                part = "" if count == len(events) else f" for {count} of {len(events)} events"
                yield (
                    f"By default {default}{part}: {setting} is not set, and no field has that name."
                )

    def _tally_line(self) -> str:
        counts = ", ".join(f"{self.tally[verdict]:,} {verdict.name.lower()}" for verdict in Verdict)
        return f"{counted(self.size, self.unit)}: {counts}."


def _field_cells(surveyed: FoundField, events: int) -> tuple[str, str]:
    if surveyed.problem:
        return "unreadable", surveyed.problem
    values: list[str] = []
    for value in map(printable, filter(None, surveyed.values)):
        if len(values) == _MAX_VALUES or (
            values and width(", ".join([*values, value])) > _MAX_VALUES_WIDTH
        ):
            values.append("...")
            break
        values.append(value)
    types = ", ".join(kind for kind, _ in surveyed.types.most_common())
    rarity = f" (in {surveyed.events:,} of {events:,})" if surveyed.events < events else ""
    return _cell(types + rarity), ", ".join(values)


def _outcome_lines(outcomes: Sequence[Outcome], unit: str) -> Iterator[str]:
    """An outcome with no event has its reason in the place of the event's cells."""
    events = [outcome.event for outcome in outcomes if outcome.event]
    timed = any(event.time_ms is not None for event in events)
    names = [*["time"] * timed, "key", *events[0].cells] if events else ["why"]
    rows = [[unit, "outcome", *names]]
    measured = list(rows)
    for place, verdict, event, detail in outcomes:
        row = [_cell(place), verdict.name.lower()]
        if event:
            row += [] if event.time_ms is None else [format_time(event.time_ms)]
            no_key = "(all)" if "key" in event.defaults else "(empty)"
            row += map(_cell, [event.key or no_key, *event.cells.values()])
        measured.append(row + [""] * len(names) * (not event))
        rows.append(row if event else [*row, printable(detail), *[""] * (len(names) - 1)])
    if outcomes:
        widths = list(map(column_width, zip(*measured, strict=True)))
        yield from table(
            rows, right=[len(widths) - 1] * (names[-2:] == ["id", "weight"]), widths=widths
        )


def _cell(text: str) -> str:
    return printable(text[:_MAX_CELL_LENGTH]) + "..." * (len(text) > _MAX_CELL_LENGTH)
