"""The estimates that `/metrics` shows: a bounded set of keys, in the last whole window."""

import asyncio
import heapq
import time

from gmstream.errors import QueryError, UnavailableError
from gmstream.events import wall_clock_ms
from gmstream.monitor.watermark import watermark
from gmstream.monitor.window import pages
from gmstream.query.ranges import Span
from gmstream.query.selection import KeySet
from gmstream.query.stream import Stream, gatherer_of
from gmstream.sketch import Estimate, Sketch
from gmstream.sketch.estimates import exactly

_FRESH_S = 5


class KeyEstimates:
    def __init__(self, stream: Stream) -> None:
        self._gatherer = gatherer_of(stream)
        self._stale_at = 0.0
        self.by_key: dict[str, Estimate] = {}
        self.left_out: dict[str, int] = {}
        """Of the window that those are for."""

    async def refresh(self) -> None:
        """If a partition cannot answer, there are no estimates until the next refresh."""
        if time.monotonic() < self._stale_at:
            return
        self._stale_at = time.monotonic() + _FRESH_S
        try:
            self.by_key = await asyncio.wait_for(self._estimate(), _FRESH_S)
        except (UnavailableError, QueryError, TimeoutError):
            self.by_key = {}

    async def _estimate(self) -> dict[str, Estimate]:
        settings = self._gatherer.settings
        spec, keys = settings.window_spec, settings.monitoring.metric_keys
        if not keys:
            return {}
        state = await self._gatherer.progress()
        until_ms = watermark(state.statuses, spec.window.ms, 0, wall_clock_ms())
        if until_ms is None:
            return {}
        start_ms = spec.before(spec.first_with(until_ms))
        if self._gatherer.covered(Span(start_ms, spec.end(start_ms)), state, 0).truncated:
            return {}
        named = None if isinstance(keys, int) else keys
        totals = dict.fromkeys(named or (), exactly(0))
        async for page in pages(self._gatherer, [start_ms], KeySet(keys=named)):
            totals = await asyncio.to_thread(self._heaviest, totals, page[start_ms].sketches)
            self.left_out = page[start_ms].span.left_out
        return totals

    def _heaviest(
        self, totals: dict[str, Estimate], more: dict[str, Sketch]
    ) -> dict[str, Estimate]:
        keys = self._gatherer.settings.monitoring.metric_keys
        totals = totals | {key: self._gatherer.total(sketch) for key, sketch in more.items()}
        limit = keys if isinstance(keys, int) else len(keys)
        return dict(heapq.nlargest(limit, totals.items(), lambda entry: entry[1].value))
