"""What a worker asks a broker about topics, by the broker's own log of requests."""

import re
import sys

import pytest

from tests.waiting import wait_until
from tests.workers import start_worker

pytestmark = pytest.mark.kafka

# aiokafka refreshes its metadata every five minutes. Here that is 0.3 s.
HURRIED = """
from aiokafka import AIOKafkaClient
from gmstream.__main__ import main

def hurried(self, *, metadata_max_age_ms=300_000, init=AIOKafkaClient.__init__, **options):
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
