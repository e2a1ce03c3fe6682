"""Where the tests' Kafka comes from: the environment, Docker, or this machine's Java."""

import contextlib
import os
from importlib import resources
from pathlib import Path
from xml.etree import ElementTree

import pytest

from gmstream.devkafka import LocalKafka, free_port
from gmstream.devkafka.broker import SINGLE_NODE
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
