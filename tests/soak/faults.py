"""Making one round of faults, and telling afterwards which of them had an effect."""

import random
import re
import signal
import time

from tests.soak import plan
from tests.soak.site import OFFSETS_TOPIC


def effect_of(kind):
    """What shows that a fault of this kind lasted long enough to matter."""
    if kind == "fill the disk of a worker":
        return "made a write to its store fail"
    if kind == "trim the source past a worker":
        return "deleted messages before they were read"
    if kind in plan.ON_THE_STATE:
        return "was confirmed by every worker"
    if kind in plan.ON_A_WORKER:
        return "moved its partitions to another worker"
    if kind in plan.BETWEEN_WORKERS:
        return "left a call between them unanswered"
    return "led to a leader election"


class Round:
    """Begins on a healthy site, of which `partitions` is Kafka's description."""

    def __init__(self, site, faults, partitions, trim, edits):
        """`trim()` deletes all that the source holds."""
        self._site, self._faults, self._partitions, self._trim = site, faults, partitions, trim
        self._edits, self._lost = edits, self._count_lost()
        self._workers, self._filled = dict(site.workers), set()
        self._owned = {number: site.cluster.owned(each) for number, each in site.workers.items()}
        self._log_lengths = {each: len(each.log) for each in site.workers.values()}

    def make(self, fault):
        """Return when the fault has been made and undone."""
        site = self._site
        host, broker_host = site.worker_hosts[fault.worker], site.broker_hosts[fault.broker]
        worker, broker = self._workers[fault.worker], site.brokers.get(fault.broker)
        time.sleep(fault.after_s)
        match fault.kind:
            case "kill a worker" | "kill a worker and harm its store" | "stop a worker":
                del site.workers[fault.worker]
                if fault.kind == "stop a worker":
                    assert worker.stop() == 0, "a worker that was stopped exited with an error"
                else:
                    worker.kill()
                if fault.kind.endswith("store"):
                    _harm(site.state_dir(fault.worker), random.Random(fault.after_s))
                time.sleep(fault.for_s)
                site.start_worker(fault.worker)
            case "freeze a worker":
                worker.send(signal.SIGSTOP)
                time.sleep(fault.for_s)
                worker.send(signal.SIGCONT)
            case "trim the source past a worker":
                worker.send(signal.SIGSTOP)
                time.sleep(0.5)
                self._trim()
                time.sleep(fault.for_s)
                worker.send(signal.SIGCONT)
            case "fill the disk of a worker":
                worker.limit_files(1)
                time.sleep(fault.for_s)
                if worker.metric("disk_full"):
                    self._filled.add(fault)
                worker.limit_files()
            case "erase a key":
                self._edits.erase(random.Random(fault.after_s))
            case "import a file":
                self._edits.load(random.Random(fault.after_s))
            case "kill a broker":
                broker.kill()
                time.sleep(fault.for_s)
                broker.start()
            case "freeze a broker":
                broker.freeze()
                time.sleep(fault.for_s)
                broker.thaw()
            case "cut a worker from the brokers":
                self._cut(fault, host, site.broker_hosts.values())
            case "cut a worker from one broker":
                self._cut(fault, host, [broker_host])
            case "cut a worker from a worker":
                self._cut(fault, host, [site.worker_hosts[fault.peer]])
            case "cut a broker from the brokers":
                self._cut(fault, broker_host, set(site.broker_hosts.values()) - {broker_host})
            case _:
                self._reassign(fault)

    def had_effect(self, fault, partitions):
        """`partitions` is Kafka's description once the site is healthy again."""
        if fault.kind in plan.ON_THE_STATE:  # or its audit has failed
            return True
        if fault.kind == "fill the disk of a worker":
            return fault in self._filled
        if fault.kind == "trim the source past a worker":
            return self._count_lost() > self._lost
        if fault.kind in plan.ON_A_WORKER:
            others = set(self._site.workers.values()) - {self._workers[fault.worker]}
            logged = "".join(map(self._logged, others))
            restored = set(map(int, re.findall(r"restored partition (\d+)", logged)))
            return bool(restored & self._owned[fault.worker])
        if fault.kind in plan.BETWEEN_WORKERS:
            a, b = self._workers[fault.worker], self._workers[fault.peer]
            return any(f"{y.url} does not answer" in self._logged(x) for x, y in [(a, b), (b, a)])
        led = {
            place
            for place, before in self._partitions.items()
            if before["leader_id"] == fault.broker
            and partitions[place]["leader_epoch"] > before["leader_epoch"]
        }
        reassigned = {self._topic(each) for each in self._faults if each.kind in plan.ON_A_TOPIC}
        return any((topic in reassigned) == (fault.kind in plan.ON_A_TOPIC) for topic, _ in led)

    def _count_lost(self):
        return self._site.workers[plan.OLDEST].status(self._site.cluster.topic)["lost"]

    def _logged(self, worker):
        return worker.log[self._log_lengths.get(worker, 0) :]

    def _cut(self, fault, host, others):
        with self._site.network.cut(host, others):
            time.sleep(fault.for_s)

    def _reassign(self, fault):
        """Take a topic's partitions off a broker, and then have it copy them anew."""
        replicas = {
            tp: each["replica_nodes"]
            for tp, each in self._partitions.items()
            if tp.topic == self._topic(fault)
        }
        without = {tp: [n for n in nodes if n != fault.broker] for tp, nodes in replicas.items()}
        self._site.reassign(without)
        time.sleep(fault.for_s / 2)
        self._site.reassign(replicas)

    def _topic(self, fault):
        cluster = self._site.cluster
        topics = {"source": cluster.topic, "changelog": cluster.changelog, "offsets": OFFSETS_TOPIC}
        return topics[fault.kind.removeprefix("reassign the ")]


def _harm(folder, draw):
    """Delete each store, cut it short, or overwrite some of it."""
    for path in sorted(folder.glob("*/*.db")):
        data = path.read_bytes()
        at = draw.randrange(len(data) + 1)
        path.unlink()
        if harmed := draw.choice([b"", data[:at], data[:at] + b"\xff" * 4096 + data[at + 4096 :]]):
            path.write_bytes(harmed)
