"""No erased event comes back, and no other is lost."""

import json
import signal

import pytest

from gmstream import read_changelog
from tests.admin import cdn
from tests.admin.cdn import DAY_S, HOUR_S, MAY_S, assert_as_offline, command, counting
from tests.waiting import wait_until
from tests.workers import start_worker

EVENTS = cdn.events()
LATER = cdn.events(MAY_S + 5 * DAY_S, hours=3)
SAME_HOURS = cdn.events(MAY_S + 4 * DAY_S + 20 * HOUR_S, hours=4, seed=1)


def without_acme(events):
    return [event for event in events if event["customer"] != "acme"]


def erase_acme(stream, *more):
    return command("erase", stream, "--filter=customer=acme", "--yes", *more)


def test_a_frozen_owner_its_standby_and_a_stopped_workers_state_dir(stream, tmp_path):
    stream.send(EVENTS)
    frozen, stopped, _ = (stream.start(state_dir=tmp_path / name) for name in "abc")
    stream.wait_until_shared()
    stream.wait_for_commits()
    assert stopped.stop() == 0
    frozen.send(signal.SIGSTOP)
    stream.send(unread := cdn.events(MAY_S + 4 * DAY_S + 22 * HOUR_S, hours=2, seed=2))
    erase_acme(stream)
    stream.send(SAME_HOURS)
    stream.wait_for_commits()
    frozen.send(signal.SIGCONT)
    stream.start(state_dir=tmp_path / "b")
    stream.send(LATER)
    assert_as_offline(stream, without_acme(EVENTS + unread) + SAME_HOURS + LATER, tmp_path)


def test_what_an_owner_writes_before_it_has_heard_is_ignored_and_read_again(stream, tmp_path):
    """The erasure is taken from the topics and put back once later events have been committed."""
    counting(stream)
    stream.stop_all()
    before = stream.records(stream.changelog)
    cut = "--start=2024-05-05T21:00Z"
    erase_acme(stream, cut)
    edits = f"gmstream-{stream.topic}-edits"
    (announced,) = stream.records(edits)
    stream.admin.delete_topics([edits])
    stream.make_anew(stream.changelog)
    stream.configure(stream.changelog, cleanup_policy="compact")
    for record in before:
        stream.producer.send(stream.changelog, record.value, record.key, partition=record.partition)
    counting(stream, SAME_HOURS)
    stream.stop_all()
    for number in range(3):
        stream.producer.send(stream.changelog, announced.value, b"v1/erasure/1", partition=number)
    stream.producer.flush()

    panes = read_changelog(stream.broker, stream.changelog, measure="sent")
    assert {tuple(pane.left_out) for pane in panes} == {("lost",)}
    worker = stream.start()
    from_s = MAY_S + 4 * DAY_S + 21 * HOUR_S
    kept = [it for it in EVENTS if it["customer"] != "acme" or it["time"] < from_s]
    assert_as_offline(stream, kept + SAME_HOURS, tmp_path)
    assert "its topic of edits is missing" in worker.log
    erased = f"/{from_s * 1000}/{(from_s + HOUR_S) * 1000}/cdg:acme".encode()
    epochs = {key.split(b"/")[4] for _, key in stream.live_keys() if key.endswith(erased)}
    assert min(map(int, epochs)) >= 10**13


@pytest.mark.parametrize("harm", ["compaction", "trimming", "rewinding"])
def test_an_erasure_with_no_worker_running(stream, tmp_path, harm):
    counting(stream)
    stream.stop_all()
    erase_acme(stream, "--start=2024-05-02", "--end=2024-05-04T06:00Z")
    erased = range(MAY_S + DAY_S, MAY_S + 3 * DAY_S + 6 * HOUR_S)
    kept = [it for it in EVENTS if it["customer"] != "acme" or it["time"] not in erased]
    assert_as_offline(stream, kept, tmp_path)
    if harm == "compaction":
        stream.compact_changelog()
    elif harm == "trimming":
        stream.trim(stream.changelog, {0: stream.ends(stream.changelog)[0], 1: 100})
    else:
        stream.rewind()
    worker = counting(stream, LATER)
    assert_as_offline(stream, kept + LATER, tmp_path)
    assert ("rebuilding" in worker.log) == (harm == "trimming")


def test_results_and_alerts_go_too(stream, tmp_path):
    config = tmp_path / "cdn.toml"
    config.write_text(
        f'broker = "{stream.broker}"\n[streams.{stream.topic}]\nresults = true\n'
        + "".join(f"{name} = {json.dumps(value)}\n" for name, value in cdn.SETTINGS.items())
        + 'alerts = [{name = "large", measure = "sent", above = 1}]\n'
    )
    stream.send(EVENTS[:250])
    worker = stream.enter_context(start_worker(None, None, config=config, checkpoint_interval=None))

    def results():
        last = {it.key: it.value for it in stream.records(f"gmstream-{stream.topic}-results")}
        return {tuple(json.loads(key)[:2]) for key, value in last.items() if value}

    def alerted():
        return {it["key"] for it in worker.answer(f"{stream.routes}/alerts").json["alerts"]}

    wait_until(lambda: "cdg:acme" in alerted(), "an alert")
    wait_until(lambda: ("cdg:acme", "2024-05-01T08:00:00Z") in results(), "eight hours' results")
    before = results()
    erase_acme(stream, "--config", config)
    wait_until(lambda: not any("acme" in key for key in alerted()), "its alerts to go")
    others = {result for result in before if "acme" not in result[0]}
    assert others <= results()
    assert not any("acme" in key for key, _ in results())

    def stored():
        last = {it.key: it.value for it in stream.records(f"gmstream-{stream.topic}-monitor")}
        return b"".join(filter(None, last.values()))

    wait_until(lambda: b"acme" not in stored(), "its stored alerts to go")
    command("export", stream, "--save=backup.gms")
    command("import", stream, "backup.gms")  # which erases what it replaces, but not its results
    stream.send([EVENTS[0] | {"edge": "cdg", "customer": "acme"}])
    wait_until(lambda: ("cdg:acme", "2024-05-01T00:00:00Z") in results(), "a later event's result")
    published = stream.records(f"gmstream-{stream.topic}-results")
    assert all(b"acme" in it.key for it in published if it.value is None)


def test_a_new_stream_from_an_export_does_not_read_erased_events_again(stream, no_waiting):
    stream.settings |= {"measure": None, "id": "path", "weight": "bytes", "k": 1024}
    counting(stream, EVENTS[:100])
    stream.stop_all()
    stream.send(EVENTS[100:200])
    erase_acme(stream)
    assert "has yet to be read" in command("export", stream, "--save=all.gms", status=1)
    counting(stream, [])
    stream.stop_all()
    command("export", stream, "--save=all.gms")
    command("import", stream, "all.gms", stream=(name := f"{stream.topic}-2"))

    stream.send(LATER[:3])
    worker = stream.start(name=name)
    wait_until(lambda: worker.status(name)["accepted"] >= 3, "the later events")
    weights = {it["path"]: it["bytes"] for it in without_acme(EVENTS[:200]) + LATER[:3]}
    assert worker.answer(f"/v1/streams/{name}/cardinality").json["value"] == sum(weights.values())


def test_what_cannot_be_erased_is_refused(stream):
    assert "does not exist" in erase_refused(stream, "--filter=edge=cdg")
    counting(stream)
    before = stream.ends(stream.changelog)
    assert "say what to erase" in erase_refused(stream)
    assert "no dimension 'tenant'" in erase_refused(stream, "--filter=tenant=acme")
    assert "--start 2024-05-05T09:00:00Z" in erase_refused(stream, "--start=2024-05-05T09:30Z")
    assert "not a time" in erase_refused(stream, "--end=soon")
    assert "nothing that is stored" in command("erase", stream, "--filter=customer=nobody")
    assert stream.ends(stream.changelog) == before


def erase_refused(stream, *flags):
    return command("erase", stream, *flags, "--yes", status=2)


def test_the_examples_of_rejections_go_too(stream):
    def details():
        return [
            it["detail"] for it in worker.answer(f"{stream.routes}/rejections").json["rejections"]
        ]

    stream.send([*EVENTS[:50], EVENTS[0] | {"time": "acme's secret"}])
    worker = stream.start()
    stream.wait_for_commits()
    assert "acme's secret" in details()[0]
    erase_acme(stream)
    wait_until(lambda: not details(), "the example to go")

    def is_stored():
        last = {(it.partition, it.key): it.value for it in stream.records(stream.changelog)}
        return any(b"secret" in value for value in last.values() if value)

    wait_until(lambda: not is_stored(), "its progress record to be replaced")
