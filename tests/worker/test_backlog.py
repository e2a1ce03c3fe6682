"""A worker that is far behind decodes ahead in threads, and still counts each message once."""

from tests.cluster import Cluster

MEASURES = ["count(*) as events", "sum(weight) as total", "count(distinct id) as ids"]


def backlog(first, end):
    """Every hundredth message is not JSON. Each partition gets over a megabyte."""
    return [
        {"id": n % 500, "weight": n, "time": 1_735_689_600, "padding": "x" * 3000}
        if n % 100
        else b"{"
        for n in range(first, end)
    ]


def test_a_backlog_is_counted_once_also_where_a_replay_ends_inside_a_fetch(broker):
    with Cluster(broker, partitions=3, measure=MEASURES, time="time") as cluster:
        for first, end in ((0, 1500), (1500, 6000)):
            cluster.send(backlog(first, end))
            worker = cluster.start()
            status = worker.wait_for_events(cluster.topic, end)
            (row,) = worker.answer(f"{cluster.routes}/table").json["rows"]
            weights = [n for n in range(end) if n % 100]
            assert (row["events"], row["total"], row["ids"]) == (len(weights), sum(weights), 495)
            assert status["rejected"] == end // 100
            cluster.wait_for_commits()
            cluster.stop_all()
            cluster.rewind()
        assert len(cluster.records(cluster.dead_letters)) == 60
