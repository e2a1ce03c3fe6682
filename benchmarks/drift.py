"""`drift` against `series` over a day of one-minute windows, each with more than k ids.

The sketches are in this process, so the times are those of merging and estimating.
"""

import asyncio
import time

import numpy as np

from benchmarks.worker import report
from gmstream.events import Events
from gmstream.events.batch import Values
from gmstream.query.partials import LocalSource
from gmstream.query.stream import Stream
from gmstream.settings.stream import Settings
from gmstream.sketch.texts import Texts

_WINDOWS, _WINDOW_MS, _EVENTS, _ROUNDS = 1440, 60_000, 10_000, 7
_WEIGHTS = {
    "one weight for each id": lambda ids, random: 1.0 + ids % 1000,
    "a new weight in each event": lambda ids, random: random.lognormal(size=len(ids)),
}


def filled(weigh) -> Stream:
    settings = Settings.parse("cdn", {"retention": "2d"})
    source, random = LocalSource(settings.new_panes()), np.random.default_rng(0)
    keys, key_index = Texts.of(["edge"]), np.zeros(_EVENTS, np.intp)
    for window in range(_WINDOWS):
        ids = np.exp(random.random(_EVENTS) * np.log(1e6)).astype(np.uint64)  # Zipf
        times_ms = np.full(_EVENTS, window * _WINDOW_MS)
        source.panes.fold(
            Events(
                keys,
                key_index,
                times_ms,
                np.arange(_EVENTS),
                {"cardinality": Values(weigh(ids, random), ids)},
            )
        )
    return Stream(settings, source)


async def measure(stream: Stream) -> list[str]:
    async def milliseconds(query) -> float:
        began = time.perf_counter()
        answers = await query()
        taken = time.perf_counter() - began
        assert sum(not answer.exact for answer in answers) >= _WINDOWS - 1
        return 1000 * taken

    queries = stream.series, stream.drift
    rounds = [[await milliseconds(query) for query in queries] for _ in range(_ROUNDS)]
    series, drift = np.min(rounds, axis=0)
    return [f"{series:.1f}", f"{drift:.1f}", f"{drift / series:.1f} x"]


def main() -> None:
    rows = [[name, *asyncio.run(measure(filled(weigh)))] for name, weigh in _WEIGHTS.items()]
    report.table(["1,440 full windows", "`series`, ms", "`drift`, ms", "as long"], rows)


if __name__ == "__main__":
    main()
