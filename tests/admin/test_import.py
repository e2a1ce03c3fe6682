"""What an import counts, marks and refuses."""

import re
from pathlib import Path

import pytest

from gmstream import read_changelog
from gmstream.admin import erasing
from gmstream.admin.cluster import Cluster as Commands
from gmstream.admin.scopes import Request
from gmstream.errors import UnavailableError
from tests.admin import cdn
from tests.admin.cdn import (
    DAY_S,
    HOUR_S,
    MAY_S,
    assert_as_offline,
    command,
    counting,
    save,
    total,
)
from tests.cli.runner import count, run
from tests.cluster import Cluster
from tests.waiting import wait_until
from tests.workers import flags

EVENTS = cdn.events()
LATER = cdn.events(MAY_S + 5 * DAY_S, hours=3)
EXTRA = cdn.events(MAY_S + 3 * DAY_S, hours=30, seed=1)
GOLDEN = Path(__file__).parents[1] / "golden"


def test_an_import_that_is_cut_off_marks_its_range_until_it_is_run_again(
    stream, tmp_path, monkeypatch
):
    worker, file = counting(stream), save(EXTRA, tmp_path / "extra.gms")
    write, calls = Commands.write_packed, iter(range(100))

    async def write_some(self, tp, runs):
        if next(calls) == 2:
            raise UnavailableError("the network has gone")
        await write(self, tp, runs)

    with monkeypatch.context() as patch:
        patch.setattr(Commands, "write_packed", write_some)
        command("import", stream, file, status=1)
    wait_until(lambda: "lost" in total(stream, worker)["left_out"], "the mark")
    assert total(stream, worker, end="2024-05-04")["exact"]
    assert "import it again" in command("export", stream, "--save=x.gms", status=1)
    stream.stop_all()
    worker = stream.start()
    assert not total(stream, worker)["exact"]

    both = save(EXTRA[:1], tmp_path / "first.gms"), tmp_path / "both.gms"
    run("merge", file, both[0], "--save", both[1])
    command("import", stream, file, both[1])
    assert_as_offline(stream, EVENTS + EXTRA + EXTRA[:1], tmp_path)
    assert total(stream, worker)["exact"]

    # Three owners in turn write the same panes, and delete the records of those before.
    for seed in (2, 3, 4):
        stream.stop_all()
        counting(stream, cdn.events(MAY_S + 4 * DAY_S, hours=2, seed=seed))
    stream.stop_all()
    stream.compact_changelog()
    more = [it for seed in (2, 3, 4) for it in cdn.events(MAY_S + 4 * DAY_S, hours=2, seed=seed)]
    assert_as_offline(stream, EVENTS + EXTRA + EXTRA[:1] + more, tmp_path)


def test_a_backup_brings_back_what_a_deleted_changelog_had(stream, tmp_path):
    counting(stream)
    command("import", stream, save(EXTRA, tmp_path / "extra.gms"))
    command("export", stream, "--save=backup.gms")
    stream.send(LATER)
    stream.wait_for_commits()
    stream.stop_all()
    stream.trim(stream.topic, dict.fromkeys(range(3), 700))
    stream.admin.delete_topics([stream.changelog])
    wait_until(lambda: stream.changelog not in stream.admin.list_topics(), "the topic to be gone")
    worker = stream.start()
    assert "lost" in total(stream, worker, start="2024-05-05")["left_out"]  # the import's range
    wait_until(lambda: stream.ends(stream.changelog)[2] > 10, "checkpoints")

    command("import", stream, "backup.gms")
    assert_as_offline(stream, EVENTS + EXTRA + LATER, tmp_path)
    assert total(stream, worker)["exact"]


def test_an_erased_tenant_comes_back_from_a_narrowed_export(stream, tmp_path):
    counting(stream)
    command("export", stream, "--filter=customer=acme", "--save=acme.gms")
    assert {row["customer"] for row in count("acme.gms")} == {"acme"}
    command("erase", stream, "--filter=customer=acme", "--yes")
    stream.send(LATER)
    command("import", stream, "acme.gms")
    assert_as_offline(stream, EVENTS + LATER, tmp_path)


def test_exports_of_two_parts_of_a_day_add_up_and_overlapping_ones_are_refused(
    stream, broker, tmp_path
):
    counting(stream)
    noon = "2024-05-04T12:00Z"
    for name, bounds in {"a": ["--end", noon], "b": ["--start", noon], "all": []}.items():
        command("export", stream, *bounds, f"--save={name}.gms")
    assert "same events" in run("count", "a.gms", "b.gms", status=1).output
    with Cluster(broker, 2, **cdn.SETTINGS | {"key": ["customer"]}) as other:
        counting(other, LATER)
        assert "merged away" in command("import", other, "b.gms", "a.gms")
        assert "cannot be combined" in command("import", other, "all.gms", status=1)
        assert_as_offline(other, EVENTS + LATER, tmp_path, key=["customer"])


def test_an_export_stands_only_for_what_it_has(stream, tmp_path, no_waiting):
    counting(stream, EVENTS[:500])
    stream.stop_all()
    assert "not text" in command("export", stream, "--save=all.csv", status=2)
    command("export", stream, "--end=2024-05-01T06:00Z", "--save=early.gms")
    command("export", stream, "--save=all.gms")
    other = f"{stream.topic}-2"
    command("import", stream, "early.gms", "--topic=elsewhere", stream=other)
    command("export", stream, "--save=other.gms", stream=other)
    assert "not the offsets" in command("import", stream, "other.gms", status=1)

    command("import", stream, save(LATER, tmp_path / "later.gms"))
    command("erase", stream, "--end=2024-05-02", "--yes")
    assert "cannot be combined" in command("import", stream, "all.gms", status=1)


def test_an_import_that_meets_an_erasure_is_run_again(stream, tmp_path, monkeypatch, no_waiting):
    settings = flags(topic=stream.topic, **cdn.SETTINGS)
    command("import", stream, save(LATER, tmp_path / "later.gms"), *settings)
    file, write = save(EXTRA, tmp_path / "extra.gms"), Commands.write_packed
    erasures = [Request(start="2024-05-04T01:00Z", end="2024-05-04T02:00Z")]

    async def erase_and_write(self, tp, runs):
        if erasures:
            changelog, matches = await erasing.find(self, erasures.pop())
            await erasing.erase(self, changelog, matches.scope)
        await write(self, tp, runs)

    monkeypatch.setattr(Commands, "write_packed", erase_and_write)
    assert "an erasure was made" in command("import", stream, file, status=1)
    assert "import it again" in command("export", stream, "--save=x.gms", status=1)
    command("import", stream, file)
    assert_as_offline(stream, EXTRA + LATER, tmp_path)


def test_a_file_that_does_not_fit_is_refused_before_anything_is_written(stream, tmp_path):
    good = save(EXTRA, tmp_path / "good.gms")
    assert "there is no stream" in command("import", stream, good, status=2)
    counting(stream)
    before, data = stream.ends(stream.changelog), good.read_bytes()

    def saved(*arguments, rows=EXTRA):
        return save(rows, tmp_path / "bad.gms", *arguments).read_bytes()

    faults = {
        "cut short or damaged": lambda: data[:-9],
        "damaged: copy": lambda: data[:5000] + b"?" + data[5001:],
        "holds no saved sketches": lambda: b"edge,customer\n",
        "do not fit in the stream's of 1d": lambda: saved("7d"),
        "has no panes of 1h before": lambda: saved("1d"),
        "They go by name": lambda: saved("1h", ["country"]),
        "the stream has it as sum(bytes)": lambda: saved("1h", cdn.KEY, ["count(*) as sent"]),
        "has no measure working_set": lambda: saved("1h", cdn.KEY, cdn.MEASURES[:1]),
        "k=32": lambda: saved("1h", cdn.KEY, cdn.MEASURES, "--k=32"),
        "compact sketches": lambda: saved("1h", cdn.KEY, cdn.MEASURES, "--compact"),
        "has let all before": lambda: saved(rows=cdn.events(MAY_S - 900 * DAY_S, hours=1)),
    }
    for message, make in faults.items():
        (tmp_path / "other.gms").write_bytes(make())
        assert message in command("import", stream, good, "other.gms", status=1)
    assert "was written with" in command("import", stream, good, "--key=edge", status=2)
    assert stream.ends(stream.changelog) == before
    assert f"gmstream-{stream.topic}-edits" not in stream.admin.list_topics()


def test_time_between_a_file_and_the_start_of_the_stream_is_lost(stream, tmp_path):
    worker = counting(stream, **{"from": "2024-05-01"})
    earlier = cdn.events(MAY_S - 9 * DAY_S, hours=48)
    earlier[30]["bytes"] = "many"
    command("import", stream, save(earlier, tmp_path / "earlier.gms"))
    wait_until(lambda: not total(stream, worker, start="2024-04-22")["truncated"], "the import")
    marks = {
        day: total(stream, worker, start=f"2024-04-{day}", end=f"2024-04-{day + 1}")["left_out"]
        for day in (22, 23, 24)
    }
    assert marks == {22: {"rejected": 1}, 23: {}, 24: {"lost": 3}}


def test_a_mirror_of_the_source_is_not_counted_on_top_of_a_backup(stream, local_kafka):
    counting(stream)
    command("export", stream, "--save=backup.gms")
    with Cluster(local_kafka().address, 1) as other:
        other.topic = stream.topic
        other.admin.create_topics({other.topic: {"num_partitions": 1}}, wait_for_metadata=True)
        other.producer.send(other.topic, b"{}", timestamp_ms=(MAY_S + HOUR_S) * 1000).get()
        assert "would count twice" in command("import", other, "backup.gms", status=1)


@pytest.mark.parametrize("path", sorted(GOLDEN.glob("*/**/*.gms")), ids=lambda it: it.parent.name)
def test_the_saved_files_of_releases(stream, path):
    facts = run("inspect", path).output
    described = dict(line.split(None, 1) for line in facts.split("\n\n")[0].splitlines())
    settings = {name: described.get(name) for name in ("k", "seed", "window_timezone", "top")}
    settings["key"] = re.findall(r"\w+", described.get("key", "key"))
    command("import", stream, path, "--topic=t", "--window", described["pane"], *flags(**settings))
    expected = count(path, "--window", described["pane"])
    found = read_changelog(stream.broker, stream.changelog)
    assert sorted((it.key, it.sketch.cardinality().value) for it in found) == sorted(
        (row["key"], row["value"]) for row in expected
    )
