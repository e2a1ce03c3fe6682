"""The Prometheus rules in examples/ pass their own tests, and name what a worker exports."""

import os
import re
import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest

from gmstream.query.status import Stall
from gmstream.settings.stream import Settings
from gmstream.state.assignment import AssignedPartitions
from gmstream.state.topics import TopicNames
from gmstream.web.metrics import StreamMetrics
from tests.state.partitions import running_replica

RULES = Path(__file__).parents[2] / "examples/prometheus/alerts.yml"
RULE_TESTS = RULES.with_name("alerts_test.yml")


def exported():
    """The labels of each metric, from a stream that has a stall and a rejection."""
    settings = Settings.parse("s", {})
    assigned = AssignedPartitions(
        settings, TopicNames("stem"), SimpleNamespace(is_held=True, renewed_at=0)
    )
    assigned.replicas[0] = running_replica(settings)
    assigned.restored[0].closed_ms = 0
    ((_, source),) = assigned.sources()
    source.stall = Stall("s", 0, "broker", "", 6)
    assigned.worker_counts[source.tp].add(0, 0, {"late": 1})
    families = StreamMetrics({}, [assigned]).collect()
    return {each.name: set(each.labels) for family in families for each in family.samples}


def test_promtool_passes_the_rules():
    if not shutil.which("promtool"):
        give_up = pytest.fail if os.environ.get("CI") else pytest.skip
        give_up("the alert rules' tests need promtool on PATH")
    subprocess.run(["promtool", "test", "rules", RULE_TESTS], check=True)


def test_every_alert_is_tested():
    alerts = set(re.findall(r"- alert: (\w+)", RULES.read_text()))
    assert alerts == set(re.findall(r"- alertname: (\w+)", RULE_TESTS.read_text())) != set()


def test_the_rules_and_their_tests_use_a_workers_metrics_and_labels():
    named = set(re.findall(r"(?<!:)gmstream_\w+", RULES.read_text()))
    series = re.findall(r"(gmstream_\w+)\{(.*?)\}", RULE_TESTS.read_text())
    assert named == {name for name, _ in series} != set()
    for name, labels in series:
        assert set(re.findall(r"(\w+)=", labels)) - {"instance"} == exported()[name]
