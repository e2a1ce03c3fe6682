import pytest

from gmstream.errors import UnavailableError
from gmstream.kafka import send
from gmstream.kafka.connection import Connection
from gmstream.kafka.send import Sender


def test_a_restart_of_the_broker_is_waited_out_but_not_its_end(local_kafka, monkeypatch):
    monkeypatch.setattr(send, "_REQUEST_TIMEOUT_MS", 3000)
    kafka = local_kafka()
    sender = Sender(Connection.parse(kafka.address), "events")

    def groups():
        yield [b"1", b"2", b"3"]
        kafka.stop()
        kafka.start()
        yield [b"4", b"5"]
        kafka.kill()
        monkeypatch.setattr(send, "_MAX_OUTAGE_S", 2)
        yield [b"6"]

    with pytest.raises(UnavailableError, match="has taken nothing for 2 seconds"):
        sender.send(groups(), partitions=2)
    assert sender.acknowledged == 5
