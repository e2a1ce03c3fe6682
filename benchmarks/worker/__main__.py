"""One worker against other ways to do its job, on a real Apache Kafka.

Name sections to run only those. All of them take about an hour, and need a quiet machine.
"""

import argparse
import logging
import os
import platform
import signal
import sys
import time
import traceback

from benchmarks.worker.bench import FULL, QUICK, Bench
from benchmarks.worker.broker import running_broker
from benchmarks.worker.sections import SECTIONS
from benchmarks.worker.workloads import PARTITIONS


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.worker", description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--quick", action="store_true", help="only prove that it all runs")
    given = parser.parse_args()
    if unknown := [name for name in given.sections if name not in SECTIONS]:
        parser.error(f"no section is named {unknown[0]}: choose from {', '.join(SECTIONS)}")

    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)  # it reports each retry
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # leave no contender running
    plan = QUICK if given.quick else FULL
    print(
        f"{os.cpu_count()} cores ({platform.machine()}), shared with the broker; "
        f"Python {platform.python_version()}; topics of {PARTITIONS} partitions."
    )
    with running_broker() as broker:
        bench = Bench(broker, plan)
        failed = [name for name in given.sections or SECTIONS if not _run_section(name, bench)]
    if failed:
        sys.exit(f"These sections failed: {', '.join(failed)}")


def _run_section(name: str, bench: Bench) -> bool:
    """Whether it ended well. One that fails does not cost the others their run."""
    began = time.monotonic()
    print(f"\n## {name}\n", flush=True)
    if bench.plan == QUICK:
        print("**Not a measurement: --quick uses tiny topics and one round.**\n", flush=True)
    try:
        SECTIONS[name](bench)
    except Exception:
        traceback.print_exc()
        return False
    print(f"({name} took {time.monotonic() - began:.0f} s)", file=sys.stderr)
    return True


if __name__ == "__main__":
    main()
