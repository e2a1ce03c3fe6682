"""Checking a contender's answers against the events."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from benchmarks.worker.workloads import Events

_CHECKED_KEYS = 20
# A tuple sketch of 1,024 entries has a standard error near 5% on these weights.
_SKETCH_TOLERANCE = 0.15


class Measure(NamedTuple):
    truth: Callable[[Events], float]
    tolerance: float = _SKETCH_TOLERANCE


DISTINCT_WEIGHT = Measure(Events.distinct_weight)
TOTAL_WEIGHT = Measure(Events.total_weight, tolerance=0)


class WrongAnswers(Exception):
    pass


def by_key(events: Events) -> dict[str, Events]:
    """The events of the keys that are checked."""
    keys = np.unique(events.keys)[:_CHECKED_KEYS]
    events = events.where(np.isin(events.keys, keys))
    return {f"key-{key}": events.where(events.keys == key) for key in keys}


def before(events: Events, offsets: list[int]) -> Events:
    """Of a topic's first events, one to a message, those that lie before these offsets."""
    rows = [np.flatnonzero(events.partitions == n)[:offset] for n, offset in enumerate(offsets)]
    return events.where(np.concatenate(rows))


def checked_error(
    answers: Mapping[str, float], events: Events, measure: Measure = DISTINCT_WEIGHT
) -> float:
    """The RMS of the answers' relative errors."""
    truth, tolerance = measure
    errors = [answers.get(key, 0) / truth(own) - 1 for key, own in by_key(events).items()]
    error = float(np.sqrt(np.mean(np.square(errors))))
    if not error <= tolerance:
        raise WrongAnswers(f"the RMS error is {error:.2%}, and {tolerance:.0%} is allowed")
    return error
