"""A spike of large new objects, from two workers to a real Alertmanager and on to its receiver."""

import json
import os
import re
import shutil
import time

import pytest

from gmstream.devkafka import free_port
from tests.traffic import Repeating
from tests.waiting import wait_until
from tests.worker.test_monitoring import leader_of, start
from tests.worker.webhook import receiver
from tests.workers import Process

PROGRAM = shutil.which("prometheus-alertmanager") or shutil.which("alertmanager")
LARGE = {"/iso/new-1.iso": 4e9, "/iso/new-2.iso": 3e9}


class Requests(Repeating):
    pause_s = 0.1

    def __init__(self, cluster):
        self._cluster, self._producer, self.more = cluster, cluster.new_producer(), {}

    def step(self):
        events = requests(time.time_ns() // 1_000_000, self.more)
        self._cluster.send(events, producer=self._producer)


def requests(time_ms, more):
    sizes = {f"/page/{n}": 1000 + n for n in range(64)} | more
    return [
        {"key": "edge", "id": id, "weight": size, "time": time_ms} for id, size in sizes.items()
    ]


def test_one_alert_names_the_objects_through_a_backfill_a_kill_and_an_outage(cluster, tmp_path):
    if not PROGRAM:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("There is no Alertmanager.")
    port, stem = free_port(), f"gmstream-{cluster.topic}"
    pager_url, pages = cluster.enter_context(receiver())
    hook_url, hooked = cluster.enter_context(receiver())
    config = {
        "global": {"resolve_timeout": "1s"},  # for alerts that do not say when they end
        "route": {"receiver": "pager", "group_by": ["..."], "group_wait": "100ms"},
        "receivers": [{"name": "pager", "webhook_configs": [{"url": pager_url}]}],
    }
    (tmp_path / "alertmanager.yml").write_text(json.dumps(config))

    def start_alertmanager():
        command = [
            PROGRAM,
            f"--config.file={tmp_path}/alertmanager.yml",
            f"--storage.path={tmp_path}",
        ]
        command += [f"--web.listen-address=127.0.0.1:{port}", "--cluster.listen-address="]
        process = cluster.enter_context(Process(command, url=f"http://127.0.0.1:{port}"))
        process.answer("/-/ready")
        return process

    def states(topic):
        return [json.loads(each.value)["state"] for each in cluster.records(f"{stem}-{topic}")]

    alertmanager, now_ms = start_alertmanager(), time.time_ns() // 1_000_000
    for second in range(-60, 0):  # history with a spike in every tenth window, up to the present
        spike = {f"/old/{second}": 1e9} if second % 10 == 2 else {}
        cluster.send(requests(now_ms + 1000 * second, spike))
    stream = f"""
        window = "1s"
        grace = "1s"
        top = 5
        alertmanager = "http://127.0.0.1:{port}"
        webhook = "{hook_url}"
        alerts = [{{name = "spike", above = 1e6}}]
    """
    with Requests(cluster) as traffic:
        start(cluster, tmp_path, stream)
        wait_until(
            lambda: any(
                b'"is_catching_up":false' in (r.value or b"")
                for r in cluster.records(f"{stem}-monitor")
            ),
            "the stream to catch up",
        )
        assert states("alerts").count("resolved") >= 6
        assert alertmanager.answer("/api/v2/alerts").json == states("notify") == []
        assert cluster.running[0].status(cluster.topic)["state"] == "live"

        alertmanager.kill()
        traffic.more, leader = LARGE, leader_of(cluster)
        leader.wait_for_log("the alertmanager at .*: failing, and will be retried")
        wait_until(lambda: hooked, "the webhook, which does not wait for Alertmanager")
        wait_until(lambda: leader.metric("alerts_firing") == 1, "the metric")
        leader.kill()
        alertmanager = start_alertmanager()
        wait_until(lambda: pages, "Alertmanager to page")
        traffic.more = {}
        wait_until(lambda: hooked[-1]["state"] == "resolved", "the alert to resolve")

    (alert,) = alertmanager.answer("/api/v2/alerts").json
    ((paged,),) = [page["alerts"] for page in pages]
    assert (
        alert["labels"]
        == paged["labels"]
        == {"alertname": "spike", "stream": cluster.topic, "key": "edge"}
    )
    links = paged["generatorURL"], hooked[-1]["link"]  # A resolved alert's range ends later.
    assert len({re.sub(r"&to=[^&]*", "", link) for link in links}) == 1
    assert paged["annotations"]["summary"].endswith("above 1,000,000")
    lines = paged["annotations"]["description"].splitlines()
    assert lines[1:3] == [
        '"/iso/new-1.iso": 4,000,000,000 (57.1%, new)',
        '"/iso/new-2.iso": 3,000,000,000 (42.9%, new)',
    ]
    assert hooked[-1]["fired"]["top"] == hooked[0]["top"]
    wait_until(lambda: not alertmanager.answer("/api/v2/alerts").json, "its end", timeout=90)
