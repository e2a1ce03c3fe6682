"""The demo as a user runs it. Every run takes a free port, and a temporary folder of its own."""

import contextlib
import json
import os
import re
import shlex
import signal
import socket
import subprocess
from pathlib import Path

import pytest
from kafka import KafkaAdminClient, KafkaConsumer

from gmstream.demo.network import join
from gmstream.demo.traffic import REPORT_WINDOWS, rounds_of
from gmstream.sketch import Sketch, estimate
from gmstream.web.client import Client
from tests.waiting import wait_until
from tests.workers import GMSTREAM, Process

pytestmark = pytest.mark.skipif(not Path("/proc").is_dir(), reason="finds processes in /proc")

REPORTED = join([each for window in range(REPORT_WINDOWS) for each in rounds_of(window)])
EVENTS = sum(int(copies.sum()) for copies in REPORTED.copies.values())


class Demo(Process):
    def __init__(self, temporary, *options, **variables):
        self.temporary = temporary
        env = os.environ | {"TMPDIR": str(temporary), "DEMO_UNDER_TEST": str(temporary)} | variables
        super().__init__([*GMSTREAM, "demo", *options], env=env)

    def family(self):
        """The command lines of the demo's processes and their descendants, orphans too, by id."""
        mark, found = f"DEMO_UNDER_TEST={self.temporary}\0".encode(), {}
        for process in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError):
                if mark in (process / "environ").read_bytes():
                    found[int(process.name)] = (process / "cmdline").read_text()
        return found

    def wait_for_child(self, word):
        def children():
            family = self.family().items()
            return [pid for pid, line in family if word in line and not line.startswith("/bin/sh")]

        return wait_until(children, f"a process with {word}")[0]

    def assert_nothing_is_left(self):
        wait_until(lambda: not self.family(), "the demo's processes to end")
        assert list(self.temporary.iterdir()) == []
        assert "Traceback" not in self.log


def assert_table_matches_the_simulation(log):
    """Each row has the library's own estimate for the simulated events, and their true size."""
    assert f"Streamed {EVENTS:,} JSON events: 20,000 distinct packets" in log
    rows = [re.split(r"  +", re.sub(r" +to +", "  ", line).strip()) for line in log.splitlines()]
    rows = [row for row in rows if len(row) == 7 and row[-1].endswith("%")]
    assert len(rows) == 10
    sketches, packets = {}, {}
    for node in ("A1", "B1", "A10", "B10", "A30", "B30"):
        sketches[node] = Sketch()
        sketches[node].update(*REPORTED.arrivals(node))
        packets[node] = set(REPORTED.arrivals(node)[0].tolist())

    def size(expression):
        return REPORTED.sizes[list(eval(expression, dict(packets)))].sum()

    for question, query, *shown, _ in rows:
        if query == "similarity":
            a, b = question.split(" against ")
            found = sketches[a].similarity(sketches[b])
            true, spec = size(f"{a} & {b}") / size(f"{a} | {b}"), ".3f"
        else:
            found = estimate(query, **{name: sketches[name] for name in re.findall(r"\w+", query)})
            true, spec = size(query), ",.0f"
        assert shown == [format(each, spec) for each in (found.value, found.low, found.high, true)]
        assert abs(found.value - true) < found.high - found.low


def assert_the_failure_raised_the_only_alert(log):
    before_table = log.partition("Question")[0]
    assert re.findall(r"The link from A4 to A5 fails|Alert \S+ is \w+", before_table)[:2] == [
        "The link from A4 to A5 fails",
        "Alert link-A4-A5 is firing",
    ]
    assert set(re.findall(r"(?i)alert (\S+)", log)) - {"surge"} == {"link-A4-A5"}


def test_through_kafka_until_ctrl_c(local_kafka, tmp_path):
    tokens = {"GMSTREAM_TOKEN": "meant-for-other-workers", "GMSTREAM_STREAM_TOKENS": "team shop"}
    with Demo(tmp_path, "--port=0", **tokens) as demo:
        demo.wait_for_log("Kafka is at")
        demo.wait_for_log("Ctrl-C stops")
        assert_table_matches_the_simulation(demo.log)
        assert_the_failure_raised_the_only_alert(demo.log)
        assert f"The dashboard is at {demo.url} " in demo.log
        client = Client(demo.url)
        wait_until(lambda: client.streams()[0].accepted > EVENTS, "more events")
        *before, failed = client.series("packets", "A5")[:REPORT_WINDOWS]
        assert failed.high < 0.2 * max(window.low for window in before)
        assert {alert.key for alert in client.alerts("packets")} == {"A5"}

        (broker_log,) = tmp_path.glob("*/kafka/kafka.log")
        os.truncate(broker_log, 2**25)
        wait_until(lambda: broker_log.stat().st_size < 2**20, "a long log to be emptied")

        to_try = re.findall(r"^  (curl|.* query) (.*)", demo.log, re.MULTILINE)
        assert len(to_try) == 5
        for program, arguments in to_try:
            if program == "curl":
                assert demo.get(arguments.strip("'").removeprefix(demo.url)).json["value"] > 0
            else:
                assert subprocess.check_output(shlex.split(f"{program} {arguments}"))

        demo.send(signal.SIGINT)
        assert demo.wait() == 0
        assert demo.log.endswith("Stopped.\n")
        demo.assert_nothing_is_left()


def test_without_java_it_says_why_and_gives_the_same_table(tmp_path):
    with Demo(tmp_path, "--port=0", "--exit", JAVA_HOME=str(tmp_path)) as demo:
        assert demo.wait() == 0
        assert "There is no Java" in demo.log
        assert "with no broker" in demo.log
        assert_table_matches_the_simulation(demo.log)
        assert_the_failure_raised_the_only_alert(demo.log)
        demo.assert_nothing_is_left()


def test_without_the_download_it_says_why_and_carries_on(local_kafka, tmp_path_factory):
    empty = tmp_path_factory.mktemp("home")
    offline = {
        "HOME": str(empty),
        "XDG_CACHE_HOME": str(empty),
        "GMSTREAM_MAVEN_URL": empty.as_uri(),
    }
    with Demo(tmp_path_factory.mktemp("temporary"), "--port=0", **offline) as demo:
        demo.wait_for_log("(?s)Cannot download .*with no broker")
        assert demo.stop() == 0
        demo.assert_nothing_is_left()


@pytest.mark.parametrize(
    ("child", "number", "status"),
    [
        ("StorageTool", signal.SIGKILL, -signal.SIGKILL),
        ("kafka.Kafka", signal.SIGINT, 130),
        ("\0worker\0", signal.SIGTERM, 130),
        ("\0worker\0", signal.SIGKILL, -signal.SIGKILL),
    ],
    ids=["kill at format", "ctrl-c at broker start", "term with worker", "kill with worker"],
)
def test_a_signal_leaves_nothing_behind(local_kafka, tmp_path, child, number, status):
    with Demo(tmp_path, "--port=0", "--exit") as demo:
        demo.wait_for_child(child)
        assert list(tmp_path.iterdir())
        demo.send(number)
        assert demo.wait() == status
        demo.assert_nothing_is_left()


@pytest.mark.parametrize(
    ("child", "message"),
    [("\0worker\0", "the worker ended"), ("kafka.Kafka", "Kafka ended")],
    ids=["worker", "broker"],
)
def test_it_ends_when_a_part_of_it_dies(local_kafka, tmp_path, child, message):
    with Demo(tmp_path, "--port=0") as demo:
        demo.wait_for_child("\0worker\0")
        os.kill(demo.wait_for_child(child), signal.SIGKILL)
        assert demo.wait() == 1
        assert f"Error: {message}" in demo.log
        demo.assert_nothing_is_left()


def test_with_a_broker_it_only_streams(local_kafka, tmp_path):
    address = local_kafka().address
    with Demo(tmp_path, "--broker", address, "--exit") as demo:
        demo.wait_for_log("Streaming")
        assert list(demo.family()) == [demo.process.pid]
        assert demo.wait() == 0
    with contextlib.closing(KafkaAdminClient(bootstrap_servers=address)) as admin:
        assert admin.list_topics() == ["packets"]

    consumer = KafkaConsumer("packets", bootstrap_servers=address, auto_offset_reset="earliest")
    with contextlib.closing(consumer):
        assert list(json.loads(next(consumer).value)) == ["key", "id", "weight", "time"]

        def written():
            return sum(consumer.end_offsets(list(consumer.assignment())).values())

        assert written() == EVENTS
        with Demo(tmp_path, "--broker", address) as again:
            wait_until(lambda: written() > EVENTS, "events in the topic that was already there")
            assert again.stop() == 0


def test_a_busy_port_that_was_asked_for_is_refused_at_once(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        port = busy.getsockname()[1]
        with Demo(tmp_path, f"--port={port}") as demo:
            assert demo.wait() == 2
            assert demo.log.startswith(f"Error: cannot listen on 127.0.0.1:{port}")
