"""`add` and `on_window` on a real broker."""

import os
import re
import sys
from pathlib import Path

from gmstream.devkafka import free_port
from tests.cluster import Cluster
from tests.traffic import START_MS
from tests.waiting import wait_until
from tests.workers import Process


def start_app(cluster, **variables):
    port = free_port()
    command = [sys.executable, Path(__file__).with_name("reacting_app.py"), "worker"]
    command += ["--web-bind=127.0.0.1", f"--web-port={port}"]
    env = os.environ | {"BROKER": cluster.broker, "TOPIC": cluster.topic} | variables
    return cluster.enter_context(Process(command, url=f"http://127.0.0.1:{port}", env=env))


def test_no_handler_holds_up_another_and_what_was_unfinished_is_done_after_a_kill(broker):
    with Cluster(broker, partitions=1) as cluster:
        for key in ("slow", "a", "b"):
            value = b'{"key": "%s", "id": 1}' % key.encode()
            cluster.producer.send(cluster.topic, value, timestamp_ms=START_MS).get()
        first = start_app(cluster, IS_SLOW="1")
        for key in "ab":  # and with the time of the agent's own event
            first.wait_for_log(f"works got {key} at 2013-07-04")
            first.wait_for_log(f"on_window raises raised, for key '{key}'")
        wait_until(lambda: first.metric("deliveries_dropped_total") >= 2, "the count of failures")
        assert re.findall(r"hangs began (\w+)", first.log) in (["a"], ["b"])
        assert not cluster.admin.list_group_offsets(cluster.topic)[cluster.topic]

        first.answer("/add")  # which waits for the broker
        first.kill()
        second = start_app(cluster, TIMEOUT_S="0.1")
        for key in ("a", "b", "slow"):
            second.wait_for_log(f"on_window hangs is cancelled after 0.1 s, for key '{key}'")
        assert second.answer("/v1/streams/s/cardinality", key="web").json["value"] == 1
        assert second.stop() == 0
