"""`attach()` as a guest in a Faust app that is run with Faust's own command."""

import os
import re
import sys
import time
from pathlib import Path

import faust
import pytest

import gmstream
from gmstream.devkafka import free_port
from gmstream.query.stream import gatherer_of
from gmstream.settings.schema import StreamOptions
from gmstream.settings.stream import Settings
from tests.certificates import write_certificates
from tests.cluster import Cluster
from tests.traffic import PANE_MS, START_MS, event, sketch_of
from tests.waiting import wait_until
from tests.workers import Process, bearer

EVENTS = [event(index) for index in range(1500)]
HOT = [each for each in EVENTS if each["key"] == "hot"]


def start_host(cluster, web_host="127.0.0.1", level="warn", tls=None, **variables):
    port = free_port()
    command = [sys.executable, Path(__file__).with_name("host_app.py"), "worker", "-l", level]
    command += ["--web-bind=127.0.0.1", f"--web-host={web_host}", f"--web-port={port}"]
    env = os.environ | {"BROKER": cluster.broker, "TOPIC": cluster.topic, "CHECKPOINT": "1s"}
    url = f"{'https' if tls else 'http'}://127.0.0.1:{port}"
    return cluster.enter_context(Process(command, url=url, env=env | variables, tls=tls))


def committed(cluster):
    """The offsets of the app's own agent, by partition."""
    group = f"host-{cluster.topic}"
    offsets = cluster.admin.list_group_offsets(group)[group]
    return {tp.partition: at.offset for tp, at in offsets.items() if tp.topic == cluster.topic}


def run_own_agent_and_kill(cluster, partition=None):
    # Left to make this topic, Faust may join before the broker lists it, and then goes without.
    group = f"host-{cluster.topic}"
    cluster.admin.create_topics(
        {f"{group}-marks-changelog": {"num_partitions": 4}}, wait_for_metadata=True
    )

    # The app commits as it reads. The stream has written nothing when the process dies.
    host = start_host(cluster, level="info", OWN_AGENT="1", CHECKPOINT="1h")
    cluster.send(EVENTS, partition)
    host.wait_for_events("weighted", len(EVENTS))
    wait_until(lambda: host.answer("/healthz").json["seen"] == len(EVENTS), "the app's own agent")
    wait_until(lambda: sum(committed(cluster).values()) == len(EVENTS), "the app's own commit")
    host.kill()


def test_the_apps_own_agent_gets_the_events_that_arrive_as_its_table_is_restored(cluster):
    run_own_agent_and_kill(cluster)
    cluster.send(EVENTS)
    host = start_host(cluster, OWN_AGENT="1", SLOW="1")
    wait_until(lambda: host.answer("/healthz").json["seen"] == len(EVENTS), "every event")


def test_the_apps_own_agent_gets_every_event_of_a_partition_that_has_no_commit(cluster):
    run_own_agent_and_kill(cluster, partition=1)
    cluster.send(EVENTS, partition=0)
    host = start_host(cluster, OWN_AGENT="1", LATE_FETCH="1", level="info")
    host.wait_for_log("Worker ready")
    cluster.send(EVENTS[:1], partition=0)
    wait_until(lambda: committed(cluster).get(0) == len(EVENTS) + 1, "a commit of the last event")
    assert host.answer("/healthz").json["seen"] == len(EVENTS) + 1


def test_after_a_slow_seek_the_app_commits_just_what_its_agent_has_finished(cluster):
    run_own_agent_and_kill(cluster, partition=0)
    cluster.send(EVENTS, partition=0)
    unfinished = 2 * len(EVENTS) - 1
    delays = {"LATE_SEEK": "1", "SLOW": "1", "HANG_AT": f"0/{unfinished}"}
    host = start_host(cluster, level="info", OWN_AGENT="1", **delays)
    host.wait_for_log("Seek stream partitions")
    wait_until(lambda: host.answer("/healthz").json["seen"] > 500, "the seek to be over")
    cluster.send(EVENTS[:1], partition=0)
    wait_until(lambda: committed(cluster)[0] >= unfinished, "a commit of all that is finished")
    assert committed(cluster)[0] == unfinished


def test_the_apps_own_agent_table_and_routes_are_unaffected(cluster):
    run_own_agent_and_kill(cluster)

    # One after the other: Faust's recovery of the app's own table can crash in a rebalance.
    hosts = [start_host(cluster, OWN_AGENT="1")]
    wait_until(lambda: len(hosts[0].answer("/healthz").json["marks"]) == 16, "recovery")
    hosts.append(start_host(cluster, OWN_AGENT="1"))
    wait_until(lambda: all(each.metric("sketches") > 0 for each in hosts), "both to have a share")
    for host in hosts:
        assert host.wait_for_events("weighted", len(EVENTS))["accepted"] == len(EVENTS)
        assert (
            host.answer("/v1/streams/weighted/sketch", key="hot").body == sketch_of(HOT).to_bytes()
        )
    assert hosts[0].answer("/hot").json == {
        "value": sketch_of(HOT).cardinality().value,
        "start": "2013-07-04T00:00:00+00:00",
    }
    wait_until(
        lambda: len({m for host in hosts for m in host.answer("/healthz").json["marks"]}) == 16,
        "the app's own table to recover",
    )

    operands = {name: {"stream": name, "keys": ["hot"]} for name in ("weighted", "plain")}
    both = hosts[1].answer(
        "/v1/query", body={"expression": "weighted & plain", "operands": operands}
    )
    unit = sketch_of([each | {"weight": 1} for each in HOT])
    assert both.json["value"] == sketch_of(HOT).intersection(unit).value
    assert [host.stop() for host in hosts] == [0, 0]


def test_an_app_with_only_streams_stays_in_its_group(cluster):
    """Faust itself has nothing to poll here, which aiokafka takes for a stuck consumer."""
    hosts = [start_host(cluster, MAX_POLL_S="2", WEB_IN_THREAD="1") for _ in range(2)]
    cluster.send(EVENTS)
    wait_until(lambda: all(each.metric("sketches") > 0 for each in hosts), "both to have a share")
    hosts[0].wait_for_events("plain", len(EVENTS))
    until = time.monotonic() + 5
    while time.monotonic() < until:
        assert all(host.get("/v1/streams").status == 200 for host in hosts)
    assert not any("LeaveGroup" in host.log or "Traceback" in host.log for host in hosts)


def test_several_topics_a_start_a_condition_and_computed_fields(cluster):
    with Cluster(cluster.broker, partitions=1) as other:
        cluster.send(EVENTS[::2])
        other.send(EVENTS[1::2])
        host = start_host(cluster, OTHER_TOPIC=other.topic)
        status = host.wait_for_events("both", len(EVENTS))
        found = host.answer("/v1/streams/both/sketch", by="name", key="HOT").body
    kept = [each for each in HOT if each["time"] >= START_MS + PANE_MS]
    assert (status["accepted"], status["dimensions"]) == (len(kept), ["kafka:topic", "name"])
    assert found == sketch_of([each | {"weight": 2 * each["weight"]} for each in kept]).to_bytes()


def test_without_a_token_it_answers_to_the_name_on_the_command_line(cluster):
    host = start_host(cluster, web_host="this-worker")
    host.answer("/v1/streams", headers={"Host": "this-worker"})
    assert host.get("/v1/streams", headers={"Host": "another"}).status == 403
    assert "Warning" not in host.log


def test_stream_tokens_and_the_apps_own_tls(cluster, tmp_path):
    pems = write_certificates(tmp_path)
    env = {"GMSTREAM_TOKEN": "all", "GMSTREAM_STREAM_TOKENS": "team plain"}
    env |= {"CA": pems.ca, "CERT": pems.cert, "KEY": pems.key}
    hosts = [start_host(cluster, tls=pems.trust, **env) for _ in range(2)]
    for host in hosts:
        host.headers = bearer("team")
    cluster.send(EVENTS)
    wait_until(lambda: all(each.metric("sketches") > 0 for each in hosts), "both to have a share")
    host.wait_for_events("plain", len(EVENTS))
    assert [each["name"] for each in host.answer("/v1/streams").json["streams"]] == ["plain"]
    assert b"weighted" in host.answer("/table/", headers=bearer("all")).body
    for path in ("/table/", "/table/unknown/", "/router/"):
        assert (host.get(path).status, host.get(path, headers={}).status) == (403, 401)
    assert host.get("/", headers={}).json == {"status": "OK"}


def test_a_mistake_ends_the_app_with_one_message(cluster):
    def errors(**variables):
        host = start_host(cluster, **variables)
        assert host.wait() == 1
        assert not re.search("ConfigError|Traceback", host.log), host.log
        return re.findall(r"\[ERROR\] gmstream: (.*)", host.log)

    (missing,) = errors(TOPIC=f"{cluster.topic}-misspelt")
    assert f"topic '{cluster.topic}-misspelt' does not exist" in missing

    host = start_host(cluster)
    cluster.send(EVENTS)
    host.wait_for_events("weighted", len(EVENTS))
    assert host.stop() == 0
    (changed,) = errors(SEED="1", LATE_STOP="1")
    assert changed.startswith("seed is 1, but")


def test_every_setting_is_a_documented_keyword_with_the_usual_default():
    documented = re.findall(r"^ {4}([a-z_]+): ", gmstream.attach.__doc__, re.M)
    assert set(documented) == {
        "app",
        "name",
        "insecure",
        "server_ca",
        *StreamOptions.__annotations__,
    }
    stream = gmstream.attach(faust.App("defaults"), "s")
    assert gatherer_of(stream).settings == Settings.parse("s", {})


def test_attach_refuses_what_cannot_work():
    app = faust.App("app", broker="kafka://127.0.0.1:1")
    assert gmstream.attach(app, "first").name == "first"
    with pytest.raises(gmstream.ConfigError, match="already a stream named 'first'"):
        gmstream.attach(app, "first")
    with pytest.raises(gmstream.ConfigError, match="did you mean 'retention'"):
        gmstream.attach(app, "second", retension="1d")
    with pytest.raises(gmstream.ConfigError, match="cannot serve tables"):
        gmstream.attach(faust.App("other", broker="confluent://127.0.0.1:1"), "first")


def test_an_apps_streams_share_the_default_memory_limit():
    app = faust.App("shop", broker="kafka://127.0.0.1:1")
    limits = {"a": None, "b": "1GB", "c": None}
    streams = [gmstream.attach(app, name, memory_limit=limit) for name, limit in limits.items()]
    share = Settings.parse("alone", {}).memory_limit_bytes // 2
    assert [gatherer_of(s).settings.memory_limit_bytes for s in streams] == [share, 10**9, share]
