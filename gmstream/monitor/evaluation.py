"""The results and alerts of some windows, from only the keys that those need, a page at a time."""

import asyncio
import os
from collections import defaultdict
from collections.abc import Awaitable, Callable, Collection, Iterator, Sequence

import pyarrow as pa

from gmstream.events.dimensions import View
from gmstream.monitor.alerts import AlertTracker, Evidence
from gmstream.monitor.baselines import Baselines
from gmstream.monitor.results import WindowResult, results_of
from gmstream.monitor.window import Page, pages
from gmstream.query.gatherer import Gatherer
from gmstream.query.ranges import Span
from gmstream.query.selection import KeySet, Partial
from gmstream.query.status import Alert
from gmstream.settings.monitoring import Rule
from gmstream.windows.left_out import Cause

_MAX_NAMED = 100  # for more keys than these, it is quicker to ask for all

Publish = Callable[[Sequence[WindowResult]], Awaitable[None]]


class Evaluation:
    """One step of a monitor. `state` has the partitions' statuses as that step began."""

    def __init__(
        self,
        gatherer: Gatherer,
        state: Partial,
        first_ms: int,
        tracker: AlertTracker,
        baselines: Baselines,
        publish: Publish,
    ) -> None:
        """`first_ms` is the stream's first pane."""
        self._gatherer, self._state, self._first_ms = gatherer, state, first_ms
        self._tracker, self._baselines, self._publish = tracker, baselines, publish
        self._settings = settings = gatherer.settings
        self._spec, self._monitoring = settings.window_spec, settings.monitoring
        self._rules: dict[View | None, list[Rule]] = defaultdict(list)
        if self._monitoring.results:
            self._rules[None] = []
        for rule, view in self._monitoring.views.items():
            self._rules[view].append(rule)
        self.nbytes = 0
        """What the sketches of the last `close` took."""

    def is_truncated(self, start_ms: int) -> bool:
        span = Span(start_ms, self._spec.end(start_ms))
        return self._gatherer.covered(span, self._state, 0).truncated

    def has_lost(self, start_ms: int) -> bool:
        return self._state.left_out.count(Cause.LOST, start_ms, self._spec.end(start_ms)) > 0

    async def close(self, starts: Sequence[int], published_ms: int | None) -> list[Alert]:
        """Publish the results of consecutive windows, and return their alerts."""
        alerts, self.nbytes = [], 0
        for view, rules in self._rules.items():
            alerts += await self._close_view(view, rules, starts, published_ms)
        return self._recorded(alerts)

    async def revise(self, start_ms: int, keys: Collection[str] | None) -> list[Alert]:
        """Evaluate a closed window again, for some keys or all.

        Late events only add, so they can fire `above` and `rises_by`, and no other rule.
        """
        alerts = []
        for view, rules in self._rules.items():
            rising = [rule for rule in rules if rule.above is not None or rule.rises_by]
            stale = [rule for rule in rules if self._baselines.has(rule, start_ms)]
            if self._has_results(view) or rising or stale:
                alerts += await self._revise_view(view, rising, stale, start_ms, _seen(view, keys))
        return self._recorded(alerts)

    async def _close_view(
        self, view: View | None, rules: list[Rule], starts: Sequence[int], published_ms: int | None
    ) -> list[Alert]:
        scope, baselines = self._scope(view, rules), self._baselines
        earlier = {rule: {ms: self._baseline(rule, ms) for ms in starts} for rule in rules}
        for rule in rules:
            await self._load(rule, scope, earlier[rule][starts[0]])
        partners = await self._partners(view, rules, starts)
        # A key that has vanished is in no page, and is judged last, as 0.
        unseen = {rule.key for rule in rules if rule.key is not None}
        for rule in rules:
            unseen.update(*self._expected(rule, earlier[rule][starts[0]]))

        def judge(page: Page, keys: set[str]) -> Iterator[Alert]:
            for start_ms in starts:
                window, before = page[start_ms], page[self._spec.before(start_ms)]
                for rule in rules:
                    wanted = keys & {rule.key}
                    if rule.key is None:
                        wanted = window.sketches.keys() | before.sketches.keys()
                        expected = self._expected(rule, earlier[rule][start_ms])
                        wanted.update(*(keys.intersection(each) for each in expected))
                    evidence = self._evidence(
                        rule, page, start_ms, earlier[rule][start_ms], baselines
                    )
                    if rule.to is not None:
                        evidence = evidence._replace(partner=partners[start_ms])
                    yield from self._tracker.judge(rule, wanted, evidence)
                    if rule.has_baseline:
                        baselines.remember(rule, window)

        alerts, wanted = [], [self._spec.before(starts[0]), *starts]
        async for page in pages(self._gatherer, wanted, scope, published_ms):
            keys = set().union(*(window.sketches for window in page.values()))
            unseen -= keys
            self.nbytes += sum(s.__sizeof__() for w in page.values() for s in w.sketches.values())
            alerts += await asyncio.to_thread(list, judge(page, keys))
            await self._publish_results(view, page, starts)
        empty = {start_ms: window.only(()) for start_ms, window in page.items()}
        alerts += await asyncio.to_thread(list, judge(empty, unseen))
        for rule in rules:
            baselines.keep(rule, self._baseline(rule, self._spec.after(starts[-1])))
        return alerts

    async def _revise_view(
        self,
        view: View | None,
        rising: list[Rule],
        stale: list[Rule],
        start_ms: int,
        keys: set[str] | None,
    ) -> list[Alert]:
        named = tuple(keys) if keys is not None and len(keys) <= _MAX_NAMED else None
        if named == ():
            return []
        earlier = {rule: self._baseline(rule, start_ms) for rule in rising}
        starts = {start_ms, self._spec.before(start_ms)}.union(*earlier.values())

        def judge(page: Page) -> Iterator[Alert]:
            window, baselines = page[start_ms], Baselines()
            for rule in stale:
                self._baselines.remember(rule, window)
            for rule in rising:
                for each_ms in earlier[rule]:
                    baselines.remember(rule, page[each_ms])
                evidence = self._evidence(rule, page, start_ms, earlier[rule], baselines)
                wanted = self._tracker.unalerted(rule, window.sketches, window)
                yield from self._tracker.judge(rule, wanted, evidence)

        alerts = []
        async for page in pages(self._gatherer, starts, KeySet(view, named)):
            if keys is not None:
                page = {each_ms: window.only(keys) for each_ms, window in page.items()}
            if not page[start_ms].span.truncated:
                alerts += await asyncio.to_thread(list, judge(page))
                await self._publish_results(view, page, [start_ms])
        return alerts

    def _scope(self, view: View | None, rules: list[Rule]) -> KeySet:
        if self._has_results(view):
            return KeySet()
        if all(rule.key is not None for rule in rules):
            return KeySet(view, tuple({rule.key or "" for rule in rules}))
        prefixes = [rule.key or rule.prefix for rule in rules]
        return KeySet(view, prefix=os.path.commonprefix(prefixes))  # noqa: RUF071

    def _baseline(self, rule: Rule, start_ms: int) -> list[int]:
        """The last whole windows before one, as many as the rule takes or as are held."""
        starts: list[int] = []
        while rule.has_baseline and len(starts) < rule.baseline:
            start_ms = self._spec.before(start_ms)
            if self.has_lost(start_ms):
                start_ms = self._spec.first_with(self._lost_since(start_ms))
            elif start_ms <= self._first_ms or self.is_truncated(start_ms):
                break
            else:
                starts.append(start_ms)
        return starts

    def _lost_since(self, start_ms: int) -> int:
        """Where the earliest loss that touches a window begins."""
        end_ms = self._spec.end(start_ms)
        lost = (mark for mark in self._state.marks if mark.cause is Cause.LOST)
        return min(m.start_ms for m in lost if m.start_ms < end_ms and start_ms < m.end_ms)

    async def _load(self, rule: Rule, scope: KeySet, starts: list[int]) -> None:
        if missing := [start_ms for start_ms in starts if not self._baselines.has(rule, start_ms)]:
            async for page in pages(self._gatherer, missing, scope):
                for window in page.values():
                    await asyncio.to_thread(self._baselines.remember, rule, window)

    async def _partners(self, view: View | None, rules: list[Rule], starts: Sequence[int]) -> Page:
        """The keys that rules name in `to`, which every page is compared with."""
        partners: Page = {}
        if keys := tuple({rule.to for rule in rules if rule.to is not None}):
            async for page in pages(self._gatherer, starts, KeySet(view, keys)):
                for start_ms, window in page.items():
                    partners.setdefault(start_ms, window).sketches.update(window.sketches)
        return partners

    def _expected(self, rule: Rule, earlier: list[int]) -> list[Collection[str]]:
        """The keys that are judged even in a window that lacks them."""
        return [self._tracker.firing_keys[rule.name], *self._baselines.keys(rule, earlier)]

    def _evidence(
        self, rule: Rule, page: Page, start_ms: int, earlier: list[int], baselines: Baselines
    ) -> Evidence:
        window, before = page[start_ms], page[self._spec.before(start_ms)]
        is_whole, is_before_whole = (
            each.start_ms > self._first_ms
            and not (each.span.truncated or "lost" in each.span.left_out)
            for each in (window, before)
        )
        has_baseline = rule.has_baseline and len(earlier) == rule.baseline
        return Evidence(
            window,
            before if before.start_ms >= self._first_ms else None,
            is_whole,
            partner=before if is_before_whole else None,
            usual=baselines.usual(rule, earlier) if has_baseline else None,
            is_silent=(self._state.end_ms or start_ms) <= start_ms,
        )

    def _has_results(self, view: View | None) -> bool:
        return view is None and self._monitoring.results

    async def _publish_results(self, view: View | None, page: Page, starts: Sequence[int]) -> None:
        def results() -> Iterator[WindowResult]:
            for start_ms in starts:
                before = page[self._spec.before(start_ms)]
                yield from results_of(self._settings, page[start_ms], before, self._first_ms)

        if self._has_results(view):
            await self._publish(await asyncio.to_thread(list, results()))

    def _recorded(self, alerts: list[Alert]) -> list[Alert]:
        order = {rule.name: position for position, rule in enumerate(self._monitoring.rules)}
        alerts.sort(key=lambda alert: (alert.start, order[alert.rule], alert.key))
        self._tracker.record(alerts)
        return alerts


def _seen(view: View | None, keys: Collection[str] | None) -> set[str] | None:
    """Some stored keys, as a view has them."""
    if keys is None or view is None:
        return None if keys is None else set(keys)
    viewed = view.apply(pa.array(keys, pa.large_binary())).drop_null()
    return set(map(bytes.decode, viewed.to_pylist()))
