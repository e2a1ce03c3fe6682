import contextlib
import datetime as dt
import json

import msgspec
import pyarrow as pa
import pytest
from kafka import KafkaAdminClient, KafkaProducer

from gmstream import Sketch
from tests.cli.runner import error, write
from tests.formats.messages import writing
from tests.offline.preview.previewing import preview

MAY_6_MS = 1_714_953_600_000


def send(broker, topic, values, *, partition=0, key=None, timestamp_ms=MAY_6_MS, headers=None):
    with contextlib.closing(KafkaProducer(bootstrap_servers=broker, linger_ms=50)) as producer:
        for value in values:
            body = (
                value if value is None or isinstance(value, bytes) else json.dumps(value).encode()
            )
            producer.send(
                topic,
                body,
                key=key,
                headers=headers,
                partition=partition,
                timestamp_ms=timestamp_ms,
            )
        producer.flush()


@pytest.fixture
def preview_of(broker, topic):
    """Previews a new topic of some messages. Places lose the topic's name."""

    def show(values, *flags):
        name = topic(1)
        send(broker, name, values, key=b"k")
        shown = preview("--broker", broker, "--topic", name, *flags)
        for row in (*shown.outcomes, *shown.passing):
            row[0] = row[0].removeprefix(f"{name}/0")
        return shown

    return show


def test_fields_and_metadata(preview_of):
    shown = preview_of([{"a": {"b": 1}, "n": 10**30}, {"a": {"b": "x"}, "n": None}, b"\0abcde"])
    assert shown.fields.pop("kafka:topic")[0] == "text"
    assert shown.fields == {
        "a.b": ("integer, text", "1, 'x'"),
        "n": ("integer, null", f"{10**30}, null"),
        "kafka:key": ("text", "'k'"),
        "kafka:timestamp": ("integer", str(MAY_6_MS)),
    }
    ((place, verdict, why),) = shown.outcomes
    assert (place, verdict) == ("@2", "rejected")
    assert "Set schema_registry" in why


def test_headers_and_the_fields_of_keys(broker, topic):
    name = topic(1)
    send(broker, name, [{"id": 1}], key=b'{"shop": {"id": 7}}', headers=[("type", b"paid")])
    send(broker, name, [{"id": 2}], key=b"plain")
    fields = preview("--broker", broker, "--topic", name).fields
    assert fields["kafka:header.type"][1] == "'paid'"
    assert fields["kafka:key.shop.id"][1] == "7"


def test_it_agrees_with_a_worker_that_has_the_same_flags(cluster):
    events = [
        {"key": "a", "id": 1, "ok": True},
        {"key": "a", "id": 2, "ok": False},
        {"key": "a", "ok": True},
        {"key": "b", "id": 3, "ok": True, "weight": -1},
        b"{broken",
        b"[]",
        [{"key": "b", "id": n, "ok": n % 2 == 0} for n in range(50)],
    ]
    cluster.send(events)
    shown = preview(
        *("--broker", cluster.broker, "--topic", cluster.topic, "--where=ok", "--port=0"),
        *("--window=1h", "--retention=1d", "--results", "--prefix=p", "--token-file=missing"),
    )
    assert shown.tally == "7 messages: 26 accepted, 26 filtered, 1 skipped, 3 rejected."
    assert "By default the time is kafka:timestamp:" in shown.text
    worker = cluster.start(where="ok")
    counts = worker.wait_for_events(cluster.topic, 55)
    assert [counts[name] for name in ("accepted", "filtered", "skipped")] == [26, 26, 1]
    rejections = worker.answer(f"{cluster.routes}/rejections").json["rejections"]
    assert {(row[0], row[2]) for row in shown.outcomes if row[1] == "rejected"} == {
        (f"{r['topic']}/{r['partition']}@{r['offset']}", f"{r['reason']}: {r['detail']}")
        for r in rejections
    }


def test_every_format(preview_of, registry):
    at = dt.datetime(2024, 1, 2, tzinfo=dt.UTC)
    stamp = {"type": "long", "logicalType": "timestamp-millis"}
    schema = writing.avro_record("E", user=writing.avro_record("U", id="long"), at=stamp)
    file = writing.proto_file("""
        name: "e.proto" syntax: "proto3"
        message_type { name: "E" field { name: "user" number: 1 type_name: ".U" } }
        message_type { name: "U" field { name: "id" number: 1 type: TYPE_INT64 } }
    """)
    proto = writing.proto_class("E", file)(user={"id": 5})
    maps = pa.array([[("k", 1)]], pa.map_(pa.string(), pa.int8()))
    messages = [
        {"user": {"id": "1"}},
        msgspec.msgpack.encode({"user": {"id": 2}}),
        writing.arrow({"user": [{"id": 3}], "tags": [["x"]], "map": maps}),
        writing.avro(registry.add(schema), schema, {"user": {"id": 4}, "at": at}),
        writing.protobuf(registry.add(writing.serialised(file), "PROTOBUF"), proto),
        writing.framed(99, b""),
        None,
    ]
    shown = preview_of(messages, "--id=user.id", "--schema-registry", registry.url)
    assert [row[4] for row in shown.outcomes[:5]] == list("12345")
    assert shown.outcomes[5][2].startswith("unknown_schema: ")
    assert shown.outcomes[6] == ["@6", "skipped", "its value is null"]
    assert shown.fields["user.id"][0] == "integer, text"
    assert shown.fields["at"] == ("timestamp (in 1 of 5)", "2024-01-02 00:00:00.000Z")
    assert shown.fields["tags"] == ("array or object (in 1 of 5)",)
    assert shown.fields["map"][0] == "unreadable"


def test_sketches(preview_of):
    sketch = Sketch()
    sketch.update({"a": 2, "b": 3})
    shown = preview_of([sketch.to_bytes(), Sketch(64).to_bytes(), None], "--format=sketch")
    assert shown.outcomes[0] == ["@0", "accepted", "2024-05-06T00:00:00Z", "k", "(a sketch)", "5"]
    assert "k=64" in shown.outcomes[1][2]
    assert shown.tally == "3 messages: 1 accepted, 0 filtered, 1 skipped, 1 rejected."


def test_a_message_of_many_events_shows_its_first_and_one_of_each_outcome(preview_of):
    events = [{"id": n} for n in range(2000)]
    events[1500] = {}
    shown = preview_of([events], "--id=id", "--limit=3")
    assert [row[0] for row in shown.outcomes] == [
        f"@0 {n} of 2,000" for n in ("1", "2", "3", "1,501")
    ]
    assert shown.tally == "1 message: 1,999 accepted, 0 filtered, 0 skipped, 1 rejected."


def test_a_condition_that_passes_none_of_the_sample(preview_of):
    events = [{"id": n} for n in range(500)]
    shown = preview_of(events, "--where=id in (77, 499)", "--key=expr:id % 2 as parity")
    assert shown.outcomes[0] == ["@0", "filtered", "id is 0"]
    assert [(row[0], row[4]) for row in shown.passing] == [("@77", "77"), ("@499", "499")]
    assert "Dimensions: parity." in shown.text
    assert "Nothing gets past the filter in 500 messages" in preview_of(events, "--where=id<0").text


def test_it_samples_every_topic_and_partition(broker, topic):
    large, small, empty = topic(3), topic(1), topic(2)
    send(broker, large, [{"id": 1}] * 100)
    send(broker, large, [{"id": 1}] * 100, partition=2)
    send(broker, small, [{"id": 1}])
    shown = preview(
        "--broker", broker, *(f"--topic={t}" for t in (large, small, empty)), "--id=id", "--limit=7"
    )
    assert sorted(row[0] for row in shown.outcomes) == sorted(
        [f"{small}/0@0", *(f"{large}/{p}@{n}" for p in (0, 2) for n in range(3))]
    )
    assert f"No message was read from {empty}." in shown.text
    assert "0 messages" in preview("--broker", broker, "--topic", empty, "--id=id").text


def test_from(broker, topic):
    name = topic(1)
    send(broker, name, [{"id": 0}] * 30, timestamp_ms=MAY_6_MS - 1)
    send(broker, name, [{"id": 1, "time": "2024-05-05"}, {"id": 2}])
    flags = "--broker", broker, "--topic", name, "--id=id"
    shown = preview(*flags, "--from=2024-05-06")
    assert shown.outcomes == [
        [f"{name}/0@30", "filtered", "its time, 2024-05-05T00:00:00Z, is before from"],
        [f"{name}/0@31", "accepted", "2024-05-06T00:00:00Z", "(all)", "2", "1"],
    ]
    latest = preview(*flags, "--from=latest", "--limit=3")
    assert [row[4] for row in latest.outcomes] == ["0", "1", "2"]
    assert "No message with a timestamp of 2025" in preview(*flags, "--from=2025-01-01").text


def test_aborted_and_open_transactions_are_not_shown(cluster):
    producer = cluster.new_producer(transactional_id=cluster.topic)
    producer.init_transactions()
    for number, end in enumerate([producer.abort_transaction, producer.commit_transaction, None]):
        producer.begin_transaction()
        cluster.send([{"id": number}], producer=producer)
        if end:
            end()
    flags = "--broker", cluster.broker, "--topic", cluster.topic, "--id=id"
    assert [row[4] for row in preview(*flags).outcomes] == ["1"]
    producer.abort_transaction()


def test_a_config_shows_each_stream_or_the_named_one(broker, topic, tmp_path):
    name = topic(1)
    send(broker, name, [{"id": 1, "user": "u"}])
    config = write(
        tmp_path / "worker.toml",
        f'broker = "{broker}"\nport = 7000\n[streams.a]\ntopic = "{name}"\n'
        f'[streams.b]\ntopic = "{name}"\nid = "user"\n',
    )
    assert [row[4] for row in preview("--config", config).outcomes] == ["1", "u"]
    assert [row[4] for row in preview("--config", config, "--name=b").outcomes] == ["u"]
    assert "streams are a, b" in error("preview", "--config", config, "--name=c", status=2)


def test_it_leaves_nothing_on_a_broker_that_creates_topics(local_kafka):
    broker = local_kafka({"auto.create.topics.enable": "true"}).address
    send(broker, "orders", [{"id": 1}])
    flags = "--broker", broker, "--id=id", "--results"
    message = error("preview", *flags, "--topic=orders", "--topic=order", status=2)
    assert "topic 'order' does not exist" in message
    assert "did you mean 'orders'?" in message
    assert preview(*flags, "--topic=orders").tally.startswith("1 message: 1 accepted")
    with contextlib.closing(KafkaAdminClient(bootstrap_servers=broker)) as admin:
        # Joining a group or committing would have made __consumer_offsets.
        assert admin.list_topics() == ["orders"]
        assert not admin.list_groups()


def test_unnested_events_and_deletes(preview_of):
    insert = {"op": "c", "after": {"key": "k", "lines": [{"id": 1}, {"id": 2}]}}
    shown = preview_of([insert, {"op": "d", "after": None}], "--unnest=after.lines", "--id=id")
    assert (shown.fields["id"], shown.fields["key"]) == (("integer", "1, 2"), ("text", "'k'"))
    assert [row[1] for row in shown.outcomes] == ["accepted", "accepted", "skipped"]
    assert "cannot forget an id" in shown.text
