"""What a scan's range lacks or has in excess: for each group's period, and as warnings."""

from collections import Counter, defaultdict
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from gmstream.query.gatherer import Gatherer
from gmstream.query.ranges import Span
from gmstream.sql.buckets import Stretches, Timeline, Times
from gmstream.sql.scan import Scan
from gmstream.terminal import left_out_cell
from gmstream.windows import format_time

_TYPES = {"truncated": pa.bool_(), "widened": pa.bool_(), "left_out": pa.string()}


class Status(NamedTuple):
    truncated: bool
    widened: bool
    left_out: str


class Statuses:
    def __init__(self, scan: Scan, gatherer: Gatherer, timeline: Timeline) -> None:
        self._scan, self._gatherer, self._timeline = scan, gatherer, timeline
        self._stretches = stretches = timeline.stretches
        self._whole_from_ms = min(max(timeline.state.whole_from, default=-np.inf), timeline.held[0])
        if timeline.has_no_start:
            # The range begins with what is held. Only a period that this cuts in two is truncated.
            held = stretches.periods[timeline.is_held(stretches.starts, stretches.ends)]
            is_cut = np.isin(stretches.periods, held) & bool(scan.periods)
            is_cut &= (stretches.starts == self._whole_from_ms - 1) & (stretches.periods >= 0)
            self._stretches = stretches[is_cut | (stretches.ends > self._whole_from_ms)]

    @cached_property
    def overall(self) -> Status:
        status = self._of(self._stretches)
        return status._replace(widened=status.widened or self._coarse_until_ms is not None)

    def columns(self, starts_ms: Times, periods: Times) -> dict[str, pa.Array]:
        """For cells that begin at these times, in these periods."""
        is_by_pane = self._scan.are_periods_panes
        distinct, index = np.unique(starts_ms if is_by_pane else periods, return_inverse=True)
        statuses = list(map(self._of_pane if is_by_pane else self._of_period, distinct.tolist()))
        return {
            name: pa.array([getattr(it, name) for it in statuses], kind).take(index)
            for name, kind in _TYPES.items()
        }

    def warnings(self) -> list[str]:
        name, status, warnings = self._scan.stream.stream.name, self.overall, []
        if status.truncated:
            state = self._timeline.state
            added = (state.added_ms.get(part, -np.inf) for part in self._gatherer.parts)
            since = format_time(int(max([*state.whole_from, *added])))
            warnings.append(f"{name} is truncated: it has every event only since {since}")
        if len(cut := self._stretches[self._stretches.is_widened]):
            panes = dict.fromkeys(zip(cut.firsts.tolist(), (cut.lasts + 1).tolist(), strict=True))
            listed = " and ".join(" to ".join(map(format_time, it)) for it in list(panes)[:2])
            warnings.append(f"{name} is widened to whole panes: it has all of {listed}")
        if self._coarse_until_ms is not None:
            until = format_time(self._coarse_until_ms)
            warnings.append(f"{name} is widened: before {until} its panes are longer")
        if status.left_out:
            warnings.append(f"{name} is incomplete: its range lacks {status.left_out}")
        return warnings

    @cached_property
    def _coarse_until_ms(self) -> int | None:
        """If `time` stands for panes, and some of those are longer than the stream's own."""
        timeline, buckets = self._timeline, self._timeline.buckets
        if not (self._scan.are_periods_panes and len(buckets)):
            return None
        start_ms = max(int(buckets.starts[0]), timeline.held.start_ms)
        runs = timeline.coverage.each_pane(start_ms, int(buckets.ends[-1]))
        return max((run.end_ms for run in runs if run.level), default=None)

    @cached_property
    def _rows_by_period(self) -> dict[int, list[int]]:
        rows = defaultdict(list)
        for row, period in enumerate(self._stretches.periods.tolist()):
            rows[period].append(row)
        return rows

    def _of_period(self, period: int) -> Status:
        rows = self._rows_by_period
        return self._of(self._stretches[np.array(sorted(rows[period] + rows[-1]), np.intp)])

    def _of_pane(self, start_ms: int) -> Status:
        span = self._gatherer.covered(Span(start_ms, start_ms + 1), self._timeline.state)
        row = self._stretches.starts.searchsorted(start_ms, "right") - 1
        is_coarse = self._coarse_until_ms is not None and start_ms < self._coarse_until_ms
        is_widened = is_coarse or bool(self._stretches.is_widened[row])
        return Status(span.truncated, is_widened, left_out_cell(span.left_out))

    def _of(self, stretches: Stretches) -> Status:
        firsts, ends = stretches.runs()
        bounds = list(zip(stretches.starts[firsts].tolist(), ends.tolist(), strict=True))
        spans = [self._covered(*it) for it in bounds]
        left_out = sum((Counter(span.left_out) for span in spans), Counter[str]())
        if left_out and len(spans) > 1:  # What may belong to several ranges is left out only once.
            left_out &= Counter(self._covered(bounds[0][0], bounds[-1][1]).left_out)
        is_truncated = any(span.truncated for span in spans)
        return Status(is_truncated, bool(stretches.is_widened.any()), left_out_cell(left_out))

    def _covered(self, start_ms: int, end_ms: int) -> Span:
        timeline, state = self._timeline, self._timeline.state
        is_open = timeline.has_no_start and start_ms in (self._whole_from_ms, timeline.start_ms)
        span = self._gatherer.covered(Span(None if is_open else start_ms, end_ms), state)
        # With no start, the time before the first event is not asked for, and lacks nothing.
        is_early = timeline.has_no_start and self._whole_from_ms <= start_ms
        return replace(span, truncated=False) if is_early and end_ms <= timeline.held[0] else span
