"""What a worker takes to run many streams that get no events: CPU, sockets, threads and memory.

Each stream has its own topic, and has counted a few events. The worker has default settings. It
is also timed from its start until it is ready, and from an event until that is answered.
"""

import argparse
import json
import os
import statistics
import tempfile
import time
from pathlib import Path

import psutil

from benchmarks.comparison import Program, parse_with_peer
from benchmarks.worker import report
from tests.brokers import any_broker
from tests.cluster import Cluster
from tests.waiting import wait_until
from tests.workers import Process

_SETTLING_S = 15


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.idle", description=__doc__)
    parser.add_argument("--streams", type=int, default=50)
    parser.add_argument("--partitions", type=int, default=4)
    parser.add_argument("--seconds", type=int, default=60, help="how long each is watched")
    options, programs = parse_with_peer(parser)
    with any_broker() as broker:
        rows = [[name, *_measure(broker, each, options)] for name, each in programs.items()]
    report.table(["", "CPU", "sockets", "threads", "MB", "start, s", "event to answer, ms"], rows)


def _measure(broker: str, program: Program, options: argparse.Namespace) -> list[str]:
    with Cluster(broker, 1) as cluster, tempfile.TemporaryDirectory() as folder:
        topics = [f"{cluster.topic}-{number}" for number in range(options.streams)]
        sizes = {topic: {"num_partitions": options.partitions} for topic in topics}
        cluster.admin.create_topics(sizes, wait_for_metadata=True)
        config = Path(folder, "streams.toml")
        config.write_text("".join(f'[streams.{topic}]\ntopic = "{topic}"\n' for topic in topics))
        began = time.monotonic()
        command = [*program, "worker", f"--config={config}", f"--broker={broker}", "--port=0"]
        worker = cluster.enter_context(Process(command))
        wait_until(lambda: worker.answer("/readyz"), "the worker", timeout=300)
        start_s = time.monotonic() - began
        delays_s = [_time_an_event(cluster, worker, topic) for topic in topics]
        time.sleep(_SETTLING_S)

        process, sockets = psutil.Process(worker.process.pid), 0
        used_s, began = sum(process.cpu_times()[:2]), time.monotonic()
        while time.monotonic() < began + options.seconds:
            time.sleep(0.5)
            sockets = max(sockets, _count_sockets(process.pid))
        share = (sum(process.cpu_times()[:2]) - used_s) / (time.monotonic() - began)
        return [
            f"{share:.1%}",
            str(sockets),
            str(process.num_threads()),
            f"{process.memory_info().rss / 1e6:.0f}",
            f"{start_s:.1f}",
            f"{1000 * statistics.median(delays_s):.0f}",
        ]


def _time_an_event(cluster: Cluster, worker: Process, topic: str) -> float:
    event = json.dumps({"key": "a", "id": 1, "weight": 1}).encode()
    cluster.producer.send(topic, event).get()
    began = time.monotonic()
    while not worker.answer(f"/v1/streams/{topic}/cardinality").json["value"]:
        time.sleep(0.005)
    return time.monotonic() - began


def _count_sockets(pid: int) -> int:
    """Of every kind, so the pair that each event loop has counts too."""
    links = [os.path.realpath(each) for each in Path(f"/proc/{pid}/fd").iterdir()]
    return sum("socket:" in link for link in links)


if __name__ == "__main__":
    main()
