"""Series: which windows one lists, and what it says of each."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from gmstream.errors import QueryError
from gmstream.query.answers import Answer, DriftAnswer, answer, members
from gmstream.query.gatherer import truncate
from gmstream.query.merging import check_size
from gmstream.query.ranges import Span
from gmstream.query.selection import Partial
from gmstream.settings import Settings
from gmstream.sketch import Sketch, bulk
from gmstream.windows import WindowSpec

MAX_WINDOWS = 10_000


class Windows:
    """The windows that overlap a range, over the panes that were gathered for them."""

    def __init__(self, settings: Settings, asked: Span, covered: Span, partial: Partial) -> None:
        self._settings, self._partial = settings, partial
        self._starts = _choose(asked, covered, partial, settings.window_spec)

    def cardinalities(self, confidence: float) -> list[Answer]:
        return [
            answer(self._sketch(start).cardinality(confidence=confidence), self._span(start))
            for start in self._starts
        ]

    def drifts(self, confidence: float) -> list[DriftAnswer]:
        """A window is `truncated` here also when the one before it is truncated."""
        hop_ms, starts = self._settings.window_spec.hop_ms, self._starts
        sketches = map(self._sketch, range(starts.start - hop_ms, starts.stop, hop_ms))
        return [
            DriftAnswer(
                **members(
                    sketch.similarity(before, confidence=confidence),
                    replace(self._span(start), truncated=self._span(start - hop_ms).truncated),
                ),
                new=sketch.difference(before, confidence=confidence),
            )
            for start, (before, sketch) in zip(starts, pairwise(sketches), strict=False)
        ]

    def _sketch(self, start_ms: int) -> Sketch:
        settings, panes = self._settings, self._partial.sketches
        held = [panes[pane] for pane in settings.window_spec.panes(start_ms) if pane in panes]
        return bulk.union(held, settings.k, settings.seed)

    def _span(self, start_ms: int) -> Span:
        spec = self._settings.window_spec
        return truncate(start_ms, start_ms + spec.window_ms, self._partial, spec)


def widen(asked: Span, spec: WindowSpec) -> Span:
    """The panes of every window that overlaps a range, and of the window before the first."""
    start_ms, end_ms = asked.start_ms, asked.end_ms
    if start_ms is not None and end_ms is not None:
        _check_length(spec.windows(start_ms, end_ms), spec)
    return Span(
        None if start_ms is None else spec.windows(start_ms, start_ms + 1)[0] - spec.hop_ms,
        None if end_ms is None else spec.windows(end_ms - 1, end_ms)[-1] + spec.window_ms,
    )


def _choose(asked: Span, covered: Span, partial: Partial, spec: WindowSpec) -> range:
    """The starts of the windows that overlap what was asked for and is retained."""
    if covered.start_ms is None or covered.end_ms is None:
        return range(0)
    start_ms = covered.start_ms if asked.start_ms is None else max(asked.start_ms, covered.start_ms)
    end_ms = covered.end_ms if asked.end_ms is None else asked.end_ms
    if len(spec.windows(start_ms, end_ms)) > MAX_WINDOWS:
        # One wrong timestamp can stretch an open range over years. Keep its busiest part.
        panes = sorted(map(int, partial.sketches)) or [start_ms]
        first_ms, last_ms = _busiest(panes, (MAX_WINDOWS - 1) * spec.hop_ms - spec.window_ms)
        start_ms = first_ms if asked.start_ms is None else start_ms
        end_ms = last_ms + spec.pane_ms if asked.end_ms is None else end_ms
    windows = spec.windows(start_ms, end_ms)
    _check_length(windows, spec)
    return windows


def _busiest(panes: list[int], length_ms: int) -> tuple[int, int]:
    """The first and last pane of the latest range of this length that has the most panes."""
    ends = np.searchsorted(panes, np.add(panes, max(length_ms, 0)), side="right")
    held = ends - np.arange(len(panes))
    first = int(np.flatnonzero(held == held.max())[-1])
    return panes[first], panes[ends[first] - 1]


def _check_length(windows: range, spec: WindowSpec) -> None:
    if len(windows) > MAX_WINDOWS:
        raise QueryError(
            f"start and end span {len(windows):,} windows, and the limit is {MAX_WINDOWS:,}: "
            "narrow the range"
        )
    check_size(0, len(windows) * len(spec.panes(0)))
