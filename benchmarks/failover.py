"""Gaps in answers while workers die, freeze, restart and join, and while the coordinator hangs.

Three brokers and three workers, all with their default timeouts, hold 1 GB of state under traffic.
Every 100 ms some worker that is up is asked for a sketch, which is audited against the commits.
"""

import contextlib
import logging
import math
import signal
import time
from itertools import pairwise

import numpy as np

from benchmarks.worker import report
from gmstream import Sketch
from gmstream.state.records import sketch_prefix
from gmstream.windows import Pane
from tests.soak.audits import SteadyAudit, SteadyTraffic
from tests.soak.site import Site
from tests.traffic import PANE_MS, START_MS
from tests.waiting import wait_until
from tests.worker.asking import coordinator_of

_PANES, _KEYS = 60, 1_020  # of 16 kB each
_STREAM = {"session_timeout": None, "checkpoint_interval": None}
_FREEZE_S = 20


class _Audit(SteadyAudit):
    pause_s = 0.1
    max_unanswered = math.inf  # so that a gap is measured by every question

    def __init__(self, site):
        super().__init__(site)
        self.history = []

    def judge(self, worker, *question):
        asked_at, reply = time.monotonic(), super().judge(worker, *question)
        if worker in self._site.workers.values():  # and not the one that has just been ended
            self.history.append((asked_at, time.monotonic(), reply.status))
        return reply


def main():
    logging.getLogger("kafka").setLevel(logging.CRITICAL)  # its own clients see the faults
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # leave no worker running
    with Site(stream=_STREAM, broker_settings={}) as site:
        _fill_changelog(site.cluster)
        for number in range(3):
            _start(site, number)
        _settle(site)
        state_mb = sum(each.metric("state_bytes") for each in site.workers.values()) / 1e6
        print(f"The workers hold {state_mb:,.0f} MB, standbys included.\n", flush=True)
        with _Audit(site) as audit:
            with SteadyTraffic(site.cluster, 20):
                wait_until(lambda: audit.check() or audit.replies > 20, "the first answers")
                rows = {name: _measure(site, audit, fault) for name, fault in _faults(site)}
            site.cluster.admin = site.new_admin()  # the first knows the old coordinator
            audit.confirm_the_end()
    heads = ["", "queries", "not answered", "longest gap, s", "slowest answer, s", "settled in, s"]
    report.table(heads, ([name, *map(report.number, row)] for name, row in rows.items()))


def _faults(site):
    def kill(number):
        site.workers.pop(number).kill()
        _settle(site)
        _start(site, number)

    def freeze_worker():
        worker = site.workers.pop(0)
        worker.send(signal.SIGSTOP)
        time.sleep(_FREEZE_S)
        worker.send(signal.SIGCONT)
        site.workers[0] = worker

    def restart_all():
        for number in range(3):
            if site.workers.pop(number).stop() != 0:
                raise RuntimeError("a worker that was stopped exited with an error")
            _start(site, number)

    def freeze_coordinator():
        group = site.cluster.group.removesuffix("-offsets")
        broker = site.brokers[coordinator_of(group, site.brokers[1])]
        broker.freeze()
        time.sleep(_FREEZE_S)
        broker.thaw()
        site.wait_for_kafka()

    for number in range(3):
        yield f"kill -9 of worker {number}", lambda number=number: kill(number)
    yield f"SIGSTOP of a worker for {_FREEZE_S} s", freeze_worker
    yield "a rolling restart", restart_all
    yield f"the coordinator hangs for {_FREEZE_S} s", freeze_coordinator
    yield "a fourth worker joins", lambda: _start(site, 3)


def _measure(site, audit, fault):
    began = time.monotonic()
    fault()
    _settle(site)
    ended = time.monotonic()
    wait_until(lambda: audit.check() or audit.history[-1][0] > ended + 2, "later answers")
    during = [each for each in audit.history if began <= each[0] <= ended]
    answers = sorted(at for _, at, status in during if status == 200)
    row = (
        len(during),
        len(during) - len(answers),
        max(after - before for before, after in pairwise([began, *answers])),
        max(at - asked_at for asked_at, at, _ in during),
        ended - began,
    )
    print(*map(report.number, row), flush=True)
    return row


def _start(site, number):
    """As a load balancer would, ask a worker only once it is ready."""
    worker = site.cluster.start()
    worker.answer("/readyz")
    site.workers[number] = worker


def _settle(site):
    cluster = site.cluster

    def is_even():
        time.sleep(0.5)
        loads = [len(cluster.owned(each)) for each in site.workers.values()]
        standbys = sum(each.metric("standby_partitions") for each in site.workers.values())
        return sum(loads) == standbys == cluster.partitions and max(loads) - min(loads) <= 1

    wait_until(is_even, "owners and standbys to settle", timeout=180)


def _fill_changelog(cluster):
    """As an earlier worker would have left it, with panes from before the traffic begins."""
    options = {"num_partitions": cluster.partitions, "configs": {"cleanup.policy": "compact"}}
    cluster.admin.create_topics({cluster.changelog: options}, wait_for_metadata=True)
    values = []
    for number in range(_KEYS):
        sketch = Sketch()
        sketch.update(np.arange(2_000) + 2_000 * number)
        values.append(sketch.to_bytes())
    with contextlib.closing(cluster.new_producer(batch_size=2**19)) as producer:
        for start_ms in range(START_MS - _PANES * PANE_MS, START_MS, PANE_MS):
            prefix = sketch_prefix(0, Pane(start_ms, start_ms + PANE_MS))
            for n, value in enumerate(values):
                key = prefix + b"old-%d" % n
                producer.send(cluster.changelog, value, key, partition=n % cluster.partitions)
            producer.flush()


if __name__ == "__main__":
    main()
