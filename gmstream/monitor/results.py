"""The record that the results topic has for a key and a window."""

from datetime import datetime

import msgspec

from gmstream.monitor.window import Window
from gmstream.query.status import TopId
from gmstream.settings.stream import Settings
from gmstream.sketch import Estimate
from gmstream.sketch.estimators.algebra import has_similarity


class WindowResult(msgspec.Struct, omit_defaults=True):
    """A key's measures in a window that has closed, with their 95% intervals.

    All but `measures` is about the stream's first measure. A formula that divides by 0 is NaN, and
    so is a measure that was added after the window began.

    Attributes:
        stream: The stream's name.
        key: The key. Several fields are joined by colons.
        start: When the window begins, in UTC.
        end: When the window ends, in UTC.
        value: The total weight of the key's distinct ids in the window, or its first measure.
        low: The lower end of the interval.
        high: The upper end of the interval.
        exact: Whether the value is known, so that `low` and `high` equal it.
        drift: The similarity to the window before, or None if that has expired, or the measure has
            no ids, or has compact sketches of unequal weights.
        left_out: By cause, how many messages or events may belong to the window and are not in it.
        as_of: When the window was read. A late event brings a revised result, with a later `as_of`.
        sketch: Bytes for `Sketch.from_bytes`, if the stream has `result_sketches`.
        top: The heaviest ids, if the stream has `top`.
        measures: Each measure by its name, if the stream has `measure`.
    """

    stream: str
    key: str
    start: datetime
    end: datetime
    value: float
    low: float
    high: float
    exact: bool
    drift: Estimate | None
    as_of: datetime
    sketch: bytes | None = None
    top: list[TopId] = []
    # With no plain default, an empty one is written too.
    left_out: dict[str, int] = msgspec.field(default_factory=lambda: {})  # noqa: PIE807
    measures: dict[str, Estimate] = {}


def measures_of(settings: Settings) -> list[str]:
    """The measures that a result has."""
    return list(settings.measures)[: None if settings.fields.measure else 1]


def results_of(
    settings: Settings, window: Window, before: Window, first_ms: int
) -> list[WindowResult]:
    """`first_ms` is the stream's first pane."""
    span, keys, names = window.span, sorted(window.rows), measures_of(settings)
    compared, first = before if before.start_ms >= first_ms else None, names[0]
    has_ids = settings.measures[first].is_sketch and window.holds(first)
    has_drift, estimator = has_ids and before.holds(first), settings.estimator_of(first)
    named = names if settings.fields.measure else []
    with_sketch = has_ids and settings.monitoring.result_sketches

    def totals(name: str) -> list[Estimate]:
        column = window.totals(name, keys)
        return column._replace(exact=column.exact & span.is_complete).to_list()

    def result(key: str, total: Estimate, *others: Estimate) -> WindowResult:
        sketch, drift = window.sketch(first, key) if has_ids else None, None
        earlier = before.sketch(first, key) if has_drift else None
        if sketch and earlier and has_similarity(sketch, earlier, estimator):
            similarity = sketch.similarity(earlier, estimator=estimator)
            drift = span.qualify(before.span.qualify(similarity))
        return WindowResult(
            stream=settings.name,
            key=key,
            start=window.start,
            end=window.end,
            value=total.value,
            low=total.low,
            high=total.high,
            exact=total.exact,
            drift=drift,
            as_of=window.as_of,
            sketch=sketch.to_bytes() if sketch is not None and with_sketch else None,
            top=list(window.top_ids(first, key, total.value, compared)) if has_ids else [],
            left_out=span.left_out,
            measures=dict(zip(named, (total, *others), strict=False)),
        )

    return list(map(result, keys, *map(totals, names)))
