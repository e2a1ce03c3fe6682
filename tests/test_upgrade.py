"""What each release stored, opened whole. tests/golden_release.py describes the files."""

import asyncio
import base64
import gzip
import json
import os
import re
from pathlib import Path

import pytest
from kafka import OffsetAndMetadata, TopicPartition

from gmstream.kafka.connection import Connection
from gmstream.kafka.reader import Reader
from gmstream.processing.monitoring.monitor_topic import MonitorRecords
from tests import golden_release as golden
from tests.cli.runner import count, run, write
from tests.cluster import Cluster
from tests.waiting import wait_until
from tests.worker.webhook import receiver

# The first recording does not name its flags.
FIRST_COUNT_FLAGS = ["--window=1h", "--k=32", "--seed=7"]


@pytest.fixture(params=["0.1.0", "0.2.0"])
def folder(request):
    return Path(__file__).with_name("golden") / request.param


@pytest.fixture
def kept(folder):
    text = gzip.decompress((folder / "stream.json.gz").read_bytes())
    return {"count_flags": FIRST_COUNT_FLAGS} | json.loads(text)


def load(cluster, kept):
    """Put back the release's records and offsets. Give `kept` for this cluster, and its sources.

    Kafka chooses a topic's id, so that is replaced in the records, like the topic's name. No other
    byte changes.
    """
    names = golden.topics(cluster)
    made = {
        names[kind]: {"num_partitions": partitions, "configs": {"cleanup.policy": policy}}
        for kind, partitions in kept["partitions"].items()
        if kind != "source"
        for policy in ["compact" if kind in ("changelog", "monitor") else "delete"]
    }
    cluster.admin.create_topics(made, wait_for_metadata=True)
    sources = {name: kept[f"{kind}_id"] for kind, name in names.items() if f"{kind}_id" in kept}
    renamed = {old_id: golden.topic_id(cluster, name) for name, old_id in sources.items()}
    renamed[kept["topic"]] = cluster.topic

    def decode(text):
        raw = None if text is None else base64.b64decode(text)
        for old, new in renamed.items():
            raw = raw and raw.replace(old.encode(), new.encode())
        return raw

    for kind, records in kept["records"].items():
        sent = [
            cluster.producer.send(names[kind], decode(value), decode(key), partition=partition)
            for partition, _, key, value in records
        ]
        assert [each.get().offset for each in sent] == [offset for _, offset, _, _ in records]
    assert cluster.committed() == {}  # which waits for the group's coordinator
    offsets = {
        TopicPartition(names[kind], partition): OffsetAndMetadata(offset, metadata, -1)
        for partition, offset, *rest in kept["committed"]
        for kind, metadata in [rest or ("source", "")]
    }
    cluster.admin.alter_group_offsets(cluster.group, offsets)
    for name in sources:  # with the old events gone, only the changelog can give the answers
        cluster.trim(name, cluster.ends(name))
    return json.loads(json.dumps(kept).replace(kept["topic"], cluster.topic)), list(sources)


def like(old, new):
    """`new` without the members that later releases add, and with a tolerance for libm."""
    if isinstance(old, dict) and isinstance(new, dict):
        return {name: like(value, new.get(name, ...)) for name, value in old.items()}
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return list(map(like, old, new))
    return old if isinstance(old, float) and new == pytest.approx(old, rel=1e-12) else new


def in_order(results):
    """Each key's results as they were published, without the time at which that was."""
    return sorted(({**each, "as_of": None} for each in results), key=lambda each: each["key"])


def without_repeats(notifications):
    return list({json.dumps(body): body for body in notifications}.values())


@pytest.mark.parametrize("log", ["whole", "compacted"])
def test_a_worker_carries_on_exactly_as_the_release_did(broker, kept, log, tmp_path):
    with Cluster(broker, golden.PARTITIONS) as cluster, receiver() as (url, posted):
        kept, sources = load(cluster, kept)
        if log == "compacted":  # only then are coarse records the sole copy of expired panes
            cluster.compact_changelog()
        env = os.environ | golden.posting_to(url)

        def check_a_new_worker(hour, answers):
            worker = golden.start(cluster, tmp_path, kept["stream"], env=env)
            golden.wait_for_window(cluster, worker, sources, hour)
            new = golden.answers(cluster, worker, answers)
            for each in (answers, new):  # releases order the firing alerts differently
                alerts = each.get("alerts", {}).get("alerts", [])
                alerts.sort(
                    key=lambda it: (it["rule"], it["key"]) if it["state"] == "firing" else ()
                )
            assert like(answers, new) == answers

        check_a_new_worker(5, kept["answers"])
        cluster.stop_all()

        later = kept["later"]
        golden.send(cluster, sources, later["events"])
        check_a_new_worker(7, later["answers"])
        # The webhook gets what the release left waiting, and nothing that it had delivered.
        due = later.get("posted", [])
        wait_until(lambda: len(without_repeats(posted)) >= len(due), "the notifications")
        cluster.stop_all()

        for body in (*due, *posted):  # since 0.2.0, a resolved alert's link reaches further
            body["link"] = re.sub("&to=[^&]*", "", body["link"])
        assert like(due, without_repeats(posted)) == due
        assert like(later["alerts"], golden.published(cluster, "alerts")) == later["alerts"]
        results = in_order(later["results"])
        assert like(results, in_order(golden.published(cluster, "results"))) == results
        assert len(cluster.records(cluster.dead_letters)) == len(kept["records"]["dead-letters"])
        assert not any("Traceback" in each.log for each in cluster.workers)
        # The release refuses a cursor that lacks any of its members, so it could not be restored.
        cursors = [
            r for r in cluster.records(golden.topics(cluster)["monitor"]) if b"cursor" in r.key
        ]
        assert json.loads(cursors[0].value).keys() <= json.loads(cursors[-1].value).keys()


@pytest.mark.parametrize("folder", [Path(__file__).with_name("golden") / "0.2.0"])
def test_a_retention_and_top_that_the_release_did_not_store_are_kept(broker, kept, tmp_path):
    with Cluster(broker, golden.PARTITIONS) as cluster, receiver() as (url, _):
        kept, sources = load(cluster, kept)
        lines = kept["stream"].splitlines()
        left = [line for line in lines if not line.startswith(("retention", "top ="))]
        assert len(left) == len(lines) - 2
        golden.send(cluster, sources, kept["later"]["events"])
        env = os.environ | golden.posting_to(url)
        worker = golden.start(cluster, tmp_path, "\n".join(left), env=env)
        golden.wait_for_window(cluster, worker, sources, 7)
        answers = kept["later"]["answers"]
        assert like(answers, golden.answers(cluster, worker, answers)) == answers
        assert worker.status(cluster.topic)["settings"]["retention"] == "65d"


@pytest.mark.parametrize("folder", [Path(__file__).with_name("golden") / "0.2.0"])
def test_resolved_alerts_that_a_rollback_copied_into_the_cursor_are_listed_once(broker, kept):
    async def read(topic):
        async with Reader(Connection.parse(broker)) as reader:
            await (stored := MonitorRecords(topic)).catch_up(reader, lambda: None)
        return stored

    with Cluster(broker, golden.PARTITIONS) as cluster:
        load(cluster, kept)
        before = asyncio.run(read(topic := golden.topics(cluster)["monitor"]))
        first, *_ = json.loads(before.cursor)["resolved"]
        cluster.producer.send(topic, json.dumps(first).encode(), b"v1/resolved/0").get()
        assert asyncio.run(read(topic)).alerts() == before.alerts()


def test_a_saved_file_gives_the_answers_of_the_release(folder, kept):
    counted = kept["counted"]
    assert {each["exact"] for each in counted} == {True, False}
    assert like(counted, count(folder / "saved.gms")) == counted


def test_the_same_events_save_as_the_same_bytes(folder, kept, tmp_path):
    events = write(tmp_path / "events", "\n".join(map(json.dumps, kept["events"])))
    run("count", events, *kept["count_flags"], "--save", tmp_path / "saved.gms")
    assert (tmp_path / "saved.gms").read_bytes() == (folder / "saved.gms").read_bytes()


def test_a_saved_file_merges_with_later_events(folder, kept, tmp_path):
    first, later = (
        write(tmp_path / name, "\n".join(map(json.dumps, events)))
        for name, events in [("first", kept["events"]), ("later", kept["later"]["events"])]
    )
    together = count(first, later, *kept["count_flags"])
    assert count(folder / "saved.gms", later, *kept["count_flags"]) == together
