"""What `rises_by` and `falls_by` compare a window with: the median of some earlier windows."""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from statistics import median

from gmstream.monitor.window import Window
from gmstream.settings.monitoring import Rule


class Baselines:
    """Each key's total in recent windows, so that each window is gathered for them only once.

    A total is kept at the end of its interval that makes firing hardest.
    """

    def __init__(self) -> None:
        self._totals: dict[Rule, dict[int, dict[str, float]]] = defaultdict(dict)

    def has(self, rule: Rule, start_ms: int) -> bool:
        return start_ms in self._totals[rule]

    def remember(self, rule: Rule, window: Window) -> None:
        """Take in a window, or one page of it."""
        totals = self._totals[rule].setdefault(window.start_ms, {})
        for key in filter(rule.covers, window.sketches):
            estimate = window[key].cardinality(rule.confidence, estimator=window.estimator)
            totals[key] = estimate.high if rule.rises_by else estimate.low

    def keep(self, rule: Rule, starts: Collection[int]) -> None:
        self._totals[rule] = {ms: each for ms, each in self._totals[rule].items() if ms in starts}

    def keys(self, rule: Rule, starts: Sequence[int]) -> list[Collection[str]]:
        return [self._totals[rule].get(start_ms, ()) for start_ms in starts]

    def usual(self, rule: Rule, starts: Sequence[int]) -> Callable[[str], float]:
        windows = [self._totals[rule].get(start_ms, {}) for start_ms in starts]
        return lambda key: median(totals.get(key, 0.0) for totals in windows)
