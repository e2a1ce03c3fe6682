"""An export is complete or it is an error, and so is a copy of a changelog."""

import pytest

from gmstream import read_changelog
from gmstream.admin import sorting, tiers
from tests.admin import cdn
from tests.admin.cdn import assert_as_offline, command, counting, save, total
from tests.cli.runner import count, run
from tests.traffic import Repeating

EVENTS = cdn.events()


def test_an_export_opens_as_a_saved_file_however_it_was_paged(stream, tmp_path, monkeypatch):
    counting(stream)
    for name in ("_RUN_BYTES", "_PAGE_BYTES", "_BATCH_BYTES"):
        monkeypatch.setattr(sorting, name, getattr(sorting, name) >> 8)
    monkeypatch.setattr(tiers, "_BATCH_BYTES", 2**14)
    assert_as_offline(stream, EVENTS, tmp_path)
    offline = save(EVENTS, tmp_path / "offline.gms")
    command("export", stream, "--save=all.gms")
    assert count("all.gms", "--window=1d") == count(offline, "--window=1d")
    assert "3,000" in run("inspect", "all.gms").output
    command("export", stream, "--start=2024-05-05T07:00Z", "--save=hours.gms")
    hours = [row for row in count(offline, "--window=1h") if row["start"] >= "2024-05-05T07"]
    assert count("hours.gms", "--window=1h") == hours
    assert "no sketches" in command("export", stream, "--save=offline.jsonl", status=1)


def test_the_counters_of_a_running_stream_stand_at_the_offsets_that_it_says(stream):
    class Sending(Repeating):
        def step(self):
            stream.send(EVENTS[-300:])

    counting(stream)
    with Sending():
        printed = [command("export", stream, f"--save={n}.gms") for n in range(3)]
    sent = [[] for _ in range(3)]
    for record in stream.records(stream.topic):
        sent[record.partition].append(int(record.value.rpartition(b" ")[2][:-1]))
    for n, text in enumerate(printed):
        offsets = map(int, text.rpartition("offsets ")[2].rstrip(".\n").split(", "))
        expected = sum(sum(own[:offset]) for own, offset in zip(sent, offsets, strict=True))
        assert sum(row["sent"] for row in count(f"{n}.gms")) == expected


@pytest.mark.parametrize(
    ("size", "copied", "fault"),
    [
        (3, lambda record: record.partition != 1, "partition 1 has no progress record"),
        (2, lambda record: record.partition != 2, "it has 2 of its 3 partitions"),
    ],
)
def test_a_copy_that_lacks_a_partition_is_never_exact(stream, broker, size, copied, fault):
    stream.settings = {"key": "edge", "id": "path", "weight": "bytes", "window": "1d"}
    assert total(stream, counting(stream))["exact"]
    stream.stop_all()
    original = stream.records(stream.changelog)
    stream.admin.delete_groups([stream.group])
    stream.partitions = size
    stream.make_anew(stream.topic)
    stream.make_anew(stream.changelog)
    stream.configure(stream.changelog, cleanup_policy="compact")
    for record in filter(copied, original):
        stream.producer.send(stream.changelog, record.value, record.key, partition=record.partition)
    stream.producer.flush()

    assert all("lost" in pane.left_out for pane in read_changelog(broker, stream.changelog))
    assert fault in command("export", stream, "--save=copy.gms", status=1)
    worker = counting(stream, EVENTS[-30:])
    assert "lost" in total(stream, worker, end="2024-05-02")["left_out"]


def test_a_changelog_that_has_lost_records_is_not_exported(stream, tmp_path):
    counting(stream)
    stream.stop_all()
    stream.trim(stream.changelog, {2: stream.ends(stream.changelog)[2] // 2})
    assert "partition 2 has lost records" in command("export", stream, "--save=x.gms", status=1)
    assert not list(tmp_path.iterdir())
    counting(stream, EVENTS[-3:])
    command("export", stream, "--save=x.gms")
