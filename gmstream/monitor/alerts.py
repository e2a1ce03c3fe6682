"""Judging the alert rules on a window, and keeping the alerts that are firing.

A rule fires when the whole interval is past its threshold, and resolves when the estimate
itself is back, so that noise neither raises an alert nor makes one flap.
"""

import math
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace
from itertools import filterfalse

import numpy as np

from gmstream.monitor.conditions import Comparison, Evidence, compare
from gmstream.monitor.window import Window
from gmstream.query.status import Alert, AlertPage, TopId
from gmstream.settings.monitoring import Rule
from gmstream.settings.stream import Settings
from gmstream.sketch import Estimate
from gmstream.terminal import incomplete
from gmstream.windows import to_datetime

MAX_RESOLVED = 100
_MAX_IDS = 10


class AlertTracker:
    def __init__(self, settings: Settings, earlier: Iterable[Alert]) -> None:
        """`earlier` is what `firing` and `resolved` held when the monitor last stopped."""
        self._settings = settings
        self._rules = {rule.name: rule for rule in settings.monitoring.rules}
        self.firing: dict[tuple[str, str], Alert] = {}
        self.firing_keys: dict[str, set[str]] = {name: set() for name in self._rules}
        """By rule. While a window is judged, this is ahead of `firing`."""
        self.resolved: deque[Alert] = deque(maxlen=MAX_RESOLVED)
        self.unsaved_resolved: deque[Alert] = deque(maxlen=MAX_RESOLVED)
        self.unsaved: set[tuple[str, str]] = set()
        """The rules and keys whose alerts have changed."""
        self._unrecorded: dict[tuple[str, str], Alert] = {}
        self._obsolete: list[Alert] = []
        """Firing alerts that are to be ended, as resolved ones."""
        self._ranked: list[Alert] | None = None
        for alert in earlier:
            if self._is_current(alert):
                self.record([alert])
            elif alert.state == "firing":
                self._obsolete.append(_ended(alert, "the rule has been changed or removed"))
        self.note_saved()

    def note_saved(self) -> None:
        self.unsaved.clear()
        self.unsaved_resolved.clear()

    def page(self, first: int, end: int) -> AlertPage:
        """The firing ones, furthest past their thresholds first, and then the last resolved."""
        if self._ranked is None:
            firing = sorted(self.firing.values(), key=_excess)
            self._ranked = [*reversed(firing), *reversed(self.resolved)]
        return AlertPage(self._ranked[first:end], len(self._ranked), len(self.firing))

    @property
    def counts(self) -> dict[str, int]:
        """How many keys each rule is firing for."""
        return {name: len(keys) for name, keys in self.firing_keys.items()}

    def resolve_obsolete(self) -> list[Alert]:
        """End the alerts of erased events, and of rules that are gone or ask another question."""
        obsolete, self._obsolete = self._obsolete, []
        self.unsaved.update((alert.rule, alert.key) for alert in obsolete)
        return obsolete

    def erase(self, is_erased: Callable[[Alert], bool]) -> None:
        self.resolved = deque(filterfalse(is_erased, self.resolved), MAX_RESOLVED)
        for alert in list(filter(is_erased, self.firing.values())):
            self._obsolete.append(_ended(replace(alert, top=()), "its events have been erased"))
            self._note_key(self._obsolete[-1])
            del self.firing[alert.rule, alert.key]
        self._ranked = None

    def judge(self, rule: Rule, wanted: Collection[str], evidence: Evidence) -> Iterator[Alert]:
        """The alerts that fire or resolve. Pass them to `record` once all pages are judged."""
        keys, firing_keys = rule.covered(wanted), self.firing_keys[rule.name]
        if not keys or (comparison := compare(rule, keys, evidence)) is None:
            return
        _, (_, low, high, _), thresholds, is_new = comparison
        is_known = np.isfinite(low) & np.isfinite(high) & np.isfinite(thresholds)
        is_past = low > thresholds if rule.is_upper else high < thresholds
        is_firing = np.fromiter(map(firing_keys.__contains__, keys), np.bool_, len(keys))
        fires = is_past & is_known & np.logical_not(is_new)
        for row in np.flatnonzero(is_firing | fires).tolist():
            key = keys[row]
            if is_firing[row]:
                alert = self._follow(rule, key, evidence, comparison, row, is_known[row])
            else:
                alert = self._alert(rule, key, evidence, comparison, row)
            if alert:
                self._unrecorded[rule.name, key] = alert
                self._note_key(alert)
                yield alert

    def unalerted(self, rule: Rule, keys: Iterable[str], window: Window) -> set[str]:
        """Those of some keys that are not firing, and are not known to have been in a window."""
        start = window.start
        alerted = {
            alert.key
            for alert in self.resolved
            if alert.rule == rule.name and alert.fired and alert.fired.start <= start < alert.start
        }
        return set(keys) - self.firing_keys[rule.name] - alerted

    def record(self, alerts: Iterable[Alert]) -> None:
        for rule_key in self._unrecorded.keys() & self.firing.keys():
            refreshed = self._unrecorded[rule_key]
            if refreshed.state == "firing" and refreshed != self.firing[rule_key]:
                self.firing[rule_key], self._ranked = refreshed, None
                self.unsaved.add(rule_key)
        self._unrecorded = {}
        for alert in alerts:
            self._ranked = None
            self._note_key(alert)
            self.unsaved.add((alert.rule, alert.key))
            if alert.state == "firing":
                self.firing[alert.rule, alert.key] = alert
            else:
                self.firing.pop((alert.rule, alert.key), None)
                self.resolved.append(alert)
                self.unsaved_resolved.append(alert)

    def _is_current(self, alert: Alert) -> bool:
        """Whether a stored alert belongs to a rule as it now is."""
        rule = self._rules.get(alert.rule)
        if rule is None or not rule.covered([alert.key]) or alert.measure != rule.measure:
            return False
        return alert.by == rule.by and set(alert.filter) == set(rule.filter)

    def _note_key(self, alert: Alert) -> None:
        keys = self.firing_keys[alert.rule]
        (keys.add if alert.state == "firing" else keys.discard)(alert.key)

    def _follow(
        self,
        rule: Rule,
        key: str,
        evidence: Evidence,
        comparison: Comparison,
        row: int,
        is_known: bool,
    ) -> Alert | None:
        """The resolution of a firing alert, if this window brings it."""
        window, rule_key = evidence.window, (rule.name, key)
        firing, start = self._unrecorded.get(rule_key) or self.firing[rule_key], window.start
        value, threshold = comparison.estimates.value[row], comparison.thresholds[row]
        is_past = value > threshold if rule.is_upper else value < threshold
        if start == firing.start and is_past and is_known:  # its window has gained events
            self._unrecorded[rule_key] = self._alert(rule, key, evidence, comparison, row)
        # A window with lost messages cannot show that the number has come down.
        if evidence.is_open or start < firing.start or "lost" in window.span.left_out:
            return None
        if start == firing.start and self._settings.measures[rule.measure].only_grows:
            return None  # only its estimate can have fallen
        if is_known and not is_past:
            return self._alert(rule, key, evidence, comparison, row, firing)
        is_absent = key not in window.rows or not value
        if rule.key is not None or not is_absent or not self._has_expired(firing, evidence):
            return None
        last = self._alert(rule, key, evidence, comparison, row, firing) if is_known else firing
        message = "the key is absent, and the alert is older than retention"
        return replace(_ended(last, message), start=start, end=window.end, fired=firing)

    def _alert(
        self,
        rule: Rule,
        key: str,
        evidence: Evidence,
        comparison: Comparison,
        row: int,
        fired: Alert | None = None,
    ) -> Alert:
        """One that fires, or with `fired` one that resolves."""
        window, threshold = evidence.window, comparison.thresholds[row].item()
        estimate = Estimate(*(column[row].item() for column in comparison.estimates))
        side = ("no longer " if fired else "") + ("above" if rule.is_upper else "below")
        so_far = " so far" if evidence.is_open else ""
        message = f"{comparison.what} is {_show(estimate)}{so_far}, {side} {_number(threshold)}"
        if left_out := window.span.left_out:
            message += f" ({incomplete(left_out)})"
        top: tuple[TopId, ...] = ()
        if self._settings.tops.get(rule.measure) and not fired:
            total = window.totals(rule.measure, [key], rule.confidence).value.item()
            top = window.top_ids(rule.measure, key, total, evidence.before, _MAX_IDS)
        return Alert(
            stream=self._settings.name,
            rule=rule.name,
            key=key,
            state="resolved" if fired else "firing",
            start=window.start,
            end=window.end,
            measure=rule.measure,
            value=estimate.value,
            low=estimate.low,
            high=estimate.high,
            threshold=threshold,
            message=message,
            filter=rule.filter,
            by=rule.by,
            top=top,
            fired=fired,
            left_out=left_out,
        )

    def _has_expired(self, alert: Alert, evidence: Evidence) -> bool:
        """A key that has gone is let go, but not while the whole stream is silent."""
        since_ms = evidence.window.start_ms - self._settings.retention_ms
        return not evidence.is_silent and alert.end <= to_datetime(since_ms)


def _ended(alert: Alert, message: str) -> Alert:
    return replace(alert, state="resolved", message=message, top=(), fired=alert)


def _excess(alert: Alert) -> tuple[float, float]:
    """How far it is past its threshold: as a share of that, and then as a difference."""
    difference = abs(alert.value - alert.threshold)
    return difference / abs(alert.threshold) if alert.threshold else math.inf, difference


def _show(estimate: Estimate) -> str:
    return _number(estimate.value) if estimate.exact else str(estimate)


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1e5 <= abs(value) < 1e15 else f"{value:,.6g}"
