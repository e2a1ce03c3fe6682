"""The record that the results topic has for a key and a window."""

from datetime import datetime

import msgspec

from gmstream.monitor.window import Window
from gmstream.query.status import TopId
from gmstream.settings.stream import Settings
from gmstream.sketch import Estimate, Sketch
from gmstream.sketch.estimators import algebra
from gmstream.sketch.sketch import PrivateView
from gmstream.windows import to_datetime


class WindowResult(msgspec.Struct, omit_defaults=True):
    """A key's cardinality in a window that has closed, with its 95% interval.

    Attributes:
        stream: The stream's name.
        key: The key. Several fields are joined by colons.
        start: When the window begins, in UTC.
        end: When the window ends, in UTC.
        value: The total weight of the key's distinct ids in the window.
        low: The lower end of the interval.
        high: The upper end of the interval.
        exact: Whether the value is known, so that `low` and `high` equal it.
        drift: The similarity to the window before, or None if that has expired.
        left_out: By cause, how many messages or events may belong to the window and are not in it.
        as_of: When the window was read. A late event brings a revised result, with a later `as_of`.
        sketch: Bytes for `Sketch.from_bytes`, if the stream has `result_sketches`.
        top: The heaviest ids, if the stream has `top`.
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


def results_of(
    settings: Settings, window: Window, before: Window, first_ms: int
) -> list[WindowResult]:
    """`first_ms` is the stream's first pane."""
    span, with_sketch = window.span, settings.monitoring.result_sketches
    compared = before if before.start_ms >= first_ms else None
    start, end = to_datetime(window.start_ms), to_datetime(window.end_ms)
    earlier, empty = before.readable, PrivateView(window.empty)

    def result(key: str, sketch: Sketch) -> WindowResult:
        view = window.readable[key]
        total = algebra.cardinality(view, estimator=window.estimator)
        drift = None
        if not before.span.truncated:
            similarity = algebra.similarity(view, earlier.get(key, empty))
            drift = span.qualify(before.span.qualify(similarity))
        return WindowResult(
            stream=settings.name,
            key=key,
            start=start,
            end=end,
            value=total.value,
            low=total.low,
            high=total.high,
            exact=total.exact and span.is_complete,
            drift=drift,
            as_of=window.as_of,
            sketch=sketch.to_bytes() if with_sketch else None,
            top=list(window.top_ids(key, total.value, compared, window.top)) if window.top else [],
            left_out=span.left_out,
        )

    return [result(key, sketch) for key, sketch in sorted(window.sketches.items())]
