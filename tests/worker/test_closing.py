"""Windows close however many keys they have, or the stream says why they cannot."""

import json
import time

from tests.waiting import wait_until
from tests.worker.watched import Watched, brief

BURST = 210_000


def test_a_burst_of_keys_ends_no_results_or_alerts(cluster, tmp_path):
    stream = Watched(
        cluster,
        tmp_path,
        "{name = 'named', key = 'shop:a', above = 150}",
        "{name = 'any', above = 2}",
        "{name = 'merged', by = 'kind', above = 1000}",
        "{name = 'gone', prefix = 'shop', below = 1}",
        settings="results = true\nkey = ['kind', 'name']",
    )
    stream.send(0, 1, kind="shop", name="a")
    stream.send(1, count=2, kind="shop", name="b")
    time_ms = stream.time_ms(2.5)
    keys = [{"kind": "bot", "name": n, "id": n, "time": time_ms} for n in range(BURST)]
    keys[-1]["weight"] = 3
    cluster.send(keys[first : first + 1000] for first in range(0, BURST, 1000))
    stream.send(2, 3, 4, count=200, kind="shop", name="a")
    stream.run()
    stream.wait_until_closed(3)

    assert [each for each in stream.alerts() if each[0] <= 3] == [
        (0, "any", "shop:a", "firing"),
        (2, "named", "shop:a", "firing"),
        (2, "any", f"bot:{BURST - 1}", "firing"),
        (2, "merged", "bot", "firing"),
        (2, "gone", "shop:b", "firing"),
        (3, "any", f"bot:{BURST - 1}", "resolved"),
        (3, "merged", "bot", "resolved"),
    ]
    published = [json.loads(r.key)[0] for r in cluster.records(f"gmstream-{cluster.topic}-results")]
    assert len([key for key in published if key.startswith("bot")]) == BURST
    assert len(set(published)) == BURST + 2


def test_a_slow_clock_is_a_stall_until_it_is_put_right(cluster, tmp_path):
    stream = Watched(cluster, tmp_path)
    stream.run()
    minutes = iter(range(60, 118))

    def status_after_a_minute(slow):
        minute = next(minutes)
        cluster.send(stream.events(minute), among=3)
        cluster.send(stream.events(minute - slow, 40), partition=3)
        cluster.wait_for_commits()
        return stream.worker.status(cluster.topic)

    def stalled():
        cluster.send(stream.events(3, 1), partition=3)  # so that it is never idle
        status = stream.worker.status(cluster.topic)
        return status["state"] == "stalled" and status

    def closed_ms():
        return 1000 * (time.time() - stream.worker.metric("closed_window_age_seconds"))

    for _ in range(3):
        status_after_a_minute(slow=60)
    (stall,) = wait_until(stalled, "the stall")["stalls"]
    assert (stall["topic"], stall["partition"], stall["cause"]) == (cluster.topic, 3, "slow_clock")
    assert stream.worker.metric("stalled_seconds") >= 5
    assert closed_ms() < stream.time_ms(5)
    assert stream.worker.metric("window_due_seconds") == 90
    assert 60 not in stream.results()

    status_after_a_minute(slow=0)
    stream.wait_until_closed(62)
    assert brief(stream.results()[60]) == (100, True, {})
    wait_until(lambda: not stream.worker.status(cluster.topic)["stalls"], "the stall to end")
    wait_until(lambda: closed_ms() > stream.time_ms(62), "the age to fall")


def test_results_that_cannot_be_written_are_a_stall(cluster, tmp_path):
    stream, results = Watched(cluster, tmp_path), f"gmstream-{cluster.topic}-results"
    stream.run()
    cluster.configure(results, max_message_bytes=100)
    stream.send(0, 1)

    def causes():
        return [each["cause"] for each in stream.worker.status(cluster.topic)["stalls"]]

    wait_until(lambda: causes() == ["monitor"], "the stall")
    cluster.configure(results, max_message_bytes=2**20)
    wait_until(lambda: not causes(), "the stall to end")
    assert brief(stream.results()[0]) == (100, True, {})


def test_events_that_come_after_their_window_has_closed_still_fire_above(cluster, tmp_path):
    stream = Watched(cluster, tmp_path, "{name = 'high', above = 500}", settings="")
    stream.send(0, 1, 2, 3)
    stream.run()
    stream.wait_until_closed(2)
    stream.send(1, count=1000)
    wait_until(stream.alerts, "the alert")
    cluster.wait_for_commits()
    stream.send(4)
    stream.wait_until_closed(3)
    assert stream.alerts() == [(1, "high", "", "firing"), (3, "high", "", "resolved")]


def test_above_fires_in_an_open_window_and_not_again_after_a_restart(cluster, tmp_path):
    rule, settings = "{name = 'high', above = 500}", "window = '1h'\nmetric_by = ['', 'key']"
    stream = Watched(cluster, tmp_path, rule, settings=settings)
    stream.begin_ms -= stream.begin_ms % 3_600_000 + 3 * 3_600_000
    stream.send(0, key="a")
    stream.run()
    stream.send(1, count=800, key="a")
    wait_until(stream.alerts, "the alert")
    assert stream.alert_records()[0]["message"].endswith("so far, above 500")
    wait_until(lambda: any("rule" in it for it in stream._published("monitor")), "it to be saved")
    stream.worker.stop()
    stream.run()
    stream.send(70, key="a")
    stream.wait_until_closed(0)
    assert stream.alerts() == [(0, "high", "a", "firing")]
    assert [each["value"] for each in stream.ask(route="alerts", limit=1)["alerts"]] == [900]
    total = f'{{by="",estimate="value",measure="cardinality",stream="{cluster.topic}"}} 900'
    wait_until(lambda: total in stream.worker.answer("/metrics").body.decode(), "the total")
