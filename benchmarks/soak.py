"""Seeded faults under traffic, on three real brokers: `python -m benchmarks.soak`.

It fails unless every reply on the way held all committed events or said what it left out, no count
or sum held an event twice, no worker's memory grew by over a fifth, the stream recovered after each
round, and the sketches and counters that no trim has touched end exactly as an offline run's.
Network faults need Linux and root.
"""

import argparse
import contextlib
import logging
import multiprocessing
import signal
import statistics
import sys
import time
import traceback
from collections import Counter
from functools import partial
from pathlib import Path

from gmstream.devkafka.jars import kafka_jars
from tests.soak import plan
from tests.soak.faults import effect_of
from tests.soak.network import Network, NoNamespacesError
from tests.soak.run import soak
from tests.soak.site import Site


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=100, help="in each part")
    parser.add_argument("--parts", type=int, default=1, help="each has its own cluster and seed")
    parser.add_argument("--seed", type=int, default=0, help="of the first part")
    parser.add_argument("--jobs", type=int, default=1, help="parts at a time; each needs a core")
    parser.add_argument("--logs", type=Path, default=Path("build/soak"), help="a folder for logs")
    arguments = parser.parse_args()

    kafka_jars()  # a namespace has no way out to fetch them
    left_out = _why_no_network_faults()
    if left_out:
        print(left_out, flush=True)
    run = partial(_run_part, arguments.faults, arguments.logs, not left_out)
    seeds, began = range(arguments.seed, arguments.seed + arguments.parts), time.monotonic()
    _stop_cleanly_on_sigterm()
    with multiprocessing.get_context("spawn").Pool(arguments.jobs, maxtasksperchild=1) as pool:
        outcomes = dict(zip(seeds, pool.map(run, seeds, chunksize=1), strict=True))
    passed = {seed: outcome for seed, outcome in outcomes.items() if outcome}
    print(f"\nIn {(time.monotonic() - began) / 60:.0f} minutes, seeds {list(passed)} passed.")
    if passed:
        _summarise(list(passed.values()))
    if left_out:
        print(left_out)
    if failed := sorted(outcomes.keys() - passed.keys()):
        sys.exit(f"Seeds {failed} failed, and are not counted. See {arguments.logs}.")


def _why_no_network_faults():
    try:
        with Network() as network:
            network.add_host()
    except NoNamespacesError as error:
        return f"Network faults are LEFT OUT: {error}."
    return None


def _stop_cleanly_on_sigterm():
    signal.signal(signal.SIGTERM, signal.default_int_handler)


def _run_part(faults, logs, has_network, seed):
    """The part's outcome, or None if it failed."""

    def say(text):
        print(f"{time.strftime('%T')} seed {seed}: {text}", file=sys.__stdout__, flush=True)

    def report(outcome, drawn):
        say(f"{outcome.made.total():>4} done; next, {'; '.join(map(str, drawn))}")

    _stop_cleanly_on_sigterm()
    logging.getLogger("kafka").setLevel(logging.CRITICAL)  # the soak's own clients see the faults
    try:
        with contextlib.ExitStack() as stack:
            stack.enter_context(contextlib.redirect_stdout(None))  # workers' logs go to files
            network = stack.enter_context(Network()) if has_network else None
            site = stack.enter_context(Site(network))
            stack.callback(site.save_logs, logs / f"seed-{seed}")
            outcome = soak(site, faults, seed, report=report)
    except Exception:
        say(f"FAILED\n{traceback.format_exc()}")
        return None
    say(f"passed: {outcome}")
    return outcome


def _summarise(outcomes):
    made, had_effect, seen = (
        sum((getattr(each, name) for each in outcomes), Counter())
        for name in ("made", "had_effect", "seen")
    )
    for kind in plan.KINDS:
        print(f"{made[kind]:>5} x {kind:<32} {had_effect[kind]:>4} {effect_of(kind)}")
    print(f"{made.total():>5} {'in all':<34} {had_effect.total():>4}")
    print(", ".join(f"{count:,} {what}" for what, count in seen.items()))
    recoveries = [seconds for each in outcomes for seconds in each.recoveries_s]
    print(
        f"{len(recoveries)} rounds; answers and commits were back after a median of "
        f"{statistics.median(recoveries):.1f} s, and at most {max(recoveries):.1f} s"
    )
    memory = [pair for each in outcomes for pair in each.memory_mb]
    first, last, _ = max(memory, key=lambda each: each[1] / each[0])
    print(f"Of {len(memory)} workers, the one that grew most went from {first} to {last} MB")
    print(f"The highest sample was {max(peak for *_, peak in memory)} MB")


if __name__ == "__main__":
    main()
