"""Queries with `filter` and `by` over 100,000 keys, against ranking those keys as they are.

The sketches are in this process, in 4 partitions, so the times are those of merging and ranking.
"""

import asyncio
import time
from statistics import median

import numpy as np

from benchmarks.worker import report
from gmstream.events import Events
from gmstream.events.batch import Values
from gmstream.query.partials import LocalSource, select
from gmstream.query.stream import Stream
from gmstream.settings.stream import Settings
from gmstream.sketch.texts import Texts

_EDGES, _COUNTRIES, _CUSTOMERS = 50, 20, 100
_KEYS = _EDGES * _COUNTRIES * _CUSTOMERS
_EVENTS, _PARTITIONS, _PANE_MS, _ROUNDS = 4_000_000, 4, 60_000, 5
_QUERIES = {
    "rank the keys": {},
    "`by` edge (50 values)": {"by": "edge"},
    "`by` country, `filter` on one customer": {"by": "country", "filter": "customer=customer-7"},
    "`by` all three, reordered (100,000 groups)": {"by": ["customer", "country", "edge"]},
}


class Partitions:
    def __init__(self, settings: Settings, panes: int) -> None:
        random = np.random.default_rng(0)
        keys = Texts.of(
            [
                f"edge-{edge}:country-{country}:customer-{customer}"
                for edge, country, customer in np.ndindex(_EDGES, _COUNTRIES, _CUSTOMERS)
            ]
        )
        self.sources = [LocalSource(settings.new_panes()) for _ in range(_PARTITIONS)]
        size = _EVENTS // _PARTITIONS
        for source in self.sources:
            ids = np.exp(random.random(size) * np.log(1e6)).astype(np.uint64)  # Zipf
            times_ms = random.integers(panes * _PANE_MS, size=size)
            key_index = random.integers(_KEYS, size=size)
            source.panes.fold(
                Events(
                    keys,
                    key_index,
                    times_ms,
                    np.arange(size),
                    {"cardinality": Values(1.0 + ids % 1000, ids)},
                )
            )

    async def gather(self, selection):
        return await select(self.sources, selection)


async def measure(panes: int) -> list[list[str]]:
    settings = Settings.parse("cdn", {"key": ["edge", "country", "customer"]})
    partitions = Partitions(settings, panes)
    stream = Stream(settings, partitions)
    seconds: dict[str, list[float]] = {name: [] for name in _QUERIES}
    for _ in range(_ROUNDS):
        for name, view in _QUERIES.items():
            began = time.perf_counter()
            await stream.keys(**view)
            seconds[name].append(time.perf_counter() - began)
    sketches = sum(len(source.panes) for source in partitions.sources)
    plain = median(seconds["rank the keys"])
    return [
        [name, f"{sketches:,}", report.number(median(times)), f"{median(times) / plain:.2f} x"]
        for name, times in seconds.items()
    ]


def main() -> None:
    rows = [row for panes in (1, 10) for row in asyncio.run(measure(panes))]
    report.table(["query", "sketches", "seconds", "against ranking"], rows)


if __name__ == "__main__":
    main()
