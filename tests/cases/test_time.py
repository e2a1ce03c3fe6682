"""Inputs that need the user's calendar, or have a wrong clock in them."""

import pytest

from tests.cases.running import counted, lines
from tests.cluster import Cluster


def test_a_local_day_is_one_window():
    flags = "--window 1d --timezone Asia/Tokyo --window-timezone Asia/Tokyo"
    assert counted("local-day.csv", flags) == {("2024-05-06T00:00:00+09:00", "tokyo"): 60}


def test_a_month_is_one_window():
    months = {("2024-01-01T00:00:00Z", "a"): 2, ("2024-02-01T00:00:00Z", "a"): 1}
    assert counted("month.csv", "--window 1mo") == months


@pytest.mark.kafka
def test_twenty_rows_two_days_ahead_expire_nothing(broker):
    with Cluster(broker, partitions=1) as cluster:
        cluster.send(lines("burst-ahead.jsonl"))
        worker = cluster.start()
        assert worker.wait_for_events(cluster.topic, 120)["accepted"] == 120
        assert worker.answer(f"{cluster.routes}/cardinality", key="good").json["value"] == 100
