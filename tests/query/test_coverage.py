"""Over 1,000 seeds, the intervals of measures, formulas and cohorts hold the truth."""

import asyncio
from collections import Counter
from dataclasses import replace

import duckdb
import numpy as np
import pyarrow as pa

from gmstream.query.partials import LocalSource
from gmstream.query.stream import Stream
from gmstream.settings.stream import Settings
from tests.events_by_hand import events_of

SEEDS = 1000
MEASURES = [
    "sum(bytes) as sent",
    "count(distinct client) as clients",
    "count(distinct client) filter (where status >= 500) as unlucky",
    "sum_distinct(path, bytes) as working_set",
    "1 - working_set / sent as best_hit_ratio",
    "working_set / clients as bytes_a_client",
    "clients - unlucky as lucky",
]
TRUTH = """
    select any_value(distinct_bytes) as working_set,
        count(distinct client) as clients,
        count(distinct client) filter (where status >= 500) as unlucky,
        1 - working_set / sum(bytes) as best_hit_ratio,
        working_set / clients as bytes_a_client,
        clients - unlucky as lucky,
        any_value(in_both) as returned,
        returned / count(distinct client) filter (where minute = 0) as share
    from events,
        (select sum(bytes) as distinct_bytes from (select distinct path, bytes from events)),
        (select count(*) as in_both from (
            select client from events where minute = 0
            intersect select client from events where minute = 1
        ))
"""


def test_intervals_cover():
    draw, count = np.random.default_rng(1), 6000
    paths, minutes = draw.integers(0, 3000, count), draw.integers(0, 2, count)
    columns = {"path": paths, "bytes": (draw.lognormal(9, 2, 3000).astype(int) + 1)[paths]}
    columns |= {"client": draw.integers(0, 4000, count), "status": draw.choice([200, 503], count)}
    events = pa.table(columns | {"minute": minutes, "time": 1_714_953_600 + 60 * minutes})
    result = duckdb.sql(TRUTH)
    truth = dict(zip(result.columns, result.fetchall()[0], strict=True))
    settings = Settings.parse("cdn", {"measure": MEASURES, "k": 256})
    decoded, covered = events_of(events.to_pylist(), settings), Counter()

    async def study():
        for seed in range(SEEDS):
            seeded = replace(settings, options=settings.options | {"seed": seed})
            source = LocalSource(seeded.new_panes())
            source.panes.fold(decoded)
            stream = Stream(seeded, source)
            (row,) = (await stream.table()).to_pylist()
            _, back, _ = await stream.cohorts(measure="clients")
            bounds = {it: (row.get(f"{it}_low"), row.get(f"{it}_high")) for it in truth}
            bounds |= {
                "returned": (back.low, back.high),
                "share": (back.share.low, back.share.high),
            }
            assert all(low < high for low, high in bounds.values())
            covered.update(
                name for name, (low, high) in bounds.items() if low <= truth[name] <= high
            )

    asyncio.run(study())
    print(covered)
    assert min(covered[name] for name in truth) >= 0.93 * SEEDS
