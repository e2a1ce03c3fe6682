"""Judging the alert rules on a window, and keeping the alerts that are firing.

A rule fires when the whole interval is past its threshold, and resolves when the estimate
itself is back, so that noise neither raises an alert nor makes one flap.
"""

import json
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import islice
from typing import Literal, NamedTuple

from gmstream.monitor.window import Window
from gmstream.query.status import Alert, TopId
from gmstream.settings.monitoring import Rule
from gmstream.settings.stream import Settings
from gmstream.sketch import Estimate
from gmstream.terminal import incomplete
from gmstream.windows import to_datetime

MAX_RESOLVED = 100
_MAX_SHOWN = 1_000
_MAX_IDS = 10


class Evidence(NamedTuple):
    """A window, and all that one rule compares it with."""

    window: Window
    before: Window | None
    """None if the stream began after it."""
    is_whole: bool
    """False for a stream's first window and one with lost messages, which would seem to fall."""
    partner: Window | None
    """The window with the sketch that a key is to be similar to. None if that is not whole."""
    usual: Callable[[str], float] | None
    """A key's baseline. None if there are too few whole windows for one."""
    is_silent: bool
    """The stream has had no event since before the window."""


class _Measurement(NamedTuple):
    what: str
    estimate: Estimate
    side: Literal["above", "below"]
    threshold: float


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
        for alert in earlier:
            if self._is_current(alert):
                self.record([alert])
            elif alert.state == "firing":
                self._obsolete.append(alert)
        self.note_saved()

    def note_saved(self) -> None:
        self.unsaved.clear()
        self.unsaved_resolved.clear()

    @property
    def shown(self) -> list[Alert]:
        return [*islice(reversed(self.firing.values()), _MAX_SHOWN), *reversed(self.resolved)]

    @property
    def counts(self) -> dict[str, int]:
        """How many keys each rule is firing for."""
        return {name: len(keys) for name, keys in self.firing_keys.items()}

    def resolve_obsolete(self) -> list[Alert]:
        """End the alerts of rules that are gone, or that now ask another question."""
        message = "the rule has been changed or removed"
        obsolete, self._obsolete = self._obsolete, []
        self.unsaved.update((alert.rule, alert.key) for alert in obsolete)
        return [
            replace(each, state="resolved", message=message, top=(), fired=each)
            for each in obsolete
        ]

    def judge(self, rule: Rule, keys: Iterable[str], evidence: Evidence) -> Iterator[Alert]:
        """The alerts that fire or resolve. Pass them to `record` once all pages are judged."""
        for key in filter(rule.covers, keys):
            measurement = self._measure(rule, key, evidence)
            if measurement and (alert := self._change(rule, key, evidence, measurement)):
                self._unrecorded[rule.name, key] = alert
                self._note_key(alert)
                yield alert

    def unalerted(self, rule: Rule, keys: Iterable[str], window: Window) -> set[str]:
        """Those of some keys that are not firing, and are not known to have been in a window."""
        start = to_datetime(window.start_ms)
        alerted = {
            each.key
            for each in self.resolved
            if each.rule == rule.name and each.fired and each.fired.start <= start < each.start
        }
        return set(keys) - self.firing_keys[rule.name] - alerted

    def record(self, alerts: Iterable[Alert]) -> None:
        self._unrecorded = {}
        for alert in alerts:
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
        if rule is None or not rule.covers(alert.key):
            return False
        return alert.by == rule.by and set(alert.filter) == set(rule.filter)

    def _note_key(self, alert: Alert) -> None:
        keys = self.firing_keys[alert.rule]
        (keys.add if alert.state == "firing" else keys.discard)(alert.key)

    def _firing(self, rule: Rule, key: str) -> Alert | None:
        if key not in self.firing_keys[rule.name]:
            return None
        return self._unrecorded.get((rule.name, key)) or self.firing[rule.name, key]

    def _measure(self, rule: Rule, key: str, evidence: Evidence) -> _Measurement | None:
        window = evidence.window
        if rule.above is not None:
            return _Measurement("cardinality", _cardinality(rule, window, key), "above", rule.above)
        if not evidence.is_whole:
            return None
        if rule.below is not None:
            return _Measurement("cardinality", _cardinality(rule, window, key), "below", rule.below)
        if rule.similarity_below is None:
            usual = evidence.usual
            return None if usual is None else self._measure_change(rule, key, window, usual(key))
        if evidence.partner is None:
            return None
        other = evidence.partner[key if rule.to is None else rule.to]
        if rule.to is None and other == window.empty != window[key]:
            return None  # a key that has just appeared has not drifted
        similarity = window[key].similarity(other, confidence=rule.confidence)
        if other == window[key]:  # two empty sets differ in nothing
            similarity = Estimate(1, 1, 1, exact=True)
        partner = "the window before" if rule.to is None else json.dumps(rule.to)
        return _Measurement(f"similarity to {partner}", similarity, "below", rule.similarity_below)

    def _measure_change(
        self, rule: Rule, key: str, window: Window, usual: float
    ) -> _Measurement | None:
        what = f"cardinality, against the median of {rule.baseline} earlier windows,"
        estimate = _cardinality(rule, window, key)
        if rule.falls_by is not None:
            return _Measurement(what, estimate, "below", usual * (1 - rule.falls_by))
        if not usual and key not in self.firing_keys[rule.name]:
            return None  # a key that has just appeared has not risen
        return _Measurement(what, estimate, "above", usual * (1 + (rule.rises_by or 0)))

    def _change(
        self, rule: Rule, key: str, evidence: Evidence, measurement: _Measurement
    ) -> Alert | None:
        what, estimate, side, threshold = measurement
        window, is_above, firing = evidence.window, side == "above", self._firing(rule, key)
        state: Literal["firing", "resolved"] = "resolved" if firing else "firing"
        if firing is None:
            if not (estimate.low > threshold if is_above else estimate.high < threshold):
                return None
            message = f"{what} is {_show(estimate)}, {side} {_number(threshold)}"
        elif "lost" in window.span.left_out:  # which cannot show that the number has come down
            return None
        elif not (estimate.value > threshold if is_above else estimate.value < threshold):
            message = f"{what} is {_show(estimate)}, no longer {side} {_number(threshold)}"
        elif rule.key is None and not estimate.value and self._has_expired(firing, evidence):
            message = "the key is absent, and the alert is older than retention"
        else:
            return None
        if left_out := window.span.left_out:
            message += f" ({incomplete(left_out)})"
        top: tuple[TopId, ...] = ()
        if window.top and not firing:
            total = _cardinality(rule, window, key).value
            top = window.top_ids(key, total, evidence.before, _MAX_IDS)
        return Alert(
            stream=self._settings.name,
            rule=rule.name,
            key=key,
            state=state,
            start=to_datetime(window.start_ms),
            end=to_datetime(window.end_ms),
            value=estimate.value,
            low=estimate.low,
            high=estimate.high,
            threshold=threshold,
            message=message,
            filter=rule.filter,
            by=rule.by,
            top=top,
            fired=firing,
            left_out=left_out,
        )

    def _has_expired(self, alert: Alert, evidence: Evidence) -> bool:
        """A key that has gone is let go, but not while the whole stream is silent."""
        since_ms = evidence.window.start_ms - self._settings.retention_ms
        return not evidence.is_silent and alert.end <= to_datetime(since_ms)


def _cardinality(rule: Rule, window: Window, key: str) -> Estimate:
    return window[key].cardinality(rule.confidence, estimator=window.estimator)


def _show(estimate: Estimate) -> str:
    return _number(estimate.value) if estimate.exact else str(estimate)


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1e5 <= value < 1e15 else f"{value:,.6g}"
