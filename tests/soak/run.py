"""Rounds of faults under traffic. The tests run a few, and benchmarks/soak.py hundreds.

After each round the stream must recover by itself. At the end it must equal an offline run.
"""

import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

from tests.soak import plan
from tests.soak.audits import MemoryAudit, SteadyAudit, SteadyTraffic
from tests.soak.edits import Edits
from tests.soak.faults import Round
from tests.soak.site import HISTORY, RETENTION_MS
from tests.waiting import wait_until


@dataclass
class Outcome:
    made: Counter = field(default_factory=Counter)
    had_effect: Counter = field(default_factory=Counter)
    seen: Counter = field(default_factory=Counter)
    recoveries_s: list = field(default_factory=list)
    """From the end of each round's last fault until workers answered and committed again."""
    memory_mb: list = field(default_factory=list)


def soak(site, faults, seed, events_a_second=200, report=lambda *_: None):
    kinds = set(plan.KINDS)
    kinds -= set() if site.network else plan.NEED_NAMESPACES
    kinds -= set() if site.brokers else plan.NEED_THREE_BROKERS
    outcome, memory = Outcome(), MemoryAudit()
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(site.start_worker, range(plan.WORKERS)))
        with SteadyAudit(site) as audit:
            with SteadyTraffic(site.cluster, events_a_second // 10) as traffic:
                _wait_for_workers(site, traffic, audit)
                partitions = site.wait_for_kafka()
                changes, trim = site.count_changes(), lambda: audit.trim(traffic.ends.copy())
                edits = Edits(site, traffic, audit)
                for drawn in plan.rounds(faults, seed, kinds):
                    report(outcome, drawn)
                    round_, replies = Round(site, drawn, partitions, trim, edits), audit.replies
                    list(pool.map(round_.make, drawn))
                    outcome.seen["replies during a fault"] += audit.replies - replies
                    outcome.recoveries_s.append(_wait_for_workers(site, traffic, audit))
                    partitions = site.wait_for_kafka()
                    edits.judge(most=1)
                    memory.check(each.process for each in site.workers.values())
                    outcome.made.update(each.kind for each in drawn)
                    outcome.had_effect.update(
                        each.kind for each in drawn if round_.had_effect(each, partitions)
                    )
            site.cluster.admin = site.new_admin()  # the first may know an old coordinator
            audit.confirm_the_end(RETENTION_MS, HISTORY)
            edits.judge()
    outcome.memory_mb = memory.summary_mb()
    outcome.seen.update(site.count_changes() - changes)
    outcome.seen.update(
        {
            "events": audit.committed.total(),
            "replies": audit.replies,
            "counts and sums judged": audit.counters_judged,
            "erased and imported keys judged": edits.judged,
            "commands killed": edits.killed,
            "refusals": audit.refusals,
            **audit.seen,
            "stores rebuilt": sum(each.log.count("is damaged") for each in site.cluster.workers),
            "tracebacks": sum(each.log.count("Traceback") for each in site.cluster.workers),
        }
    )
    return outcome


def _wait_for_workers(site, traffic, audit):
    """Wait until every worker answers and every partition commits newer events; give the time."""
    began, ends = time.monotonic(), traffic.ends.copy()
    answered = audit.answered = set()

    def check():
        traffic.check()
        audit.check()
        for worker in site.workers.values():
            assert worker.process.poll() is None, f"a worker exited:\n{worker.log[-3000:]}"

    def commits():
        return all(audit.committed[n] > ends[n] for n in range(site.cluster.partitions))

    wait_until(lambda: check() or commits(), "commits on every partition")
    wait_until(lambda: check() or answered >= set(site.workers.values()), "every worker to answer")
    took_s = time.monotonic() - began
    site.cluster.wait_until_shared()
    return took_s
