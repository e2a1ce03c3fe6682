"""The estimates that `/metrics` shows: a bounded set of keys, in the last whole window."""

import asyncio
import contextlib
import math
import time
from collections.abc import Collection

from gmstream.errors import QueryError, UnavailableError
from gmstream.events import wall_clock_ms
from gmstream.events.measures import CARDINALITY
from gmstream.monitor.watermark import watermark
from gmstream.monitor.window import Window, for_any_measure, pages, viewed
from gmstream.query.ranges import Span
from gmstream.query.ranking import RankedKeys
from gmstream.query.selection import KeySet
from gmstream.query.stream import Stream, gatherer_of
from gmstream.sketch import Estimate

_FRESH_S = 5

Totals = dict[str, dict[str, Estimate]]
"""By measure and key. One that is null is left out."""


class KeyEstimates:
    def __init__(self, stream: Stream) -> None:
        self._gatherer = gatherer_of(stream)
        self.settings = self._gatherer.settings
        self._stale_at = 0.0
        self.by_grouping: dict[tuple[str, ...], Totals] = {}
        self.left_out: dict[str, int] = {}
        """What the estimated window leaves out."""

    @property
    def by_key(self) -> dict[str, Estimate]:
        """The cardinality of whole keys."""
        return self.by_grouping.get(self.settings.fields.dimensions, {}).get(CARDINALITY, {})

    async def refresh(self) -> None:
        """A grouping that cannot be gathered in time has no estimates until the next refresh."""
        if time.monotonic() < self._stale_at or not self.settings.monitoring.metric_keys:
            return
        self._stale_at = time.monotonic() + _FRESH_S
        groupings = self.settings.monitoring.metric_by
        if CARDINALITY in self.settings.measures:
            groupings = (self.settings.fields.dimensions, *groupings)
        by_grouping = {}
        with contextlib.suppress(UnavailableError, QueryError, TimeoutError):
            async with asyncio.timeout(_FRESH_S):
                if (start_ms := await self._last_whole_window()) is not None:
                    for by in dict.fromkeys(groupings):
                        by_grouping[by] = await self._estimate(start_ms, by)
        self.by_grouping = by_grouping

    async def _last_whole_window(self) -> int | None:
        spec, state = self.settings.window_spec, await self._gatherer.progress()
        until_ms = watermark(state.statuses, spec.window.ms, 0, wall_clock_ms())
        if until_ms is None:
            return None
        start_ms = spec.before(spec.first_with(until_ms))
        span = self._gatherer.covered(Span(start_ms, spec.end(start_ms)), for_any_measure(state), 0)
        return None if span.truncated else start_ms

    async def _estimate(self, start_ms: int, by: tuple[str, ...]) -> Totals:
        is_total = not by and self.settings.fields.dimensions
        key_set = None if is_total else await self._keys(start_ms, by)
        unseen = {"0"} if key_set is None else set(key_set.keys or ())
        totals: Totals = {name: {} for name in self.settings.measures}
        async for page in pages(self._gatherer.of(*totals), [start_ms], key_set):
            window = page[start_ms]
            await asyncio.to_thread(_add, totals, window, window.rows)
            unseen -= window.rows.keys()
        _add(totals, window, unseen)
        self.left_out = window.span.left_out
        return totals

    async def _keys(self, start_ms: int, by: tuple[str, ...]) -> KeySet:
        """The heaviest by the first measure, or the groups that the listed keys are in."""
        view, wanted = self._gatherer.view(None, by), self.settings.monitoring.metric_keys
        if not isinstance(wanted, int):
            return KeySet(view, tuple(viewed(view, wanted)))
        span = Span(start_ms, self.settings.window_spec.end(start_ms))
        ranking = await RankedKeys(self._gatherer, KeySet(view), span, wanted, 0).by_total(0.95)
        return KeySet(view, tuple(answer.key for answer in ranking.keys))


def _add(totals: Totals, window: Window, keys: Collection[str]) -> None:
    for name, by_key in totals.items():
        pairs = zip(keys, window.totals(name, keys).to_list(), strict=True)
        by_key.update((key, total) for key, total in pairs if not math.isnan(total.value))
