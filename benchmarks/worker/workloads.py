"""The events. Each depends only on its index, so the truth of any part can be worked out."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

import numpy as np

PARTITIONS = 4
PANE_MS = 60_000
START_MS = 1_735_689_600_000  # 2025-01-01

_IDS = 1_000_000
_WEIGHTS = np.random.default_rng(1).lognormal(10, 1, _IDS).astype(np.int64) + 1


class Events(NamedTuple):
    keys: np.ndarray
    ids: np.ndarray
    weights: np.ndarray
    times_ms: np.ndarray
    partitions: np.ndarray

    def where(self, chosen: np.ndarray | slice) -> Self:
        return type(self)(*(column[chosen] for column in self))

    def distinct_weight(self) -> float:
        return float(self.weights[np.unique(self.ids, return_index=True)[1]].sum())

    def total_weight(self) -> float:
        return float(self.weights.sum())


@dataclass(frozen=True)
class Workload:
    """Uniform keys and Zipf ids (exponent 1, a million of them), each with a lognormal weight."""

    events: int
    keys: int
    panes: int
    packing: Literal["json", "lines", "arrow"] = "json"
    """One event a message, or 1,000 as JSON Lines or Arrow."""
    log_format: str | None = None
    """One of those in access_log.py, in the place of `packing`."""
    start_ms: int = START_MS
    spread: bool = False
    """Every key goes to all partitions. Otherwise it has one, so that nobody must repartition."""
    even: bool = False
    """Keys take turns and no id repeats in a pane, so that all sketches have one size."""

    @property
    def per_pane(self) -> int:
        return self.events // self.panes

    def between(self, first: int, end: int, step: int = 1) -> Events:
        """Only an even workload may have a `step`."""
        index = np.arange(first, min(end, self.events), step)
        if self.even:
            keys, ids = index % self.keys, index % _IDS
        else:
            random = np.random.Generator(np.random.PCG64(0).advance(2 * first))
            for_key, for_id = random.random((len(index), 2)).T
            keys = (for_key * self.keys).astype(np.int64)
            ids = np.exp(for_id * np.log(_IDS)).astype(np.int64)
        times_ms = self.start_ms + index * PANE_MS // self.per_pane
        partitions = (index if self.spread else keys) % PARTITIONS
        return Events(keys, ids, _WEIGHTS[ids], times_ms, partitions)

    def pane(self, number: int) -> Events:
        return self.between(number * self.per_pane, (number + 1) * self.per_pane)


FEW_KEYS = Workload(events=32_000_000, keys=100, panes=32)
MANY_KEYS = Workload(events=20_000_000, keys=100_000, panes=20)
