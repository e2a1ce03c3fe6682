"""What a rule's condition compares in a window, as columns with a row for each key."""

import json
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gmstream.monitor.window import Window
from gmstream.settings.monitoring import Rule
from gmstream.sketch import Estimate, Sketch
from gmstream.sketch.array import Estimates
from gmstream.sketch.bulk import is_empty
from gmstream.sketch.estimates import exactly
from gmstream.sketch.kernel import Flags, Floats


class Evidence(NamedTuple):
    """A window, and all that one rule compares it with."""

    window: Window
    before: Window | None
    """None if the stream began after it."""
    is_whole: bool = False
    """False for a stream's first window and one with lost messages, which would seem to fall."""
    partner: Callable[[str], Sketch] | None = None
    """Gives the sketch that a key is to be similar to. None if its window is not whole."""
    usual: Callable[[Sequence[str]], Floats] | None = None
    """Gives the keys' baselines. None if there are too few whole windows for one."""
    is_silent: bool = False
    """The stream has had no event since before the window."""
    is_open: bool = False


class Comparison(NamedTuple):
    """A row that is NaN neither fires nor resolves."""

    what: str
    estimates: Estimates
    thresholds: Floats
    is_new: Flags | bool = False
    """The keys that have just appeared, and so have not risen or fallen."""


def compare(rule: Rule, keys: Sequence[str], evidence: Evidence) -> Comparison | None:
    """None if the rule does not apply to the window."""
    window = evidence.window
    if not (window.holds(rule.measure) and (evidence.is_whole or rule.above is not None)):
        return None
    if rule.similarity_below is not None:
        if (partner := evidence.partner) is None:
            return None
        other = "the window before" if rule.to is None else json.dumps(rule.to)
        similarities = Estimates.of([_similarity(rule, window, key, partner) for key in keys])
        thresholds = np.full(len(keys), rule.similarity_below)
        return Comparison(f"similarity to {other}", similarities, thresholds)
    totals = window.totals(rule.measure, keys, rule.confidence)
    if not rule.has_baseline:
        level = rule.below if rule.above is None else rule.above
        return Comparison(rule.measure, totals, np.full(len(keys), level))
    if evidence.usual is None:
        return None
    usual, change = evidence.usual(keys), rule.rises_by or -(rule.falls_by or 0)
    what = f"{rule.measure}, against the median of {rule.baseline} earlier windows,"
    return Comparison(what, totals, usual * (1 + np.sign(usual) * change), usual == 0)


def _similarity(rule: Rule, window: Window, key: str, partner: Callable[[str], Sketch]) -> Estimate:
    own, other = window.sketch(rule.measure, key), partner(key)
    if own == other or (is_empty(own) and is_empty(other)):  # these differ in nothing
        return exactly(1)
    if rule.to is None and is_empty(other):
        return exactly(np.nan)  # a key that has just appeared has not drifted
    estimator = window.gatherer.settings.estimator_of(rule.measure)
    return own.similarity(other, rule.confidence, estimator=estimator)
