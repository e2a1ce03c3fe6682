import pytest
from aiokafka.errors import RequestTimedOutError
from aiokafka.protocol.produce import ProduceRequest

from gmstream.errors import UnavailableError
from gmstream.kafka import send
from gmstream.kafka.connection import Connection
from gmstream.kafka.pool import Pool
from gmstream.kafka.send import Sender
from tests.cli.commands.test_send import end_offsets


def test_a_restart_of_the_broker_is_waited_out_but_not_its_end(local_kafka, monkeypatch):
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

    with pytest.raises(UnavailableError, match="has stopped taking messages"):
        sender.send(groups(), partitions=2)
    assert sender.acknowledged == 5


def test_a_batch_whose_acknowledgement_is_lost_is_written_once(broker, topic, monkeypatch):
    ask, lost = Pool.send, []

    async def losing_one_reply(pool, client, address, request, timeout_s):
        reply = await ask(pool, client, address, request, timeout_s)
        if isinstance(request, ProduceRequest) and not lost:
            lost.append(reply)
            raise RequestTimedOutError
        return reply

    monkeypatch.setattr(Pool, "send", losing_one_reply)
    name = topic(partitions=1)
    Sender(Connection.parse(broker), name).send([[b"1", b"2"], [b"3"]])
    assert lost
    assert end_offsets(broker, name) == [3]
