"""Fixtures for all tests. `pytest -m "not kafka"` leaves out those that need a broker."""

import contextlib
import uuid

import pytest
from kafka import KafkaAdminClient

from gmstream.devkafka import LocalKafka
from tests import brokers, flights
from tests.cluster import Cluster
from tests.progress import Progress


def pytest_configure(config):
    config.addinivalue_line("markers", "kafka: needs a broker (set by the fixtures that give one)")
    config.pluginmanager.register(Progress(config))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if {"broker", "local_kafka", "three_brokers"} & set(getattr(item, "fixturenames", ())):
            item.add_marker("kafka")
    # The files with a broker take longest, so they are handed out first.
    slow = {item.path for item in items if item.get_closest_marker("kafka")}
    items.sort(key=lambda item: item.path not in slow)


@pytest.fixture(scope="session")
def broker():
    """The "host:port" of a Kafka that all tests share."""
    with brokers.any_broker() as address:
        yield address


@pytest.fixture(scope="session")
def topic(broker):
    """`topic(partitions=4, cleanup_policy="compact")` makes a topic and gives its unique name."""
    names = []

    def create(partitions=4, **config):
        name = f"test-{uuid.uuid4().hex[:12]}"
        configs = {setting.replace("_", "."): str(value) for setting, value in config.items()}
        options = {"num_partitions": partitions, "configs": configs}
        admin.create_topics({name: options}, wait_for_metadata=True)
        names.append(name)
        return name

    with contextlib.closing(KafkaAdminClient(bootstrap_servers=broker)) as admin:
        yield create
        admin.delete_topics(names, raise_errors=False)


@pytest.fixture
def cluster(broker):
    """A new topic, and the means to run workers on it."""
    with Cluster(broker) as cluster:
        yield cluster
        for worker in cluster.workers:
            print(worker.log)  # shown if the test failed
        assert not any("Traceback" in worker.log for worker in cluster.workers)


@pytest.fixture
def local_kafka():
    """`local_kafka(settings)` starts a LocalKafka for one test to reconfigure, stop or kill."""
    brokers.require_local_kafka()
    with contextlib.ExitStack() as stack:
        yield lambda settings=None: stack.enter_context(
            LocalKafka(settings=brokers.SETTINGS | (settings or {}))
        )


@pytest.fixture(scope="module")
def three_brokers():
    """A replicated cluster that a module's tests share. Each leaves all its brokers running."""
    brokers.require_local_kafka()
    with brokers.ThreeBrokers() as kafka:
        yield kafka


@pytest.fixture(scope="session")
def flights_csv(tmp_path_factory):
    """The path of a gzipped CSV file of real events, which tests/flights.py describes."""
    return flights.write_csv(tmp_path_factory.mktemp("flights") / "flights-2013.csv.gz")
