"""Results, alerts, distinct counts and metrics, from workers that read a TOML file."""

import base64
import json
from collections import defaultdict
from datetime import datetime

from tests.traffic import PANE_MS, START_MS, Traffic, event, sketch_of
from tests.waiting import wait_until
from tests.worker.watched import Watched
from tests.worker.webhook import receiver


def start(cluster, tmp_path, stream):
    config = tmp_path / "gmstream.toml"
    config.write_text(f"""
        session_timeout = "3s"

        [streams.{cluster.topic}]
        checkpoint_interval = "200ms"
        {stream}
    """)
    cluster.settings = {
        "config": config,
        "topic": None,
        "session_timeout": None,
        "checkpoint_interval": None,
    }
    return cluster.start_sharing(2)


def leader_of(cluster):
    return wait_until(
        lambda: next((w for w in cluster.running if 0 in cluster.owned(w)), None), "a leader"
    )


def results(cluster):
    """The sketch in the last record of each key, which is what compaction keeps."""
    last = {
        each.key: json.loads(each.value)
        for each in cluster.records(f"gmstream-{cluster.topic}-results")
    }
    return {
        (
            int(datetime.fromisoformat(each["start"]).timestamp() * 1000),
            each["key"],
        ): base64.b64decode(each["sketch"])
        for each in last.values()
    }


def expected(events):
    windows = defaultdict(list)
    for each in events:
        windows[each["time"] // PANE_MS * PANE_MS, each["key"]].append(each)
    return {place: sketch_of(held).to_bytes() for place, held in windows.items()}


def test_killing_the_leader_in_mid_window_loses_no_result(cluster, tmp_path):
    start(cluster, tmp_path, 'result_sketches = true\ngrace = "5s"')
    with Traffic(cluster) as traffic:
        wait_until(lambda: results(cluster), "the first window to close")
        traffic.flow(300)
        leader_of(cluster).kill()
        traffic.flow(2000)
    events = list(map(event, range(traffic.sent)))
    wait_until(lambda: results(cluster) == expected(events), "the silent stream's last window")

    # A late event is revised even if it is another worker that finds it in the changelog.
    cluster.stop_all()
    events.append({"key": "key-0", "id": "late", "weight": 7, "time": START_MS + 10})
    cluster.send(events[-1:])
    cluster.start()
    wait_until(lambda: results(cluster) == expected(events), "the revised result")


def test_an_alert_outlives_its_leader_and_then_resolves(cluster, tmp_path):
    rules = f"""
        distinct = true
        grace = "1s"

        [[streams.{cluster.topic}.alerts]]
        name = "starved"
        below = 100
    """
    start(cluster, tmp_path, rules)

    def send(minute, *keys):
        time = START_MS + minute * PANE_MS
        cluster.send(
            {"key": key, "id": id, "weight": 2, "time": time} for key in keys for id in range(200)
        )

    def alerts():
        found = cluster.running[0].answer(f"{cluster.routes}/alerts").json["alerts"]
        return [(each["key"], each["state"], each["start"][11:16]) for each in found]

    odd = 'b"\n<img>'
    for minute, keys in enumerate([("a", odd), ("a", odd), ("a",)]):
        send(minute, *keys)
    wait_until(lambda: alerts() == [(odd, "firing", "00:02")], "the vanished key's alert")
    leader = leader_of(cluster)
    assert 'alert "starved" for key "b\\"\\n<img>": firing' in leader.log
    wait_until(lambda: leader.metric("cardinality") == 3 * 400, "the last window's estimates")
    cluster.wait_for_commits()
    leader.kill()

    wait_until(lambda: alerts() == [(odd, "firing", "00:02")], "the successor to know of it")
    send(3, "a", odd)
    wait_until(lambda: alerts() == [(odd, "resolved", "00:03")], "the alert to resolve")
    notices = [
        json.loads(each.value) for each in cluster.records(f"gmstream-{cluster.topic}-alerts")
    ]
    assert [each["state"] for each in notices] == ["firing", "resolved"]
    distinct = cluster.running[0].answer(f"{cluster.routes}/distinct", key="a").json
    assert (distinct["value"], distinct["mean_weight"]["value"]) == (200, 2)


def test_a_resolved_alert_is_stored_once_and_the_last_100_outlast_a_restart(cluster, tmp_path):
    stream = Watched(cluster, tmp_path, '{name = "busy", above = 1}', settings="")

    def flap(minute, keys):
        """Each key fires in this minute, and resolves in the next."""
        for key in keys:
            stream.send(minute, count=2, key=key)
        stream.send(minute + 1, minute + 2, count=1, key="quiet")
        stream.run()
        stream.wait_until_closed(minute + 2)
        shown = wait_until(lambda: stream.ask(route="alerts")["alerts"], "the alerts")
        cluster.stop_all()
        return shown

    keys = [f"key-{n:03}" for n in range(130)]
    flap(0, keys[:70])
    shown = flap(3, keys[70:])
    assert [(each["key"], each["state"]) for each in shown] == [
        (key, "resolved") for key in reversed(keys[30:])
    ]
    assert flap(6, []) == shown

    records = cluster.records(f"gmstream-{cluster.topic}-monitor")
    assert sum((each.value or b"").count(b'"state":"resolved"') for each in records) == len(keys)
    compacted = {each.key: each.value for each in records}
    assert sum(map(bool, compacted.values())) == 1 + 100


def test_a_stop_just_after_a_notification_does_not_repeat_it(cluster, tmp_path):
    """The monitor's next step, which would save the delivery, is up to two seconds away."""
    url, posted = cluster.enter_context(receiver())
    config = tmp_path / "gmstream.toml"
    config.write_text(f"""
        [streams.{cluster.topic}]
        window = "100d"
        grace = "1s"
        checkpoint_interval = "2s"
        webhook = "{url}"
        alerts = [{{name = "high", above = 0.5}}]
    """)
    for key in "ab":
        cluster.send([{"key": key, "id": 1}] * 200)
        worker = cluster.start(config=config, topic=None, checkpoint_interval=None)
        wait_until(lambda key=key: posted and posted[-1]["key"] == key, "the notification")
        assert worker.stop() == 0
    assert [each["key"] for each in posted] == ["a", "b"]
