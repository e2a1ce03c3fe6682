"""The results and alerts of some windows, from only the keys that those need, a page at a time."""

import asyncio
import os
from collections import defaultdict
from collections.abc import (
    AsyncIterator,
    Awaitable,
    Callable,
    Collection,
    Iterable,
    Iterator,
    Sequence,
)
from functools import partial
from itertools import product

from gmstream.events.dimensions import View
from gmstream.monitor.alerts import AlertTracker
from gmstream.monitor.baselines import Baselines
from gmstream.monitor.conditions import Evidence
from gmstream.monitor.open_windows import MAX_NAMED
from gmstream.monitor.results import WindowResult, measures_of, results_of
from gmstream.monitor.window import Page, for_any_measure, pages, viewed, was_added
from gmstream.query.gatherer import Gatherer
from gmstream.query.ranges import Span
from gmstream.query.selection import KeySet, Partial
from gmstream.query.status import Alert
from gmstream.settings.monitoring import Rule
from gmstream.sketch import Sketch
from gmstream.windows.left_out import Cause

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
        self._gatherer, self._state, self._first_ms = gatherer, for_any_measure(state), first_ms
        self._added_ms = state.added_ms
        self._tracker, self._baselines, self._publish = tracker, baselines, publish
        self._settings = settings = gatherer.settings
        self._spec, self._monitoring = settings.window_spec, settings.monitoring
        self._rules: dict[View | None, list[Rule]] = defaultdict(list)
        if self._monitoring.results:
            self._rules[None] = []
        for rule, view in self._monitoring.views.items():
            self._rules[view].append(rule)
        self.nbytes = 0
        """What the groups of the last `close` took."""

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

    async def revise(
        self, start_ms: int, keys: Collection[str] | None, *, is_last: bool
    ) -> list[Alert]:
        """Evaluate a closed window again, for some keys or all. `is_last` if none is later."""
        alerts = []
        for view, rules in self._rules.items():
            judged = [rule for rule in rules if rule in self._monitoring.late_rules]
            stale = [rule for rule in rules if self._baselines.has(rule, start_ms)]
            if self._has_results(view) or judged or stale:
                alerts += await self._revise_view(view, judged, stale, start_ms, keys, is_last)
        return self._recorded(alerts)

    async def judge_open(
        self, start_ms: int, keys: Collection[str] | None, fallen: Collection[str]
    ) -> list[Alert]:
        """The alerts that an open window has fired already. The `fallen` measures fire none."""
        before_ms = self._spec.before(start_ms)

        def judge(page: Page, rules: list[Rule]) -> Iterator[Alert]:
            before = page.get(before_ms) if before_ms >= self._first_ms else None
            evidence = Evidence(page[start_ms], before, is_open=True)
            for rule in rules:
                yield from self._tracker.judge(rule, evidence.window.rows, evidence)

        alerts, early = [], self._monitoring.early_rules
        for view, own in self._rules.items():
            if rules := [rule for rule in own if rule in early and rule.measure not in fallen]:
                # Only the heaviest ids are compared with the window before.
                has_top = any(self._settings.tops.get(rule.measure) for rule in rules)
                starts = [before_ms, start_ms] if has_top else [start_ms]
                async for page in _changed(self._of(rules), starts, _scope(view, rules), keys):
                    alerts += await asyncio.to_thread(list, judge(page, rules))
        return self._recorded(alerts)

    async def _close_view(
        self, view: View | None, rules: list[Rule], starts: Sequence[int], published_ms: int | None
    ) -> list[Alert]:
        has_results, baselines = self._has_results(view), self._baselines
        scope = KeySet() if has_results else _scope(view, rules)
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
                        wanted = window.rows.keys() | before.rows.keys()
                        expected = self._expected(rule, earlier[rule][start_ms])
                        wanted.update(*(keys.intersection(each) for each in expected))
                    evidence = self._evidence(
                        rule, page, start_ms, earlier[rule][start_ms], baselines
                    )
                    if rule.to is not None:
                        partner = partners[start_ms, rule.measure, rule.to]
                        evidence = evidence._replace(
                            partner=dict.fromkeys(wanted, partner).__getitem__
                        )
                    yield from self._tracker.judge(rule, wanted, evidence)
                    if rule.has_baseline:
                        baselines.remember(rule, window)

        alerts, wanted = [], [self._spec.before(starts[0]), *starts]
        async for page in pages(self._of(rules, has_results), wanted, scope, published_ms):
            keys = await asyncio.to_thread(_keys_of, page)
            unseen -= keys
            self.nbytes += sum(window.groups.nbytes for window in page.values())
            alerts += await asyncio.to_thread(list, judge(page, keys))
            if has_results:
                await self._publish_results(page, starts)
        empty = {start_ms: window.only(()) for start_ms, window in page.items()}
        alerts += await asyncio.to_thread(list, judge(empty, unseen))
        for rule in rules:
            baselines.keep(rule, self._baseline(rule, self._spec.after(starts[-1])))
        return alerts

    async def _revise_view(
        self,
        view: View | None,
        judged: list[Rule],
        stale: list[Rule],
        start_ms: int,
        keys: Collection[str] | None,
        is_last: bool,
    ) -> list[Alert]:
        earlier = {rule: self._baseline(rule, start_ms) for rule in judged}
        starts = {start_ms, self._spec.before(start_ms)}.union(*earlier.values())

        def judge(page: Page) -> Iterator[Alert]:
            window, baselines = page[start_ms], Baselines()
            for rule in stale:
                self._baselines.remember(rule, window)
            for rule in judged:
                for each_ms in earlier[rule]:
                    baselines.remember(rule, page[each_ms])
                evidence = self._evidence(rule, page, start_ms, earlier[rule], baselines)
                wanted = self._tracker.unalerted(rule, window.rows, window)
                # A late event can undo what fired an alert, unless a later window has kept it up.
                if is_last and not self._settings.measures[rule.measure].only_grows:
                    wanted |= window.rows.keys() & self._tracker.firing_keys[rule.name]
                yield from self._tracker.judge(rule, wanted, evidence)

        alerts, has_results = [], self._has_results(view)
        gatherer = self._of([*judged, *stale], has_results)
        async for page in _changed(gatherer, starts, KeySet(view), keys):
            if not page[start_ms].span.truncated:
                alerts += await asyncio.to_thread(list, judge(page))
                if has_results:
                    await self._publish_results(page, [start_ms])
        return alerts

    def _of(self, rules: list[Rule], has_results: bool = False) -> Gatherer:
        names = measures_of(self._settings) if has_results else []
        return self._gatherer.of(*names, *(rule.measure for rule in rules))

    def _baseline(self, rule: Rule, start_ms: int) -> list[int]:
        """The last whole windows before one, as many as the rule takes or as are held."""
        starts: list[int] = []
        while rule.has_baseline and len(starts) < rule.baseline:
            start_ms = self._spec.before(start_ms)
            if self.has_lost(start_ms):
                start_ms = self._spec.first_with(self._lost_since(start_ms))
            elif start_ms <= self._first_ms or not self._holds(rule, start_ms):
                break
            else:
                starts.append(start_ms)
        return starts

    def _holds(self, rule: Rule, start_ms: int) -> bool:
        measure = self._settings.measures[rule.measure]
        return was_added(measure, start_ms, self._added_ms) and not self.is_truncated(start_ms)

    def _lost_since(self, start_ms: int) -> int:
        """Where the earliest loss that touches a window begins."""
        end_ms = self._spec.end(start_ms)
        lost = (mark for mark in self._state.marks if mark.cause is Cause.LOST)
        return min(m.start_ms for m in lost if m.start_ms < end_ms and start_ms < m.end_ms)

    async def _load(self, rule: Rule, scope: KeySet, starts: list[int]) -> None:
        if missing := [start_ms for start_ms in starts if not self._baselines.has(rule, start_ms)]:
            async for page in pages(self._of([rule]), missing, scope):
                for window in page.values():
                    await asyncio.to_thread(self._baselines.remember, rule, window)

    async def _partners(
        self, view: View | None, rules: list[Rule], starts: Sequence[int]
    ) -> dict[tuple[int, str, str], Sketch]:
        """By start, measure and key, the sketches that rules name in `to`."""
        partners: dict[tuple[int, str, str], Sketch] = {}
        if rules := [rule for rule in rules if rule.to is not None]:
            gatherer, keys = self._of(rules), tuple({rule.to or "" for rule in rules})
            async for page in pages(gatherer, starts, KeySet(view, keys)):
                for (start_ms, window), name, key in product(page.items(), gatherer.names, keys):
                    if key in window.rows or (start_ms, name, key) not in partners:
                        partners[start_ms, name, key] = window.sketch(name, key)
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
            and each.holds(rule.measure)
            and "lost" not in each.span.left_out
            for each in (window, before)
        )
        has_baseline = rule.has_baseline and len(earlier) == rule.baseline
        return Evidence(
            window,
            before if before.start_ms >= self._first_ms else None,
            is_whole,
            partner=partial(before.sketch, rule.measure) if is_before_whole else None,
            usual=partial(baselines.usual, rule, earlier) if has_baseline else None,
            is_silent=(self._state.end_ms or start_ms) <= start_ms,
        )

    def _has_results(self, view: View | None) -> bool:
        return view is None and self._monitoring.results

    async def _publish_results(self, page: Page, starts: Sequence[int]) -> None:
        def results() -> Iterator[WindowResult]:
            for start_ms in starts:
                before = page[self._spec.before(start_ms)]
                yield from results_of(self._settings, page[start_ms], before, self._first_ms)

        await self._publish(await asyncio.to_thread(list, results()))

    def _recorded(self, alerts: list[Alert]) -> list[Alert]:
        order = {rule.name: position for position, rule in enumerate(self._monitoring.rules)}
        alerts.sort(key=lambda alert: (alert.start, order[alert.rule], alert.key))
        self._tracker.record(alerts)
        return alerts


def _scope(view: View | None, rules: list[Rule]) -> KeySet:
    if all(rule.key is not None for rule in rules):
        return KeySet(view, tuple({rule.key or "" for rule in rules}))
    prefixes = [rule.key or rule.prefix for rule in rules]
    return KeySet(view, prefix=os.path.commonprefix(prefixes))  # noqa: RUF071


def _keys_of(page: Page) -> set[str]:
    return set().union(*(window.rows for window in page.values()))


async def _changed(
    gatherer: Gatherer, starts: Iterable[int], scope: KeySet, stored: Collection[str] | None
) -> AsyncIterator[Page]:
    """The pages of a scope, narrowed to the groups of the `stored` keys if those are given."""
    keys = None if stored is None else viewed(scope.view, stored)
    if keys is not None:
        keys = {key for key in keys if key.startswith(scope.prefix)}
        if not (keys := keys if scope.keys is None else keys.intersection(scope.keys)):
            return
        if len(keys) <= MAX_NAMED:
            scope, keys = KeySet(scope.view, tuple(keys)), None
    async for page in pages(gatherer, starts, scope):
        yield page if keys is None else {ms: window.only(keys) for ms, window in page.items()}
