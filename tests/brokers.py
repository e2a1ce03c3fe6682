"""Where the tests' Kafka comes from: the environment, Docker, or this machine's Java."""

import contextlib
import os
import signal
import uuid
from concurrent.futures import ThreadPoolExecutor
from importlib import resources
from pathlib import Path
from xml.etree import ElementTree

import pytest

from gmstream.devkafka import LocalKafka, free_port
from gmstream.devkafka.broker import HOST, SINGLE_NODE
from gmstream.devkafka.jars import kafka_jars
from gmstream.devkafka.java import find_java
from gmstream.errors import UnavailableError

BROKER_VARIABLE = "GMSTREAM_TEST_BROKER"

# A broker named in the environment needs these settings too.
SETTINGS = {
    "auto.create.topics.enable": "false",
    "group.min.session.timeout.ms": 1000,
    # A test forces compaction by giving its topic a short segment.ms and writing once more.
    "log.cleaner.backoff.ms": 200,
    "log.cleaner.min.cleanable.ratio": 0,
}

REPLICATED = {
    "default.replication.factor": 3,
    "min.insync.replicas": 2,
    "offsets.topic.num.partitions": 3,
    "offsets.topic.replication.factor": 3,
    "transaction.state.log.replication.factor": 3,
    "transaction.state.log.min.isr": 2,
}


class Broker(LocalKafka):
    """One of three brokers, and one of the three controllers of their quorum.

    `prefix` goes before the JVM's command and must exec it, as `nsenter` and `ip netns exec` do.
    `settings` override those of the cluster.
    """

    def __init__(self, host=HOST, port=None, prefix=(), settings=None):
        super().__init__(port=port, settings=settings)
        self.address = f"{host}:{self.port}"
        self.controller_address = f"{host}:{free_port()}"
        self.node_id = None
        self._prefix = prefix

    def join(self, cluster_id, node_id, settings):
        self._cluster_id, self.node_id = cluster_id, node_id
        self._settings = settings | {"node.id": node_id} | self._settings

    def freeze(self):
        os.kill(self.pid, signal.SIGSTOP)

    def thaw(self):
        os.kill(self.pid, signal.SIGCONT)

    def _check_port(self):
        if not self._prefix:  # which may lead to another network namespace
            super()._check_port()

    def _java_command(self):
        return [*self._prefix, *super()._java_command()]

    def _controller_address(self):
        return self.controller_address


class ThreeBrokers(contextlib.ExitStack):
    """A cluster that outlives the loss of any one broker: three replicas, two of them in sync.

        with ThreeBrokers() as kafka, Cluster(kafka.address) as cluster:
            kafka.brokers[2].kill()  # or stop(), and then start(); or freeze(), and then thaw()

    `settings` go to all. Pass three `Broker`s to give each its address, prefix or own settings.
    """

    def __init__(self, settings=None, brokers=None):
        super().__init__()
        self.brokers = dict(enumerate(brokers or [Broker() for _ in range(3)], start=1))
        """By node id."""
        self.address = ",".join(each.address for each in self.brokers.values())
        voters = ",".join(f"{n}@{each.controller_address}" for n, each in self.brokers.items())
        shared = SETTINGS | REPLICATED | {"controller.quorum.voters": voters} | (settings or {})
        cluster_id = uuid.uuid4().hex
        for node_id, broker in self.brokers.items():
            broker.join(cluster_id, node_id, shared)

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            for broker in self.brokers.values():
                stack.push(broker)
            with ThreadPoolExecutor() as pool:  # none is ready before the quorum has formed
                list(pool.map(Broker.start, self.brokers.values()))
            self.push(stack.pop_all())
        return self


def any_broker():
    """A context manager that gives the address of the first broker to be had."""
    if address := os.environ.get(BROKER_VARIABLE):
        return contextlib.nullcontext(address)
    return _in_docker() if _docker_answers() else _on_local_java()


def require_local_kafka():
    """Skip where LocalKafka cannot run, except in CI, where a skip would pass for success."""
    try:
        find_java()
        kafka_jars()
    except UnavailableError as error:
        give_up = pytest.fail if os.environ.get("CI") else pytest.skip
        give_up(f"No Kafka to test with. {error}")


@contextlib.contextmanager
def _on_local_java():
    require_local_kafka()
    with LocalKafka(settings=SETTINGS) as kafka:
        yield kafka.address


def _docker_answers():
    if not (os.environ.get("DOCKER_HOST") or Path("/var/run/docker.sock").exists()):
        return False
    import docker

    try:
        with contextlib.closing(docker.from_env(timeout=5)) as client:
            return client.ping()
    except (docker.errors.DockerException, OSError):
        return False


@contextlib.contextmanager
def _in_docker():
    from testcontainers.core.container import DockerContainer
    from testcontainers.core.wait_strategies import LogMessageWaitStrategy

    pom = ElementTree.parse(resources.files("gmstream.devkafka") / "pom.xml")
    version = pom.findtext(".//{*}dependency[{*}artifactId='kafka_2.13']/{*}version")
    port = free_port()
    settings = {
        "node.id": 1,
        "process.roles": "broker,controller",
        "listeners": "CLIENT://:9092,BROKER://localhost:9093,CONTROLLER://localhost:9094",
        "advertised.listeners": f"CLIENT://127.0.0.1:{port},BROKER://localhost:9093",
        "listener.security.protocol.map": "CLIENT:PLAINTEXT,BROKER:PLAINTEXT,CONTROLLER:PLAINTEXT",
        "inter.broker.listener.name": "BROKER",
        "controller.listener.names": "CONTROLLER",
        "controller.quorum.voters": "1@localhost:9094",
        **SINGLE_NODE,
        **SETTINGS,
    }
    container = DockerContainer(f"apache/kafka:{version}")
    # with_bind_ports() would publish the port on every interface.
    container.ports["9092/tcp"] = ("127.0.0.1", port)
    container.waiting_for(LogMessageWaitStrategy("Kafka Server started"))
    for name, value in settings.items():
        container.with_env(f"KAFKA_{name.upper().replace('.', '_')}", str(value))
    with container:
        yield f"127.0.0.1:{port}"
