"""TLS, SASL and ACLs against a real broker, for everything that connects to one."""

import contextlib
import json
import re
import sys
import uuid
from dataclasses import replace
from functools import partial
from pathlib import Path

import pytest
from kafka import KafkaProducer
from kafka.admin import ConfigResource

from gmstream import UnavailableError, read_changelog
from gmstream.devkafka import free_port
from gmstream.state.records import CLAIM
from tests.waiting import wait_until
from tests.worker.commands import (
    EVENTS,
    WEIGHTS,
    assert_counts_and_checkpoints,
    messages_in,
    new_source,
    run,
    send,
    worker,
)
from tests.worker.secured import secured_kafka
from tests.workers import Process

pytestmark = pytest.mark.kafka

MANUAL = (Path(__file__).parents[2] / "docs" / "security.md").read_text()
RIGHT = ["TLS", "client certificate", "PLAIN over TLS", "SCRAM-256", "SCRAM-512 over TLS"]
STRICTEST = ["client certificate", "SCRAM-512 over TLS"]
WRONG = {  # and what the message must point to
    "wrong PLAIN password": "password",
    "wrong SCRAM password": "password",
    "untrusted certificate": "certificate",
    "another host's certificate": "certificate",
    "no client certificate": "certificate",
    "plaintext against TLS": "TLS",
    "no SASL": "SASL",
}
COMMON_MISTAKES = ["wrong SCRAM password", "untrusted certificate", "plaintext against TLS"]

APP = """
import json, ssl, sys
import faust, gmstream

way, topic, port = json.loads(sys.argv.pop(1)), sys.argv.pop(1), int(sys.argv.pop(1))
tls = way["tls_ca"] and ssl.create_default_context(cafile=way["tls_ca"])
if way["tls_cert"]:
    tls.load_cert_chain(way["tls_cert"], way["tls_key"])
if way["sasl"]:
    credentials = faust.SASLCredentials(
        username=way["username"], password=way["password"], mechanism=way["sasl"], ssl_context=tls
    )
else:
    credentials = tls
app = faust.App(
    f"app-{topic}", broker=f"kafka://{way['broker']}", broker_credentials=credentials,
    web_bind="127.0.0.1", web_host="127.0.0.1", web_port=port,
)
gmstream.attach(app, topic, checkpoint_interval="200ms")
app.main()
"""


@pytest.fixture(scope="module")
def kafka(tmp_path_factory):
    with secured_kafka(tmp_path_factory.mktemp("certificates")) as secured:
        yield secured


@pytest.fixture
def source(kafka):
    return new_source(kafka)


def app(way, topic):
    port = free_port()
    arguments = [json.dumps(vars(way), default=str), topic, str(port), "worker", "-l", "info"]
    command = [sys.executable, "-c", APP, *arguments]
    return Process(command, url=f"http://127.0.0.1:{port}")


def assert_one_clear_message(process, way, mistake):
    assert process.process.wait(timeout=30) == 1
    (message,) = process.log.splitlines()
    assert message.startswith(f"Error: cannot connect to Kafka at {way.broker}")
    assert WRONG[mistake] in message
    assert "hunter2" not in message


@pytest.mark.parametrize("name", RIGHT)
def test_worker_and_read_changelog_get_in(kafka, source, name):
    way = kafka.ways[name]
    with worker(way, source, "--verbose") as process:
        assert_counts_and_checkpoints(kafka, process, way, source, f"gmstream-{source}")
        assert "aiokafka" in process.log


@pytest.mark.parametrize("name", STRICTEST)
def test_attach_uses_the_credentials_of_the_app(kafka, source, name):
    way = kafka.ways[name]
    with app(way, source) as process:
        assert_counts_and_checkpoints(kafka, process, way, source, f"app-{source}-{source}")


@pytest.mark.parametrize("name", STRICTEST)
def test_demo_gets_in(kafka, name):
    before = messages_in(kafka, "packets")
    with run(kafka.ways[name], "demo") as process:
        process.wait_for_log("Streaming")
        wait_until(lambda: messages_in(kafka, "packets") > before, "the demo's events")
        assert process.stop() == 0
        assert "hunter2" not in process.log


@pytest.mark.parametrize("name", STRICTEST)
def test_send_gets_in(kafka, name, tmp_path):
    topic = f"sent-{uuid.uuid4().hex[:8]}"
    with send(kafka.ways[name], topic, tmp_path) as process:
        assert process.wait() == 0
        assert "hunter2" not in process.log
    assert messages_in(kafka, topic) == len(EVENTS)


@pytest.mark.parametrize("mistake", COMMON_MISTAKES)
def test_send_says_why_it_cannot_get_in(kafka, mistake, tmp_path):
    with send(kafka.ways[mistake], "events", tmp_path) as process:
        assert_one_clear_message(process, kafka.ways[mistake], mistake)


@pytest.mark.parametrize("mistake", WRONG)
def test_worker_says_why_it_cannot_get_in(kafka, mistake):
    with worker(kafka.ways[mistake], "events") as process:
        assert_one_clear_message(process, kafka.ways[mistake], mistake)


@pytest.mark.parametrize("mistake", ["wrong PLAIN password", "wrong SCRAM password"])
def test_a_verbose_worker_logs_no_refused_password(kafka, mistake):
    with worker(kafka.ways[mistake], "events", "--verbose") as process:
        assert process.wait() == 1
        assert "aiokafka" in process.log
        assert "hunter2" not in process.log


@pytest.mark.parametrize("mistake", COMMON_MISTAKES)
def test_demo_says_why_it_cannot_get_in(kafka, mistake):
    with run(kafka.ways[mistake], "demo") as process:
        assert_one_clear_message(process, kafka.ways[mistake], mistake)


@pytest.mark.parametrize("mistake", COMMON_MISTAKES)
def test_read_changelog_says_why_it_cannot_get_in(kafka, mistake, caplog):
    way = kafka.ways[mistake]
    caplog.set_level("INFO")
    with pytest.raises(UnavailableError, match=f"cannot connect .*{WRONG[mistake]}") as caught:
        list(read_changelog(way.broker, "changelog", **way.options))
    assert "hunter2" not in f"{caught.value}{caplog.text}"


def test_an_app_that_cannot_get_in_ends_with_the_error_of_faust(kafka):
    with app(kafka.ways["wrong SCRAM password"], "events") as process:
        assert process.process.wait(timeout=30) != 0
        assert "Unable to bootstrap" in process.log
        assert "hunter2" not in process.log


def acls_in_the_manual(source):
    """The rules of each table."""
    for table in re.findall(r"^\| resource .*?\n\n", MANUAL, re.M | re.S):
        rows = re.findall(r"^\| (topic|group) \| `(\S+)` \| ([\w, ]+) \|", table, re.M)
        yield [
            (operation, kind, name.replace("TOPIC", source).replace("NAME", source))
            for kind, name, operations in rows
            for operation in operations.split(", ")
        ]


def test_the_acls_in_the_manual_are_enough(kafka, source, tmp_path):
    way = replace(kafka.ways["PLAIN over TLS"], username="bob")
    with worker(way, source) as process:
        assert process.wait() == 2
        assert "may not be read" in process.log

    always, for_monitoring = acls_in_the_manual(source)
    kafka.allow("bob", always)
    with worker(way, source) as process:
        stem = f"gmstream-{source}"
        assert_counts_and_checkpoints(kafka, process, way, source, stem)
        kafka.admin.create_partitions({source: 2})
        process.wait_for_log(r"restored partition 1")
        assert process.stop() == 0
        assert process.log.count("WARNING") == process.log.count("rejected an event")

    kafka.allow("bob", for_monitoring)
    changelog = ConfigResource("TOPIC", f"{stem}-changelog", {"cleanup.policy": "compact,delete"})
    kafka.admin.alter_configs([changelog])
    (config := tmp_path / "gmstream.toml").write_text(f"""
        [streams.{source}]
        results = true
        grace = "1s"
        alerts = [{{name = "any", above = 1}}]
    """)
    with run(way, "worker", "--config", config, "--port=0") as process:
        process.wait_for_log("has cleanup.policy=compact,delete")
        with contextlib.closing(KafkaProducer(bootstrap_servers=kafka.address)) as producer:
            later = json.dumps(EVENTS[0] | {"time": "2024-01-01T00:05:00"}).encode()
            for partition in (0, 1):
                producer.send(source, later, partition=partition).get()
        for topic in (f"{stem}-results", f"{stem}-alerts", f"{stem}-monitor"):
            wait_until(partial(messages_in, kafka, topic), f"a message in {topic}")
        assert "failing" not in process.log


def test_the_code_in_the_manual_gets_in(kafka, source, monkeypatch):
    way, port = kafka.ways["SCRAM-512 over TLS"], free_port()
    monkeypatch.setenv("KAFKA_PASSWORD", way.password)
    monkeypatch.setenv("SSL_CERT_FILE", str(way.tls_ca))
    manual = MANUAL.replace("kafka.example.com:9093", way.broker)
    manual = re.sub(r'(?<=["-])orders', source, manual)
    manual = re.sub(r'username="\w+"', f'username="{way.username}"', manual)
    attaching, reading, _with_oauth = re.findall(r"^```python\n(.*?)^```", manual, re.M | re.S)

    command = [sys.executable, "-c", f"{attaching}app.main()", "worker", "--web-bind=127.0.0.1"]
    with Process([*command, f"--web-port={port}"], url=f"http://127.0.0.1:{port}") as process:
        assert_counts_and_checkpoints(kafka, process, way, source, f"shop-{source}")
    exec(reading, names := {})
    assert [pane.sketch.cardinality().value for pane in names["panes"]] == [sum(WEIGHTS.values())]


def test_the_manual_is_right_about_send_and_read_changelog(kafka, tmp_path):
    way = replace(kafka.ways["PLAIN over TLS"], username="bob")
    kafka.allow("bob", [("Create", "topic", "written"), ("Write", "topic", "written")])
    with send(way, "written", tmp_path) as process:
        assert process.wait() == 0

    kafka.admin.create_topics({"read": {"num_partitions": 1}}, wait_for_metadata=True)
    with contextlib.closing(KafkaProducer(bootstrap_servers=kafka.address)) as producer:
        key, value, _ = CLAIM
        producer.send("read", value, key).get()
    kafka.allow("bob", [("Read", "topic", "read")])
    assert list(read_changelog(way.broker, "read", **way.options)) == []


def test_the_manual_is_right_about_the_commands_that_change_state(kafka, source, tmp_path):
    way, stem = replace(kafka.ways["PLAIN over TLS"], username="bob"), f"gmstream-{source}"
    with worker(kafka.ways["PLAIN over TLS"], source) as process:
        assert_counts_and_checkpoints(kafka, process, kafka.ways["PLAIN over TLS"], source, stem)
        assert process.stop() == 0

    def status(*arguments):
        with run(way, *arguments, "--name", source) as process:
            process.wait()
            assert "Traceback" not in process.log
            return process.process.returncode

    own = [("topic", f"{stem}-{name}") for name in ("changelog", "edits")]
    reading = [("Read", *it) for it in own] + [("Describe", "topic", source)]
    kafka.allow("bob", [*reading, ("Describe", "group", f"{stem}-offsets")])
    assert status("export", "--save", tmp_path / "all.gms") == 0
    assert status("erase", "--end=2024-01-02", "--yes") == 2
    kafka.allow("bob", [(operation, *it) for it in own for operation in ("Write", "Create")])
    assert status("erase", "--end=2024-01-02", "--yes") == 0
    assert status("import", tmp_path / "all.gms") == 0
    assert status("remove", "--yes") == 2
    own += [("topic", f"{stem}-dead-letters"), ("group", stem), ("group", f"{stem}-offsets")]
    kafka.allow("bob", [("Delete", *it) for it in own])
    assert status("remove", "--yes") == 0
    wait_until(lambda: not any(stem in it for it in kafka.admin.list_topics()), "the topics to go")


def test_a_worker_that_may_not_see_its_topics_settings_says_so_and_runs(kafka, source):
    way = replace(kafka.ways["PLAIN over TLS"], username="bob")
    always, _ = acls_in_the_manual(source)
    kafka.allow("bob", [rule for rule in always if rule[0] != "DescribeConfigs"])
    with worker(way, source) as process:
        assert_counts_and_checkpoints(kafka, process, way, source, f"gmstream-{source}")
        process.wait_for_log("WARNING cannot see the settings of .*allow DescribeConfigs")
