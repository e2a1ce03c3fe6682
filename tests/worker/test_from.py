"""Where a new stream begins, and what its answers then say."""

import json
import time

from tests.traffic import PANE_MS
from tests.waiting import wait_until

BEGIN_MS = (int(time.time() * 1000) // PANE_MS - 30) * PANE_MS


def send(cluster, minutes, partition=None):
    """An event at each of these minutes, with that Kafka timestamp too."""
    for minute in minutes:
        time_ms = BEGIN_MS + int(minute * PANE_MS)
        value = json.dumps({"id": str(minute), "time": time_ms}).encode()
        number = int(minute) % cluster.partitions if partition is None else partition
        cluster.producer.send(cluster.topic, value, partition=number, timestamp_ms=time_ms).get()


def ask(cluster, worker, route="cardinality", **given):
    return worker.answer(f"{cluster.routes}/{route}", **given).json


def test_from_a_time(cluster):
    send(cluster, [0, 1, 2, 3, 4, 5, 5.7, 6, 7, 8])
    send(cluster, [1.5], partition=0)  # out of order, so it is read
    options = {"from": BEGIN_MS + int(5.5 * PANE_MS), "results": True, "grace": "1s"}
    worker = cluster.start(**options)
    status = worker.wait_for_events(cluster.topic, 5)
    assert (status["accepted"], status["filtered"]) == (4, 1)

    early, late = (ask(cluster, worker, start=BEGIN_MS + n * PANE_MS) for n in (0, 6))
    assert (early["value"], early["truncated"], early["start"]) == (4, True, status["start"])
    assert (late["value"], late["truncated"]) == (3, False)
    windows = ask(cluster, worker, "series", start=BEGIN_MS)["windows"]
    assert [each["truncated"] for each in windows] == [True, False, False, False]
    wait_until(lambda: len(cluster.results()) >= 3, "the results")
    assert cluster.results() == {(each["start"], 1) for each in windows[1:]}

    cluster.stop_all()
    cluster.rewind()
    worker = cluster.start(**options | {"from": "earliest"})  # the stream is no longer new
    cluster.wait_for_commits()
    assert ask(cluster, worker, start=BEGIN_MS) == early
    assert worker.status(cluster.topic)["settings"]["from"] == status["settings"]["from"]


def test_a_new_partition_goes_by_the_stored_start_though_the_setting_is_gone(cluster):
    send(cluster, [0, 6])
    cluster.start(**{"from": BEGIN_MS + 5 * PANE_MS})
    cluster.wait_for_commits()
    cluster.stop_all()
    cluster.grow(5)
    send(cluster, [1, 7], partition=4)
    worker = cluster.start()
    cluster.wait_for_commits()
    assert ask(cluster, worker)["value"] == 2


def test_from_latest_loses_nothing_after_it_has_begun(cluster):
    def value(worker):
        cluster.wait_for_commits()
        return ask(cluster, worker)["value"]

    send(cluster, range(8))
    cluster.settings["from"] = "latest"
    worker = cluster.start()
    assert value(worker) == 0
    began = worker.status(cluster.topic)["settings"]["from"]
    send(cluster, [10])
    assert value(worker) == 1
    assert ask(cluster, worker)["truncated"]
    assert not ask(cluster, worker, start=time.time() + 60)["truncated"]

    cluster.stop_all()
    cluster.grow(5)
    cluster.send([{"id": "while stopped"}], partition=0)
    cluster.send([{"id": "in a new partition"}], partition=4)
    worker = cluster.start()
    assert value(worker) == 3
    assert worker.status(cluster.topic)["settings"]["from"] == began

    cluster.stop_all()
    cluster.trim(cluster.topic, dict.fromkeys(range(4), 1))  # only what the stream passed over
    ends = cluster.ends(cluster.changelog)
    cluster.trim(cluster.changelog, {number: ends[number] - 1 for number in range(4)})
    worker = cluster.start()
    worker.wait_for_log("rebuilding it")
    assert value(worker) == 3
