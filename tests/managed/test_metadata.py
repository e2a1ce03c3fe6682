"""What a worker asks a broker about topics, by the broker's own log of requests."""

import re
import sys

import pytest

from tests.waiting import wait_until
from tests.worker.commands import messages_in
from tests.workers import start_worker

pytestmark = pytest.mark.kafka

# aiokafka refreshes its metadata every five minutes. Here that is 0.3 s. Faust's consumer, which
# has a thread of its own, gets its own client id.
HURRIED = """
import threading
from aiokafka import AIOKafkaClient
from gmstream.__main__ import main

def hurried(self, *, metadata_max_age_ms=300_000, init=AIOKafkaClient.__init__, **options):
    is_main = threading.current_thread() is threading.main_thread()
    options["client_id"] = "aiokafka" if is_main else "faust"
    init(self, metadata_max_age_ms=metadata_max_age_ms / 1000, **options)

AIOKafkaClient.__init__ = hurried
main()
"""
REQUEST = re.compile(
    r'"clientId":"(aiokafka|faust)[^"]*","requestApiKeyName":"METADATA"\},'
    r'"request":\{"topics":(null|\[.*?\])'
)


def test_no_client_of_a_worker_asks_for_every_topic(kafka, source):
    start = kafka.log_file.stat().st_size

    def asked():
        return REQUEST.findall(kafka.log_file.read_bytes()[start:].decode())

    def refreshes():
        return sum(client == "faust" and source in topics for client, topics in asked())

    program = (sys.executable, "-c", HURRIED)
    with start_worker(kafka.address, source, program=program) as worker:
        worker.wait_for_events(source, 1)
        before = refreshes()
        wait_until(lambda: refreshes() > before + 4, "the clients' timers", timeout=15)
    assert {client for client, topics in asked() if topics == "null"} == set()


def test_every_request_has_the_client_id_and_only_the_source_is_fetched_by_rack(kafka, source):
    start = kafka.log_file.stat().st_size
    with start_worker(kafka.address, source, client_id="shop", rack="west") as worker:
        worker.wait_for_events(source, 1)
        wait_until(lambda: messages_in(kafka, f"gmstream-{source}-dead-letters"), "a letter")
    log = kafka.log_file.read_bytes()[start:].decode()
    requests = set(re.findall(r'"clientId":"([^"]*)","requestApiKeyName":"(\w+)"', log))
    assert not [name for name, _ in requests if re.match("aiokafka|faust|gmstream", name)]
    kinds = {"CREATE_TOPICS", "JOIN_GROUP", "FETCH", "PRODUCE"}
    assert kinds <= {kind for name, kind in requests if name == "shop"}
    by_rack = re.findall(r'"topic":"([^"]*)".*"rackId":"west"', log)
    assert set(by_rack) == {source}
