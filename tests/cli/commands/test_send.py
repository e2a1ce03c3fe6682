import contextlib
import json
import subprocess
import uuid

import pytest
from kafka import KafkaAdminClient, KafkaConsumer, TopicPartition
from kafka.admin import NewTopic

from gmstream.devkafka import free_port
from gmstream.offline.loading import Loader
from tests import flights
from tests.cli.runner import error, run, write
from tests.waiting import wait_until
from tests.workers import GMSTREAM, start_worker


@pytest.fixture
def missing_topic(broker):
    name = f"test-{uuid.uuid4().hex[:12]}"
    yield name
    with KafkaAdminClient(bootstrap_servers=broker) as admin:
        admin.delete_topics([name], raise_errors=False)


def end_offsets(broker, topic):
    with contextlib.closing(KafkaConsumer(bootstrap_servers=broker)) as consumer:
        partitions = [TopicPartition(topic, p) for p in consumer.partitions_for_topic(topic)]
        return list(consumer.end_offsets(partitions).values())


def values(broker, topic):
    """The messages of a topic of one partition."""
    (count,) = end_offsets(broker, topic)
    with contextlib.closing(KafkaConsumer(bootstrap_servers=broker)) as consumer:
        consumer.assign([TopicPartition(topic, 0)])
        consumer.seek_to_beginning()
        return [next(consumer).value for _ in range(count)]


def test_a_missing_topic_is_made_and_filled_evenly(broker, missing_topic, flights_csv):
    result = run(
        "send", flights_csv, "--broker", broker, "--topic", missing_topic, "--partitions=4"
    )
    assert result.stdout == f"Sent 336,776 rows to {missing_topic} (4 partitions).\n"
    assert end_offsets(broker, missing_topic) == [flights.ROWS // 4] * 4


def test_every_row_is_one_object_in_order(broker, topic):
    name = topic(partitions=1)
    run("send", "-", "--broker", broker, "--topic", name, stdin='id,n\n007,"a""b"\n1,2,3\n\n,x\n')
    assert list(map(json.loads, values(broker, name))) == [
        {"id": "007", "n": 'a"b'},
        {"ragged row": "1,2,3"},
        {"id": None, "n": "x"},
    ]


def test_an_unreachable_broker_is_named(tmp_path):
    address = f"127.0.0.1:{free_port()}"
    message = error("send", write(tmp_path / "a.csv", "id\n1\n"), "--broker", address, "--topic=t")
    assert f"cannot connect to Kafka at {address}" in message


def test_an_unreadable_file_makes_no_topic(broker, missing_topic):
    assert "No such file" in error("send", "gone.csv", "--broker", broker, "--topic", missing_topic)
    with KafkaAdminClient(bootstrap_servers=broker) as admin:
        assert missing_topic not in admin.list_topics()


def test_another_count_of_partitions_is_refused(broker, topic):
    flags = ("--broker", broker, "--topic", topic(partitions=2), "--partitions=3")
    assert "exists with 2 partitions" in error("send", "-", *flags, stdin="id\n1\n", status=2)


def test_batches_shrink_to_the_topics_limit_and_a_row_beyond_it_fails(broker, topic):
    name = topic(partitions=1, max_message_bytes=2000)
    text = "id\n" + "short\n" * 1000 + "x" * 3000
    message = error("send", "-", "--broker", broker, "--topic", name, stdin=text)
    assert "1,000 rows were sent" in message
    assert "adds to counts and sums" in message
    assert "a row of 3,009 bytes" in message
    assert end_offsets(broker, name) == [1000]


def test_what_the_broker_refuses_is_a_failure(broker, topic):
    name = topic(cleanup_policy="compact")  # which takes no message without a key
    message = error("send", "-", "--broker", broker, "--topic", name, stdin="a\n1")
    assert "Kafka refused" in message
    assert "compacted" in message


def test_a_worker_gets_the_sketches_that_count_does_from_a_messy_file(broker, topic, tmp_path):
    rows = "".join(f"{n % 28 + 1}.04.2013; Zürich ;{n:03};1.{n:03}\r\n" for n in range(200))
    text = f"Sales\r\n\r\nTime;Key;Code;Weight\r\n{rows}1.4.2013;Zürich;7;0,5\r\n;;;\r\na;b\r\n"
    path, name = write(tmp_path / "a.csv", text.encode("utf-8-sig")), topic()
    notes = run("send", path, "--broker", broker, "--topic", name).stderr
    assert "--decimal ','" in notes
    assert "--time-format 'day-first'" in notes
    shape = {"window": "1d", "k": 64}
    counted = Loader({"id": "code", **shape}).load([path])
    advised = {"id": "Code", "decimal": ",", "time_format": "day-first"}
    with start_worker(broker, name, session_timeout=None, **advised, **shape) as it:
        assert it.wait_for_events(name, 202)["accepted"] == counted.counts.accepted == 201
        for (start, end), held in counted.panes.sketches.items():
            reply = it.answer(f"/v1/streams/{name}/sketch", key="Zürich", start=start, end=end)
            assert reply.body == held["Zürich"].to_bytes()


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("", '{{"id": "video-{}", "weight": 2}}\n'),
        ("object,id\n", "a video,{}\n"),
        ("", '192.0.2.1 - - [04/Jul/2013:10:15:00 +0000] "GET /{} HTTP/1.1" 200 5\n'),
    ],
    ids=["JSON", "CSV", "log"],
)
def test_a_pipe_is_sent_while_it_is_open(broker, missing_topic, head, row):
    def wait_for(count):
        wait_until(lambda: end_offsets(broker, missing_topic) == [count], "the rows so far")

    with KafkaAdminClient(bootstrap_servers=broker) as admin:
        admin.create_topics([NewTopic(missing_topic, 1, 1)])
    command = [*GMSTREAM, "send", "-", "--broker", broker, "--topic", missing_topic]
    with subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0) as sender:
        sender.stdin.write((head + row.format(1) + row.format(2)[:9]).encode())
        wait_for(1)
        sender.stdin.write(row.format(2)[9:].encode())
        wait_for(2)
    first, second = values(broker, missing_topic)
    assert sender.returncode == 0
    assert second.replace(b"2", b"1") == first.replace(b"2", b"1")
    assert first != second


def test_a_row_that_may_be_the_header_stops_it_while_the_pipe_is_open(broker, missing_topic):
    command = [*GMSTREAM, "send", "-", "--broker", broker, "--topic", missing_topic]
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, bufsize=0, **pipes) as sender:
        sender.stdin.write(b"17,paris\n18,lyon\n19,nice\n")
        assert sender.wait(60) == 1
        assert b"'17', 'paris' may be a header or a row" in sender.stderr.read()
