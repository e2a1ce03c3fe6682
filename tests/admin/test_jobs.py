"""Each job of the operations page, by its own commands."""

import duckdb
import pytest

from tests.admin import cdn
from tests.admin.cdn import (
    DAY_S,
    HOUR_S,
    MAY_S,
    assert_as_offline,
    command,
    commands,
    counting,
    total,
)
from tests.cli.runner import run
from tests.cluster import Cluster
from tests.waiting import wait_until

EVENTS = cdn.events()
LATER = cdn.events(MAY_S + 5 * DAY_S, hours=3)


def test_the_page_starts_the_stream_that_these_tests_do(stream):
    (flags,) = commands("Backups and repairs", stream)
    given = {name: value for name, value in cdn.SETTINGS.items() if name != "k"}
    lists = ([value] if isinstance(value, str) else value for value in given.values())
    pairs = [(f"--{name}", it) for name, each in zip(given, lists, strict=True) for it in each]
    assert flags[5:] == [part for pair in pairs for part in pair]


def test_a_backup_is_restored_to_another_cluster_with_other_partitions(
    stream, local_kafka, tmp_path
):
    counting(stream)
    with Cluster(local_kafka().address, 5, **cdn.SETTINGS) as other:
        other.topic = stream.topic
        other.group, other.routes = stream.group, stream.routes
        other.admin.create_topics({other.topic: {"num_partitions": 5}}, wait_for_metadata=True)
        export, restore = commands("Back up and restore", stream, other.broker)
        assert "before the offsets 1000, 1000, 1000." in run(*export).output
        run(*restore)
        assert "adds nothing new" in run(*restore).output
        worker = counting(other, LATER)
        assert_as_offline(other, EVENTS + LATER, tmp_path)
        assert total(other, worker, start="2024-05-01")["exact"]


def test_an_hour_of_wrong_weights_is_repaired(stream, tmp_path):
    hour = range(MAY_S + 3 * DAY_S + 9 * HOUR_S, MAY_S + 3 * DAY_S + 10 * HOUR_S)
    right = [event for event in EVENTS if event["time"] in hour]
    wrong = [it | {"bytes": it["bytes"] * 1000} if it["time"] in hour else it for it in EVENTS]
    wrong.insert(EVENTS.index(right[5]), right[5] | {"bytes": "many"})
    worker = counting(stream, wrong)
    assert total(stream, worker)["left_out"] == {"rejected": 1}
    cdn.write(tmp_path / "right.jsonl", right)
    for line in commands("Repair an hour", stream):
        run(*line)
    assert_as_offline(stream, EVENTS, tmp_path)
    assert total(stream, worker)["exact"]

    first_day = "--start=2024-05-01T09:00Z", "--end=2024-05-01T10:00Z"
    refusal = command("erase", stream, *first_day, "--yes", status=2)
    assert "--start 2024-05-01T00:00:00Z --end 2024-05-02T00:00:00Z" in refusal


def test_a_tenant_is_erased_and_no_rebuild_brings_it_back(stream, tmp_path):
    counting(stream, state_dir=tmp_path / "state")
    asking, erasing = commands("Erase a tenant", stream)
    before = stream.ends(stream.changelog)
    assert "would erase 2 keys ('cdg:acme', 'fra:acme') from 2024-05-01" in run(*asking).output
    assert stream.ends(stream.changelog) == before
    run(*erasing)
    stream.send(LATER)
    kept = [event for event in EVENTS if event["customer"] != "acme"] + LATER
    assert_as_offline(stream, kept, tmp_path)
    live = [key.split(b"/") for _, key in stream.live_keys() if key.endswith(b":acme")]
    assert min(int(parts[-3]) for parts in live) == LATER[0]["time"] * 1000

    stream.stop_all()
    stream.admin.delete_topics([stream.changelog])
    wait_until(lambda: stream.changelog not in stream.admin.list_topics(), "the topic to be gone")
    stream.start(state_dir=tmp_path / "state").answer(f"{stream.routes}/cardinality")
    assert_as_offline(stream, kept, tmp_path)


def test_earlier_history_is_loaded(stream, tmp_path):
    earlier = cdn.events(MAY_S - 140 * DAY_S, hours=140 * 24, each_hour=1)
    worker = counting(stream, **{"from": "2024-05-01"})
    assert total(stream, worker, start="2023-12-20")["truncated"]
    cdn.write(tmp_path / "2023.jsonl", earlier)
    for line in commands("Load earlier history", stream):
        run(*line)
    assert_as_offline(stream, earlier + EVENTS, tmp_path)
    answer = total(stream, worker, start="2023-12-20")
    assert (answer["exact"], answer["truncated"]) == (True, False)
    refusal = run("send", "2023.gms", "--broker", stream.broker, "--topic", stream.topic, status=1)
    assert "gmstream import" in refusal.output


@pytest.mark.parametrize("is_running", [False, True])
def test_a_dimension_is_added_with_history_that_the_source_no_longer_has(
    stream, tmp_path, is_running
):
    counting(stream)
    export, move = commands("Add a dimension", stream)
    run(*export)
    stream.stop_all()
    stream.trim(stream.topic, dict.fromkeys(range(3), 900))
    stream.send(LATER)
    new = {"name": f"{stream.topic}-2", "key": [*cdn.KEY, "country"]}
    if is_running:
        stream.start(**new).wait_for_events(new["name"], 300 + len(LATER))
    assert "has no dimension country" in run(*move).output
    worker = stream.running[0] if is_running else stream.start(**new)
    expected = [event | {"country": ""} for event in EVENTS] + LATER
    assert_as_offline(stream, expected, tmp_path, stream=new["name"], key=new["key"])
    answer = worker.answer(f"/v1/streams/{new['name']}/cardinality", start="2024-05-01").json
    assert (answer["exact"], answer["truncated"]) == (True, False)


def test_a_stream_is_removed_once_it_has_stopped(stream, tmp_path):
    counting(stream, results=True)
    command("erase", stream, "--filter=edge=cdg", "--yes")
    (removing,) = commands("Remove a stream", stream)
    assert "stop them first" in run(*removing, status=2).output
    stream.stop_all()

    def names():
        groups = [group["group_id"] for group in stream.admin.list_groups()]
        return {name for name in [*stream.admin.list_topics(), *groups] if stream.topic in name}

    before = names()
    assert len(before) == 8
    assert "This would delete" in run(*removing[:-1]).output
    assert names() == before
    run(*removing)
    wait_until(lambda: names() == {stream.topic}, "all but the source to be gone")
    assert "no topic or group" in run(*removing).output

    stream.start().wait_for_events(stream.topic, len(EVENTS))
    assert_as_offline(stream, EVENTS, tmp_path)


@pytest.mark.parametrize(("compact", "tolerance"), [(None, 1e-12), (True, 5e-3)])
def test_duckdb_merges_the_days_of_a_parquet_export_into_months(
    stream, tmp_path, compact, tolerance
):
    events = cdn.events(MAY_S - 20 * DAY_S, hours=40 * 24, each_hour=4)
    events += [events[-1] | {"customer": "small", "time": MAY_S + 19 * DAY_S, "path": "/a"}]
    events += [events[-1] | {"time": MAY_S + 18 * DAY_S, "bytes": 1000}]
    worker = counting(stream, events, k=128, compact=compact)
    (export,) = commands("Parquet", stream)
    run(*export)
    customers = ["acme", "globex", "a:b\\", "small"]
    (tmp_path / "customers.csv").write_text("customer,plan\n" + ",gold\n".join([*customers, ""]))
    with duckdb.connect(config={"autoinstall_known_extensions": False}) as database:
        rows = database.sql(cdn.code_under("Parquet", "sql")).fetchall()
    table = worker.answer(f"{stream.routes}/table", by="customer", every="1mo").json["rows"]
    table = sorted((it["customer"], it["start"][:7], it["sent"], it["working_set"]) for it in table)
    assert [(it[0], f"{it[2]:%Y-%m}", it[3]) for it in rows] == [it[:3] for it in table]
    assert [it[4] for it in rows] == pytest.approx([it[3] for it in table], rel=tolerance)
    assert rows[-1][4] == 1000
