"""What `rises_by` and `falls_by` compare a window with: the median of some earlier windows."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from itertools import repeat
from typing import NamedTuple

import numpy as np

from gmstream.monitor.window import Window
from gmstream.settings.monitoring import Rule
from gmstream.sketch.kernel import Floats


class _Totals(NamedTuple):
    by_key: dict[str, float]
    absent: float
    """That of a key with no events."""


class Baselines:
    """Each key's total in recent windows, so that each window is gathered for them only once.

    A total is kept at the end of its interval that makes firing hardest.
    """

    def __init__(self) -> None:
        self._totals: dict[Rule, dict[int, _Totals]] = defaultdict(dict)

    def has(self, rule: Rule, start_ms: int) -> bool:
        return start_ms in self._totals[rule]

    def remember(self, rule: Rule, window: Window) -> None:
        """Take in a window, or one page of it."""
        keys = rule.covered(window.rows)
        totals = window.totals(rule.measure, keys, rule.confidence)
        absent = window.only(()).totals(rule.measure, [""]).value[0]
        known = self._totals[rule].setdefault(window.start_ms, _Totals({}, absent))
        hardest = totals.high if rule.rises_by else totals.low
        known.by_key.update(zip(keys, hardest.tolist(), strict=True))

    def keep(self, rule: Rule, starts: Collection[int]) -> None:
        self._totals[rule] = {ms: each for ms, each in self._totals[rule].items() if ms in starts}

    def keys(self, rule: Rule, starts: Sequence[int]) -> list[Collection[str]]:
        return [self._totals[rule][ms].by_key for ms in starts if self.has(rule, ms)]

    def usual(self, rule: Rule, starts: Sequence[int], keys: Sequence[str]) -> Floats:
        """Each key's median, of the windows in which its measure is not null."""
        totals = np.array(
            [
                np.fromiter(map(by_key.get, keys, repeat(absent)), np.float64, len(keys))
                for by_key, absent in map(self._totals[rule].__getitem__, starts)
            ]
        )
        totals.sort(axis=0)  # NaN comes last
        counts, columns = (~np.isnan(totals)).sum(axis=0), np.arange(len(keys))
        return np.asarray((totals[(counts - 1) // 2, columns] + totals[counts // 2, columns]) / 2)
