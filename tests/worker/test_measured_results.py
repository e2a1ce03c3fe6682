"""Results and alerts of counts, sums and compact sketches, in two workers of which one dies."""

from tests.waiting import wait_until
from tests.worker.watched import Watched

SETTINGS = """
results = true
compact = true
history = "5m:30d"
memory_limit = "20kB"
measure = [
  "net / refunds as ratio",
  "count(*) as orders",
  "sum(amount) as net",
  "sum(amount) filter (where amount > 0) as gross",
  "count(*) filter (where amount < 0) as refunds",
  "count(distinct id) as ids",
]
"""
RULES = (
    "{name = 'busy', measure = 'gross', above = 1000}",
    "{name = 'loss', measure = 'net', below = 0}",
)


def test_revisions_and_early_alerts_outlast_a_worker(cluster, tmp_path):
    stream = Watched(cluster, tmp_path, *RULES, settings=SETTINGS)

    def values(minute):
        measures = stream.results("a").get(minute, {}).get("measures", {})
        return [measures.get(name, {}).get("value") for name in ("orders", "net", "ratio")]

    workers = [stream.start(), stream.start()]
    cluster.wait_until_shared()
    cluster.wait_for_standbys()
    stream.send(0, 1, 2, key="a", amount=2)
    stream.wait_until_closed(1)
    assert values(1) == [100, 200, None]

    stream.send(1, count=50, key="a", amount=-5)
    wait_until(lambda: values(1) == [150, -50, -1], "the revision")
    wait_until(stream.alerts, "the late alert")
    assert stream.alerts() == [(1, "loss", "a", "firing")]

    stream.send(2, count=500, key="a", amount=2)
    wait_until(lambda: stream.alerts()[1:], "the early alert")
    assert "so far" in stream.alert_records()[1]["message"]
    wait_until(lambda: "busy" in str(stream._published("monitor")), "it to be saved")

    next(worker for worker in workers if 0 in cluster.owned(worker)).kill()
    stream.send(0, count=8, key="a", amount=-1)
    stream.send(3, 4, key="a", amount=2)
    stream.wait_until_closed(3)
    assert [values(minute) for minute in range(4)] == [
        [108, 192, 24],
        [150, -50, -1],
        [600, 1200, None],
        [100, 200, None],
    ]
    assert stream.alerts() == [
        (1, "loss", "a", "firing"),
        (2, "busy", "a", "firing"),
        (2, "loss", "a", "resolved"),
        (3, "busy", "a", "resolved"),
    ]
    ids = stream.results("a")[2]["measures"]["ids"]
    assert (ids["exact"], ids["value"] // 200) == (False, 2)
