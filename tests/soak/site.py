"""What a soak runs on: brokers, a topic and three workers, each on a host of its own."""

import contextlib
import re
import shutil
import tempfile
import threading
from collections import Counter
from pathlib import Path

from kafka import KafkaAdminClient, TopicPartition
from kafka.errors import KafkaError

from tests.brokers import Broker, ThreeBrokers
from tests.cluster import Cluster
from tests.soak.network import LOOPBACK
from tests.soak.plan import BROKERS, OLDEST, WORKERS
from tests.traffic import COUNTERS, PANE_MS
from tests.waiting import wait_until
from tests.workers import GMSTREAM

RETENTION_MS = 5 * PANE_MS  # about every 6,000 events, so panes expire throughout
HISTORY = {3 * PANE_MS: 15 * PANE_MS, 15 * PANE_MS: 100_000 * PANE_MS}
"""The retention of each tier, by the length of its panes. The last holds the whole run."""
OFFSETS_TOPIC = "__consumer_offsets"

_STREAM = {
    **COUNTERS,
    "retention": f"{RETENTION_MS}ms",
    "history": [f"{pane_ms}ms:{kept_ms}ms" for pane_ms, kept_ms in HISTORY.items()],
    "session_timeout": "2s",
    "top": 3,
    "memory_limit": "200kB",  # soon a small part of the state
}

# Kafka notices a fault in about 2 s, where it would take 9 to 30.
_QUICK_BROKERS = {
    "broker.session.timeout.ms": 2000,
    "broker.heartbeat.interval.ms": 400,
    "controller.quorum.fetch.timeout.ms": 1500,
    "controller.quorum.request.timeout.ms": 1500,
    "replica.lag.time.max.ms": 3000,
    "replica.socket.timeout.ms": 3000,
    "replica.fetch.backoff.ms": 200,
    "leader.imbalance.check.interval.seconds": 1,
    "log.cleaner.backoff.ms": 2000,
}

# The soak's own clients must keep working through the faults.
QUICK_CLIENT = {
    "request_timeout_ms": 1500,
    "reconnect_backoff_max_ms": 300,
    "metadata_max_age_ms": 1000,
}


class Site(contextlib.ExitStack):
    """Starts three brokers unless given one. With no `network`, all is on loopback."""

    def __init__(self, network=None, broker=None, stream=_STREAM, broker_settings=_QUICK_BROKERS):
        super().__init__()
        self._stream, self._broker_settings = stream, broker_settings
        self.network, self._broker = network, broker
        self.broker_hosts = {number: self._new_host() for number in BROKERS}
        self.worker_hosts = [self._new_host() for _ in range(WORKERS)]
        self.brokers, self.workers = {}, {}
        self._admins = threading.local()

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            self._folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            if self._broker is None:
                brokers = [Broker(h.address, prefix=h.prefix) for h in self.broker_hosts.values()]
                kafka = stack.enter_context(ThreeBrokers(self._broker_settings, brokers))
                self.brokers, self._broker = kafka.brokers, kafka.address
            self.cluster = stack.enter_context(Cluster(self._broker, partitions=6, **self._stream))
            self.push(stack.pop_all())
        return self

    def start_worker(self, number):
        host = self.worker_hosts[number]
        # On a host of its own it has the address of the one before it, as after a restart.
        place = {"host": host.address, "port": 6066, "insecure": True} if self.network else {}
        place |= {"state_dir": self.state_dir(number)}
        worker = self.cluster.start(program=[*host.prefix, *GMSTREAM], **place)
        worker.wait_for_log("serving")
        self.workers[number] = worker

    def state_dir(self, number):
        """The oldest worker has none, so that temporary stores are tried too."""
        return None if number == OLDEST else self._folder / str(number)

    def new_admin(self, **options):
        admin = KafkaAdminClient(bootstrap_servers=self._broker, **options)
        self.callback(admin.close)
        return admin

    def ask_kafka(self, question):
        """`question(admin)`, or None if that fails.

        A client keeps to the coordinator and controller that it first found, so after a failure
        it is replaced.
        """
        own = vars(self._admins)
        try:
            if "admin" not in own:
                own["admin"] = self.new_admin(bootstrap_timeout_ms=1500, **QUICK_CLIENT)
            return question(own["admin"])
        except KafkaError:
            if admin := own.pop("admin", None):
                admin.close()
            return None

    def committed(self):
        group = self.cluster.group
        found = self.ask_kafka(lambda admin: admin.list_group_offsets(group)[group])
        return found and {tp.partition: each.offset for tp, each in found.items()}

    def reassign(self, replicas):
        def is_accepted(admin):
            return not any(admin.alter_partition_reassignments(replicas).values())

        wait_until(lambda: self.ask_kafka(is_accepted), "Kafka to accept a reassignment")

    def wait_for_kafka(self):
        """Wait until all replicas are in sync under their preferred leader.

        Gives Kafka's description of each partition that the workers use.
        """
        names = [self.cluster.topic, self.cluster.changelog, OFFSETS_TOPIC]

        def healthy():
            topics = self.ask_kafka(lambda admin: admin.describe_topics(names)) or []
            partitions = {
                TopicPartition(topic["name"], each["partition_index"]): each
                for topic in topics
                for each in topic["partitions"]
            }
            # A reassignment that timed out at a broker may take effect after the one that undid it.
            if short := {
                tp: [*each["replica_nodes"], *missing]
                for tp, each in partitions.items()
                if (missing := self.brokers.keys() - each["replica_nodes"])
            }:
                self.reassign(short)
            return not short and all(map(_is_healthy, partitions.values())) and partitions

        return wait_until(healthy, "Kafka's replicas to be in sync")

    def count_changes(self):
        """The rebalances and the elections of a controller that the brokers have logged."""
        logs = "".join(each.log_file.read_text(errors="replace") for each in self.brokers.values())
        patterns = {
            "rebalances": r"Stabilized group \S+ generation (\d+)",
            "controller elections": r"active controller at epoch (\d+)",
        }
        return Counter({name: len(set(re.findall(each, logs))) for name, each in patterns.items()})

    def save_logs(self, folder):
        folder.mkdir(parents=True, exist_ok=True)
        for number, broker in self.brokers.items():
            shutil.copy(broker.log_file, folder / f"broker-{number}.log")
        for number, worker in enumerate(self.cluster.workers):
            (folder / f"worker-{number}.log").write_text(worker.log)

    def _new_host(self):
        return self.network.add_host() if self.network else LOOPBACK


def _is_healthy(partition):
    replicas = partition["replica_nodes"]
    return set(partition["isr_nodes"]) == set(replicas) and partition["leader_id"] == replicas[0]
