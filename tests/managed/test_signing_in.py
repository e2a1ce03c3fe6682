"""OAUTHBEARER, MSK IAM's tokens, and sessions that expire, against a real broker."""

import contextlib
import json
import os
import re
import sys
import time
from dataclasses import replace
from pathlib import Path

import pytest
from kafka import KafkaProducer

from gmstream import TokenProvider, UnavailableError, read_changelog
from gmstream.devkafka import free_port
from tests.auth.identity import CLIENT_ID, SECRET
from tests.waiting import wait_until
from tests.worker.commands import (
    EVENTS,
    assert_counts_and_checkpoints,
    messages_in,
    run,
    send,
    worker,
)
from tests.workers import Process

pytestmark = pytest.mark.kafka

MANUAL = (Path(__file__).parents[2] / "docs" / "security.md").read_text()
EXPIRED = "Disconnecting expired channel"


def feed_until(kafka, topic, condition, what):
    """Send an event at each look, so that all the clients stay busy. Returns how many are there."""
    with contextlib.closing(KafkaProducer(bootstrap_servers=kafka.address)) as producer:

        def fed():
            event = EVENTS[0] | {"id": time.monotonic_ns()}
            producer.send(topic, json.dumps(event).encode()).get()
            return condition()

        wait_until(fed, what)
    return messages_in(kafka, topic)


def wait_for_commit(kafka, topic, offset):
    def committed():
        (offsets,) = kafka.admin.list_group_offsets(f"gmstream-{topic}-offsets").values()
        return [each.offset for each in offsets.values()] == [offset]

    wait_until(committed, f"offset {offset} to be committed")


def assert_undisturbed(kafka, process, topic, until, what):
    """The worker answers all along, and logs nothing. The broker closes no connection."""
    process.wait_for_log("WARNING .* rejected an event")
    process.status(topic)
    logged, closed = process.log, kafka.log_file.read_text().count(EXPIRED)

    def answers():
        assert process.get("/readyz").status == 200
        return until()

    wait_for_commit(kafka, topic, feed_until(kafka, topic, answers, what))
    assert process.log == logged
    assert logged.count("WARNING") == 1
    assert kafka.log_file.read_text().count(EXPIRED) == closed


def assert_no_secret(text, identity):
    assert not [each for each in ("hunter2", *identity.granted) if each in text]


def test_a_worker_outlives_its_tokens_and_an_outage_of_their_provider(kafka, identity, source):
    identity.lifetime_s = 6
    way = replace(kafka.ways["OIDC"], oauth_scope="read write")
    with worker(way, source) as process:
        assert_undisturbed(kafka, process, source, lambda: len(identity.granted) > 2, "an expiry")
        assert identity.requests[-1][1]["scope"] == ["read write"]

        identity.failure = 503, b"hunter2"
        feed_until(kafka, source, lambda: process.get("/readyz").status != 200, "a stop")
        process.wait_for_log("WARNING cannot get a token from .* HTTP 503")
        process.wait_for_log("WARNING can no longer sign in to Kafka at .* HTTP 503")
        identity.failure = None
        process.wait_for_log("tokens from .*: working again")
        total = feed_until(kafka, source, lambda: process.get("/readyz").status == 200, "a return")
        wait_for_commit(kafka, source, total)
        assert process.wait_for_events(source, total)["accepted"] == total - 1
        assert_no_secret(process.log, identity)
        assert "Traceback" not in process.log


def test_sessions_that_expire_are_no_outage(kafka, source):
    with worker(kafka.ways["brief sessions"], source) as process:
        process.status(source)
        end = time.monotonic() + 7  # past a session's 4 s, and the 5 s between looks at the topics
        assert_undisturbed(kafka, process, source, lambda: time.monotonic() > end, "an expiry")


def test_the_code_in_the_manual_gets_in_and_logs_no_token(
    kafka, identity, source, monkeypatch, caplog
):
    way, port = kafka.ways["OIDC"], free_port()
    monkeypatch.setenv("CLIENT_SECRET", SECRET)
    monkeypatch.setenv("SSL_CERT_FILE", str(way.tls_ca))
    (code,) = [x for x in re.findall(r"^```python\n(.*?)^```", MANUAL, re.M | re.S) if "oidc" in x]
    code = code.replace("kafka.example.com:9093", way.broker).replace('"orders"', f'"{source}"')
    code = re.sub(r'"https://login\S+", "\w+"', f'"{identity.url}", "{CLIENT_ID}"', code)
    command = [sys.executable, "-c", f"{code}app.main()", "worker", "-l", "debug"]
    command += ["--web-bind=127.0.0.1", f"--web-port={port}"]
    caplog.set_level("DEBUG", logger="aiokafka")
    with Process(command, url=f"http://127.0.0.1:{port}") as process:
        tokens = TokenProvider.oidc(identity.url, CLIENT_ID, SECRET)
        assert_counts_and_checkpoints(
            kafka, process, way, source, f"shop-{source}", sasl_oauth_token_provider=tokens
        )
        assert "SaslHandShakeRequest" in process.log
        assert "SaslHandShakeRequest" in caplog.text
        assert_no_secret(process.log + caplog.text, identity)
    assert len(identity.granted) == 2  # one for all the app's clients, and one for this process


def test_send_and_preview_get_in_with_a_token_that_they_are_given(kafka, identity, tmp_path):
    way = replace(kafka.ways["OIDC"], username=None, oauth_url=None, password=identity.sign(60))
    way = replace(way, oauth_extensions="logicalCluster=lkc-1,identityPoolId=pool-2")
    with send(way, "given", tmp_path) as process:
        assert process.wait() == 0
    assert messages_in(kafka, "given") == len(EVENTS)
    with run(way, "preview", "--topic=given") as process:
        assert process.wait() == 0
        assert "1.5" in process.log


def test_the_demo_gets_in(kafka, identity):
    with run(kafka.ways["OIDC"], "demo") as process:
        process.wait_for_log("Streaming")
        wait_until(lambda: messages_in(kafka, "packets"), "the demo's events")


@pytest.mark.parametrize("mistake", ["secret", "audience"])
def test_a_worker_says_why_it_cannot_get_in(kafka, identity, mistake):
    way = replace(kafka.ways["OIDC"], password="wrong-hunter2")
    if mistake == "audience":
        way = replace(way, username=None, oauth_url=None, password=identity.sign(60, "another"))
    with worker(way, "events") as process:
        assert process.wait() == 1
        (message,) = process.log.splitlines()
    assert mistake in message
    assert way.password not in message


def test_read_changelog_says_why_it_has_no_token(kafka, identity):
    way, tokens = kafka.ways["OIDC"], TokenProvider.oidc(identity.url, CLIENT_ID, "wrong")
    options = way.options | {"sasl_oauth_token_provider": tokens, "bootstrap_timeout_ms": 1000}
    with pytest.raises(UnavailableError, match="invalid_client"):
        list(read_changelog(way.broker, "changelog", **options))


@pytest.fixture
def aws(monkeypatch):
    """No real credentials, and nowhere to look for them."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"):
        monkeypatch.setenv(name, os.devnull)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_REGION", "eu-west-3")


@pytest.mark.usefixtures("aws")
def test_the_tokens_of_the_aws_signer_reach_the_broker(kafka, source, monkeypatch, tmp_path):
    """This is not MSK: the broker checks the token's form, region and key, but no signature."""
    way = kafka.ways["IAM"]
    with send(way, source, tmp_path) as process:
        assert process.wait() == 1
        assert "there are no AWS credentials" in process.log

    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "AKIDDUMMY")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "dummy-hunter2")
    options = {
        "sasl_mechanism": "OAUTHBEARER",
        "sasl_oauth_token_provider": TokenProvider.msk("eu-west-3"),
    }
    with worker(way, source, "--verbose") as process:
        assert_counts_and_checkpoints(kafka, process, way, source, f"gmstream-{source}", **options)
