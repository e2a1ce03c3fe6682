"""Logs and other lines of text, through a real topic."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.cases.running import CASES
from tests.cases.test_text import NGINX_TOTALS
from tests.cli.runner import run, write
from tests.workers import start_worker

EXAMPLE = Path(__file__).parents[2] / "examples/nginx/run.py"


@pytest.mark.skipif(not (shutil.which("nginx") or os.environ.get("CI")), reason="needs nginx")
def test_the_example_gets_the_exact_answer_from_the_file_and_from_a_topic(broker):
    printed = subprocess.check_output([sys.executable, EXAMPLE, "--broker", broker], text=True)
    answers = dict(line.split(None, 1) for line in printed.splitlines())
    assert answers["file"] == answers["topic"] == answers["exact"]
    assert "206: 10" in answers["exact"]


def test_a_recorded_log_from_another_producer(broker, cluster):
    lines = (CASES / "nginx.log").read_bytes().splitlines()
    cluster.send(lines)
    with start_worker(broker, cluster.topic, key="status", id="path", weight="bytes") as worker:
        assert worker.wait_for_events(cluster.topic, len(lines))["rejected"] == 2
        keys = worker.answer(f"/v1/streams/{cluster.topic}/keys").json["keys"]
    assert {each["key"]: each["value"] for each in keys} == NGINX_TOTALS


@pytest.mark.parametrize(
    "setting",
    [{"columns": "key,id,weight"}, {"pattern": r"^(?P<key>\w+) (?P<id>\w+) (?P<weight>\d+)$"}],
    ids=["columns", "pattern"],
)
def test_sent_rows_and_raw_lines_are_read_with_the_same_flags(broker, cluster, tmp_path, setting):
    ((name, value),) = setting.items()
    flags = f"--{name}={value}", "--broker", broker, "--topic", cluster.topic
    run("send", write(tmp_path / "lines", "a u1 10\na u2 20\nodd\n"), *flags)
    cluster.send([b"a u2 20", b"a u3 30\na u4 40\n"])
    fields = run("preview", *flags).stdout
    assert re.search(r"(?m)^id +text .*'u1'", fields)
    assert "To see events" in fields
    assert "5 accepted" in run("preview", *flags, "--id=id").stdout
    with start_worker(broker, cluster.topic, **setting) as worker:
        assert worker.wait_for_events(cluster.topic, 6)["rejected"] == 1
        keys = worker.answer(f"/v1/streams/{cluster.topic}/keys").json["keys"]
    assert [(each["key"], each["value"]) for each in keys] == [("a", 100)]
