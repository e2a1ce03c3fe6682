"""Fifty clients rank all keys and hang up at random, while two workers read a backlog.

The backlog repeats the same events, so the state stays at one size. One more client asks each
worker in turn for one key, ten times a second.
"""

import argparse
import asyncio
import contextlib
import itertools
import random
import time
from collections import Counter

import aiohttp
import numpy as np
import psutil

from benchmarks.comparison import Program, parse_with_peer
from benchmarks.worker import prefill, report
from benchmarks.worker.workloads import Workload
from tests.brokers import any_broker
from tests.cluster import Cluster
from tests.workers import Process

_ROUND = Workload(events=2_000_000, keys=20_000, panes=1)
_CLIENTS, _MAX_PATIENCE_S = 50, 10
_DEFAULTS = {"session_timeout": None, "checkpoint_interval": None}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.crowd", description=__doc__)
    parser.add_argument("--seconds", type=int, default=60)
    parser.add_argument("--rounds", type=int, default=90, help="of 2 million events in the backlog")
    options, programs = parse_with_peer(parser)
    with any_broker() as broker, Cluster(broker, **_DEFAULTS) as cluster:
        asyncio.run(_fill(cluster, options.rounds))
        figures = [_measure(cluster, each, options.seconds) for each in programs.values()]
    report.table(["", *programs], [[name, *(it[name] for it in figures)] for name in figures[0]])


async def _fill(cluster: Cluster, rounds: int) -> None:
    async with prefill.new_producer(cluster.broker, "lz4") as producer:
        values = [value for _, value, _ in prefill.as_lines(_ROUND.pane(0))]
        for number, value in enumerate(values * rounds):
            await producer.send(cluster.topic, value, partition=number % cluster.partitions)


def _measure(cluster: Cluster, program: Program, seconds: int) -> dict[str, str]:
    name = f"{cluster.topic}-{len(cluster.workers)}"
    workers = cluster.start_sharing(2, program=program, name=name)
    before, began = workers[0].wait_for_events(name, _ROUND.events), time.monotonic()
    rebalances = -_count_rebalances(workers)
    crowd = _Crowd(workers, name)
    asyncio.run(crowd.run(seconds))
    after = workers[0].status(name)
    rate = (after["accepted"] - before["accepted"]) / (time.monotonic() - began)
    rebalances += _count_rebalances(workers)
    state_bytes = max(worker.metric("state_bytes") for worker in workers)
    for worker in workers:
        worker.kill()
    waits_ms = np.percentile(crowd.waits_s, [50, 99, 100]) * 1000
    return {
        "sketches of a worker, MB": report.number(state_bytes / 1e6),
        "peak memory of a worker, MB": report.number(crowd.peak_bytes / 1e6),
        "rankings answered, refused, given up": ", ".join(
            f"{crowd.rankings[status]:,}" for status in (200, 503, None)
        ),
        "one-key queries answered": f"{crowd.lookups[200]:,} of {crowd.lookups.total():,}",
        "their median, 99th percentile and longest, ms": ", ".join(map(report.number, waits_ms)),
        "events/s meanwhile": report.number(rate),
        "messages still unread": f"{after['lag']:,}",
        "rebalances": str(rebalances),
    }


def _count_rebalances(workers: list[Process]) -> int:
    return sum(worker.log.count("assigned partitions") for worker in workers)


class _Crowd:
    def __init__(self, workers: list[Process], stream: str) -> None:
        self._urls = [f"{worker.url}/v1/streams/{stream}" for worker in workers]
        self._processes = [psutil.Process(worker.process.pid) for worker in workers]
        self.rankings, self.lookups = Counter(), Counter()
        self.waits_s, self.peak_bytes = [], 0

    async def run(self, seconds: int) -> None:
        self._until = time.monotonic() + seconds
        async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as self._session:
            clients = (self._rank(random.Random(seed)) for seed in range(_CLIENTS))
            await asyncio.gather(self._look_up(), self._watch_memory(), *clients)

    async def _get(self, url: str, patience_s: float) -> int | None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(patience_s), self._session.get(url) as response:
                await response.read()
                return response.status

    async def _rank(self, draw: random.Random) -> None:
        while time.monotonic() < self._until:
            url = f"{draw.choice(self._urls)}/keys"
            self.rankings[status := await self._get(url, draw.uniform(0, _MAX_PATIENCE_S))] += 1
            await asyncio.sleep(1 if status == 503 else 0)  # as Retry-After says

    async def _look_up(self) -> None:
        for url in itertools.cycle(self._urls):
            if (began := time.monotonic()) > self._until:
                return
            self.lookups[await self._get(f"{url}/cardinality?key=key-7", 30)] += 1
            self.waits_s.append(time.monotonic() - began)
            await asyncio.sleep(0.1)

    async def _watch_memory(self) -> None:
        while time.monotonic() < self._until:
            for process in self._processes:
                self.peak_bytes = max(self.peak_bytes, process.memory_info().rss)
            await asyncio.sleep(0.02)


if __name__ == "__main__":
    main()
