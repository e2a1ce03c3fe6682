"""Cutting time into the stretches that a select tells apart, by evaluating its own expressions.

First the edges of its ranges are found, and moved out to whole panes. Then, within those ranges,
each instant at which a witness (see `steps.py`) changes. Both searches go from long steps to short
ones, and skip a stretch whose two ends agree. Neighbours with the same features are joined again,
and if a bound is then inside a pane, the statement is refused.
"""

import bisect
import functools
import math
from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass, fields, replace
from datetime import tzinfo
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from sqlglot import exp

from gmstream.errors import QueryError
from gmstream.events.times import DAY_MS
from gmstream.query.admission import in_thread
from gmstream.query.selection import Partial
from gmstream.sketch.kernel import Flags, Indices
from gmstream.sql import limits
from gmstream.sql.scan import Scan
from gmstream.sql.steps import FIRST, LAST, depends_on_time
from gmstream.windows import Coverage, Pane, format_time, to_datetime

Times = NDArray[np.int64]
Evaluate = Callable[..., Awaitable[list[pa.Array]]]
"""`Statement.evaluate`, for one scan."""

_STEPS_MS = [*(DAY_MS * 32**n for n in (4, 3, 2, 1, 0)), 3_600_000, 900_000, 60_000, 1_000, 50]
_STRETCHES_AT_A_TIME = 1_024
_YEAR_2100_MS = 4_102_444_800_000
_CALENDAR_CYCLE_MS = 146_097 * DAY_MS  # 400 years, after which dates fall on the same weekdays


@dataclass(frozen=True)
class Stretches:
    """Ranges of time in order, with a row for each."""

    starts: Times
    ends: Times
    firsts: Times
    lasts: Times
    """With `firsts`, the instants at which the select's ranges are compared."""
    is_widened: Flags
    classes: Times
    """Equal where the features are."""
    periods: Times
    """Equal where the groups' expressions of time are. -1 if it may be in every group."""

    def __getitem__(self, rows: Flags | Indices) -> Self:
        return type(self)(*(getattr(self, it.name)[rows] for it in fields(self)))

    def __len__(self) -> int:
        return len(self.starts)

    def runs(self, labels: Times | None = None) -> tuple[Indices, Times]:
        """Join neighbours that touch and have one label. Gives the runs' first rows and ends."""
        is_joined = self.starts[1:] == self.ends[:-1]
        if labels is not None:
            is_joined &= labels[1:] == labels[:-1]
        firsts = np.flatnonzero(np.append(True, ~is_joined))[: len(self)]
        return firsts, self.ends[np.append(firsts[1:], len(self))[: len(self)] - 1]


class Timeline:
    """What a stream holds, by its `state`, as a scan divides it."""

    def __init__(self, scan: Scan, state: Partial, evaluate: Evaluate, zones: Iterable[tzinfo]):
        self._scan, self._evaluate, self.state = scan, evaluate, state
        self._grids = grids = scan.stream.gatherer.settings.grids
        self.coverage = Coverage(grids, state.horizons, None)
        self.held = held = Pane(state.first_ms or 0, state.end_ms or 0)
        """Only this is searched. Outside it, stretches serve to say what an answer lacks."""
        self._hull = Pane(grids[-1].floor(held.start_ms), grids[-1].ceil(held.end_ms))
        # Every pane begins at a multiple of this unit.
        self._unit_ms = math.gcd(grids[0].length.ms, DAY_MS if grids[0].is_regular else 900_000)

        self.start_ms = min(self._hull.start_ms - 2, 0)
        lacks = [ms for mark in state.marks for ms in (mark.start_ms, mark.end_ms)]
        lacks += [ms - back for ms in state.whole_from for back in (0, 1)]
        outside = [ms for ms in (*lacks, *self._hull) if not held.start_ms < ms < held.end_ms]
        changes = (ms for zone in zones for ms in _clock_changes(zone, held))
        self._fixed = np.unique(
            [
                *(self.start_ms, self.start_ms + 1, *held),
                *np.clip(outside, self.start_ms, max(self._hull.end_ms, _YEAR_2100_MS)),
                *(ms for ms in changes if (ms - held.start_ms) % self._unit_ms == 0),
            ]
        )
        """The bounds that every search begins with. Between them, no clock goes back."""
        self.has_no_start = True
        self.stretches: Stretches
        """All those that the select wants."""
        self.buckets: Stretches
        """Those to read, each of whole panes."""

    async def divide(self) -> None:
        starts, ends, is_widened = await self._find_ranges()
        self.stretches, is_uniform = await self._find_stretches(starts, ends, is_widened)
        self.buckets = await in_thread(self._whole_buckets, self.stretches[is_uniform])

    async def _find_ranges(self) -> tuple[Times, Times, Flags]:
        """The stretches in which no edge changes, and each pane that one cuts, if it is wanted."""
        scan, edges = self._scan, self._scan.steps.edges
        bounding = [it for it in scan.times.conditions if not depends_on_time(it, scan.alias)]
        starts, ends, varies = await self._search(self._fixed[:-1], self._fixed[1:], edges)
        while True:
            (is_wanted,) = await self._probe({FIRST: [starts], LAST: [ends - 1]}, bounding)
            is_held = self.is_held(starts, ends)
            wanted = zip(*(it[is_wanted & is_held].tolist() for it in (starts, ends)), strict=True)
            cut = {pane for bounds in wanted for pane in self.coverage.cut_panes(*bounds)}
            if not (edges and cut):
                self.has_no_start = bool(is_wanted[0])
                return starts[is_wanted], ends[is_wanted], (is_held & varies)[is_wanted]
            bounds = np.union1d(np.append(starts, ends[-1]), list(cut))
            for start_ms, end_ms in cut:
                bounds = bounds[(bounds <= start_ms) | (bounds >= end_ms)]
            starts, ends = bounds[:-1], bounds[1:]
            _, keys = await self._probe({"time": [starts, ends - 1]}, [], edges)
            varies = keys[: len(starts)] != keys[len(starts) :]

    async def _find_stretches(
        self, range_starts: Times, range_ends: Times, is_widened: Flags
    ) -> tuple[Stretches, Flags]:
        """Also gives which of them are known to have the same features throughout."""
        scan, needs = self._scan, self._scan.times
        witnesses = [
            w for it in (*needs.conditions, *needs.features) for w in scan.steps.witnesses(it)
        ]
        bounds = functools.reduce(np.union1d, (range_starts, range_ends, self._fixed))
        is_wanted = range_starts.searchsorted(bounds, "right") > range_ends.searchsorted(
            bounds, "right"
        )
        places = np.flatnonzero(is_wanted)
        starts, ends, varies = await self._search(
            bounds[places], bounds[places + 1], list(dict.fromkeys(witnesses)), must_fit=True
        )
        owners = range_starts.searchsorted(starts, "right") - 1
        firsts, lasts = range_starts[owners], range_ends[owners] - 1
        probes = {
            "time": [starts, starts[:1] + _CALENDAR_CYCLE_MS],
            FIRST: [firsts, firsts[:1]],
            LAST: [lasts, lasts[:1]],
        }
        conditions = [it for it in needs.conditions if depends_on_time(it, scan.alias)]
        lists = [needs.features] + [scan.periods] * (scan.periods != needs.features)
        passes, classes, *others = await self._probe(probes, conditions, *lists)
        periods = others[0] if others else classes.copy()
        count = len(starts)
        if count and scan.periods and periods[0] == periods[count]:  # as the hours of the day do
            periods[:count][varies] = -1
        columns = starts, ends, firsts, lasts, is_widened[owners], classes[:count], periods[:count]
        is_kept = passes[:count] | varies
        return Stretches(*columns)[is_kept], ~varies[is_kept]

    def _whole_buckets(self, stretches: Stretches) -> Stretches:
        firsts, ends = stretches.runs(stretches.classes)
        buckets = stretches[firsts]
        hull = self._hull
        joined = replace(buckets, starts=buckets.starts.clip(*hull), ends=ends.clip(*hull))
        joined = joined[self.is_held(joined.starts, joined.ends)]
        if len(joined) > limits.MAX_BUCKETS:
            raise self._too_many()
        if pane := self.first_cut(joined, self.coverage):
            raise self._misfit(pane)
        return joined

    @staticmethod
    def first_cut(buckets: Stretches, coverage: Coverage) -> Pane | None:
        bounds = zip(buckets.starts.tolist(), buckets.ends.tolist(), strict=True)
        return next((pane for it in bounds for pane in coverage.cut_panes(*it)), None)

    async def _search(
        self, starts: Times, ends: Times, witnesses: Sequence[exp.Expr], *, must_fit: bool = False
    ) -> tuple[Times, Times, Flags]:
        """Cut stretches where a witness changes. Gives which of them it still changes within."""
        if not (witnesses and len(starts)):
            return starts, ends, np.zeros(len(starts), np.bool_)
        given, settled = starts, list[tuple[Times, Times, Flags, pa.Array]]()
        steps_ms = [ms for ms in _STEPS_MS if ms > self._unit_ms and ms % self._unit_ms == 0]
        steps_ms.append(self._unit_ms)
        while len(starts):
            length_ms = (ends - starts)[self.is_held(starts, ends)].sum()
            while len(steps_ms) > 1 and length_ms // steps_ms[1] <= _STRETCHES_AT_A_TIME:
                del steps_ms[0]
            if length_ms // steps_ms[0] > 8 * limits.MAX_BUCKETS:
                raise self._too_many()
            starts, ends = self._split(starts, ends, steps_ms.pop(0))
            times = {"time": np.concatenate([starts, ends - 1])}
            _, keys = await self._evaluate(pa.table(times), [], witnesses)
            at_start, at_end = keys[: len(starts)], keys[len(starts) :]
            varies = _differ(at_start, at_end)
            is_open = varies & self.is_held(starts, ends)
            if must_fit and len(cut := starts[is_open & (ends - starts <= self._unit_ms)]):
                raise self._misfit(Pane(*self.coverage.fit(int(cut[0]), int(cut[0]) + 1)))
            is_open &= bool(steps_ms)
            is_done = ~is_open
            settled.append(
                (starts[is_done], ends[is_done], varies[is_done], at_start.filter(is_done))
            )
            starts, ends = starts[is_open], ends[is_open]
        *columns, all_keys = zip(*settled, strict=True)
        order = np.argsort(np.concatenate(columns[0]))
        starts, ends, varies = (np.concatenate(column)[order] for column in columns)
        keys = pa.concat_arrays(all_keys).take(order)
        begins = np.append(True, _differ(keys[1:], keys[:-1]) | varies[1:] | varies[:-1])
        begins |= np.isin(starts, given)
        return starts[begins], ends[np.append(begins[1:], True)], varies[begins]

    def _split(self, starts: Times, ends: Times, step_ms: int) -> tuple[Times, Times]:
        """Cut those that are held at each multiple of a step, and after their first unit."""
        origin_ms, is_held = self.held.start_ms % self._unit_ms, self.is_held(starts, ends)
        firsts = (starts - origin_ms) // step_ms + 1
        counts = ((ends - 1 - origin_ms) // step_ms + 1 - firsts) * is_held
        numbers = np.arange(counts.sum()) + np.repeat(firsts - counts.cumsum() + counts, counts)
        trial = np.minimum(starts + self._unit_ms, ends)[is_held][:1]  # for an early refusal
        cuts = np.setdiff1d(np.append(numbers * step_ms + origin_ms, trial), ends)
        return np.union1d(starts, cuts), np.union1d(ends, cuts)

    async def _probe(
        self, probes: dict[str, list[Times]], conditions: list[exp.Expr], *lists: list[exp.Expr]
    ) -> list[NDArray[Any]]:
        """Whether each probe passes, and for each list a number that stands for its values."""
        table = pa.table({name: np.concatenate(parts) for name, parts in probes.items()})
        passes, *keys = await self._evaluate(table, conditions, *lists)
        numbers = (key.dictionary_encode().indices.to_numpy().astype(np.int64) for key in keys)
        return [passes.to_numpy(zero_copy_only=False), *numbers]

    def is_held(self, starts: Times, ends: Times) -> Flags:
        return (starts < self.held.end_ms) & (ends > self.held.start_ms)

    def _misfit(self, pane: Pane) -> QueryError:
        settings = self._scan.stream.gatherer.settings
        zone = settings.window_spec.zone
        grid = next((it for it in self._grids if it.pane(pane.start_ms) == pane), self._grids[0])
        advice = f"use multiples of {grid.length} in the time zone {zone}"
        if grid is not self._grids[0]:
            finest = self.coverage.each_pane(*self.held)[-1]
            since = format_time(finest.start_ms, zone)
            advice += f", or add time >= '{since}', since when it holds shorter panes"
        return QueryError(
            f"a group or a condition on time would split the pane of {settings.name} that begins "
            f"at {format_time(pane.start_ms, zone)}, whose events cannot be told apart: {advice}"
        )

    def _too_many(self) -> QueryError:
        return QueryError(
            f"the statement cuts time into more than {limits.MAX_BUCKETS:,} parts: "
            "narrow its range, or group by a longer unit"
        )


def _differ(a: pa.Array, b: pa.Array) -> Flags:
    return np.asarray(pc.not_equal(a, b))


def _clock_changes(zone: tzinfo, held: Pane) -> list[int]:
    if zone.utcoffset(None) is not None:
        return []
    first, last = (min(max(to_datetime(ms - 1).year, 1900), 2100) for ms in held)
    changes = (ms for year in range(first, last + 1) for ms in _changes_in(zone, year))
    return [ms for ms in changes if held.start_ms < ms < held.end_ms]


@functools.lru_cache(1024)
def _changes_in(zone: tzinfo, year: int) -> list[int]:
    def offset(time_ms: int) -> object:
        return to_datetime(time_ms).astimezone(zone).utcoffset()

    start_ms, changes = int(np.datetime64(str(year), "ms").astype(np.int64)), []
    for week_ms in range(start_ms, start_ms + 366 * DAY_MS, 7 * DAY_MS):
        seconds, before = range(week_ms, week_ms + 7 * DAY_MS + 1, 1_000), offset(week_ms)
        if offset(seconds[-1]) != before:
            changes.append(
                seconds[bisect.bisect(seconds, False, key=lambda ms: offset(ms) != before)]
            )
    return changes
