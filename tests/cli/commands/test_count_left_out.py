"""Rejected and deleted rows of files mark the windows that lack them."""

import json
import struct

import pytest

from tests.cli.commands.test_saved import sealed
from tests.cli.commands.test_serve import serve
from tests.cli.runner import count, error, run, write

HOURLY = "--window=1h"
CHANGES = ("--id=after.id", "--time=after.time")


def rows(*events):
    """Each event is an hour of one day, or text for an unreadable time, and then its weight."""
    lines = (
        f"{hour if isinstance(hour, str) else f'2026-01-01T{hour:02}:30:00Z'},{id},{weight}\n"
        for id, (hour, weight) in enumerate(events)
    )
    return "time,id,weight\n" + "".join(lines)


def changes(*hours):
    """An insert in each hour, and a delete."""
    inserts = [{"op": "c", "after": {"id": h, "time": f"2026-01-01T{h:02}:00:00Z"}} for h in hours]
    return "\n".join(map(json.dumps, [*inserts, {"op": "d", "before": {"id": 0}, "after": None}]))


def marks(*arguments, stdin=None):
    """By the hour in which each window starts."""
    lines = count(*arguments, stdin=stdin)
    assert all(line["exact"] == (line["left_out"] == {}) for line in lines)
    return {line["start"] and int(line["start"][11:13]): line["left_out"] for line in lines}


def rejected(count):
    return {"rejected": count}


MIXED = rows((0, 1), (1, 1234567.5), (1, "heavy"), (1, -1), (2, 1), (2, ""))


def test_a_rejected_row_marks_its_own_windows_and_a_null_one_does_not():
    assert marks("-", HOURLY, stdin=MIXED) == {0: {}, 1: rejected(2), 2: {}}
    hopping = marks("-", "--window=2h", "--hop=1h", stdin=MIXED)
    assert hopping == {23: {}, 0: rejected(2), 1: rejected(2), 2: {}}
    assert marks("-", stdin=MIXED) == marks("-", "--time=time", stdin=MIXED) == {None: rejected(2)}


def test_the_table_and_csv_say_so():
    table = run("count", "-", HOURLY, stdin=MIXED).stdout.splitlines()
    assert [line.split(None, 3)[3] for line in table[1:]] == [
        *("1  exact", "1,234,567.5  incomplete: 2 rejected", "1  exact")
    ]
    cells = run("count", "-", HOURLY, "--output=csv", stdin=MIXED).stdout.splitlines()
    assert [line.split(",")[6:] for line in cells] == [
        *(["exact", "left_out"], ["true", ""], ["false", "rejected=2"], ["true", ""])
    ]
    named = run("count", "-", "--top=1", "--output=csv", stdin=MIXED).stdout.splitlines()
    assert [line.split(",")[7::4] for line in named] == [["id", "left_out"], ["1", "rejected=2"]]


def test_a_row_with_no_time_marks_the_range_of_its_file(tmp_path):
    write(tmp_path / "a.csv", rows((3, 1), ("never", 1), (1, 1)))
    write(tmp_path / "b.csv", rows((0, 1), (2, 1), (4, 1)))
    assert marks(tmp_path, HOURLY) == {0: {}, 4: {}} | {h: rejected(1) for h in (1, 2, 3)}
    filtered = marks(tmp_path, HOURLY, "--where=id <> 0")
    assert filtered == {1: rejected(1), 2: rejected(1), 4: {}}


@pytest.mark.parametrize("name", ["a.csv", "c.csv"])
def test_a_wholly_rejected_file_in_a_folder_marks_the_others(tmp_path, name):
    write(tmp_path / "b.csv", rows((0, 1), (5, 1)))
    write(tmp_path / name, rows(("never", 1), (5, "heavy")))
    assert marks(tmp_path, HOURLY) == {0: rejected(1), 5: rejected(2)}


def test_a_delete_marks_the_windows_of_every_file(tmp_path):
    later = write(tmp_path / "later", changes(7).splitlines()[0])
    assert marks("-", later, HOURLY, *CHANGES, stdin=changes(1)) == {
        hour: {"deletes": 1} for hour in (1, 7)
    }


def test_a_window_of_only_rejected_rows_is_named(tmp_path):
    saved, text = tmp_path / "saved", rows((0, 1), (1, "heavy"), (1, "heavy"))
    said = "for 1 window with only rejected rows: 2026-01-01T01:00:00Z (incomplete: 2 rejected)"
    assert said in run("count", "-", HOURLY, "--save", saved, stdin=text).stderr
    assert said in run("inspect", saved, "--output=json").stderr
    assert run("count", saved, "--window=2h").stderr == ""
    run("count", "-", *CHANGES, "--save", saved, stdin=changes())
    assert "no row was counted (incomplete: 1 deletes)" in run("count", saved).stderr


def test_no_id_is_new_after_a_window_that_lacks_rows_or_began_too_early():
    def new(*flags):
        lines = count("-", "--top=1", *flags, stdin=rows((0, 1), (1, 2), (1, "x"), (2, 3), (3, 4)))
        return [line["top"][0]["new"] for line in lines]

    assert new(HOURLY) == [None, True, None, True]
    assert new("--window=2h", "--hop=1h") == [None, None, None, None, False]


def test_serve_marks_its_answers(tmp_path):
    with serve(write(tmp_path / "a.csv", MIXED), HOURLY) as server:
        windows = server.answer("/v1/streams/a/series").json["windows"]
        assert server.status("a")["left_out"] == rejected(2)
    assert [(each["exact"], each["left_out"]) for each in windows] == [
        *((True, {}), (False, rejected(2)), (True, {}))
    ]


@pytest.mark.parametrize("zone", ["UTC", "Europe/Paris"])
def test_marks_survive_saving_merging_and_longer_windows(tmp_path, zone):
    a, b = write(tmp_path / "a", MIXED), write(tmp_path / "b", rows((5, 1), ("never", 1), (9, 1)))
    hourly, longer = (
        (f"--window={length}", f"--window-timezone={zone}") for length in ("1h", "4h")
    )
    saved = [path.with_suffix(".gms") for path in (a, b)]
    for path, target in zip((a, b), saved, strict=True):
        run("count", path, *hourly, "--save", target)
    for flags in (hourly, longer):
        run("merge", *saved, *flags, "--save", tmp_path / "merged")
        run("count", a, b, *flags, "--save", tmp_path / "together")
        assert (tmp_path / "merged").read_bytes() == (tmp_path / "together").read_bytes()
        assert marks(tmp_path / "merged", *flags) == marks(a, b, *flags)
    assert marks(*saved) == {None: rejected(3)}


def redescribed(path, **members):
    """The bytes of a saved file with other members in its description. None removes one."""
    body = path.read_bytes()[:-4]
    end = 52 + struct.unpack_from("<I", body, 48)[0]
    kept = {name: v for name, v in (json.loads(body[52:end]) | members).items() if v is not None}
    text = json.dumps(kept).encode()
    return sealed(body[:48] + struct.pack("<I", len(text)) + text + body[end:])


def test_an_older_file_with_rejected_rows_marks_its_whole_range(tmp_path):
    path, later = tmp_path / "saved", write(tmp_path / "later.csv", rows((5, 1)))
    run("count", "-", HOURLY, "--save", path, stdin=rows((0, 1), (1, ""), (2, 1)))
    assert marks(path, later, HOURLY) == {0: {}, 2: {}, 5: {}}
    write(path, redescribed(path, left_out=None))
    assert marks(path, later, HOURLY) == {0: rejected(1), 2: rejected(1), 5: {}}


def test_the_counts_are_saved_as_documented(tmp_path):
    path = tmp_path / "saved"
    run("count", "-", HOURLY, "--save", path, stdin=MIXED + rows((2, "x")).split("\n")[1])
    assert b'"left_out":{"rejected":[[1767229200000,3600000,2,1]]}' in path.read_bytes()
    for run_of_counts in ([0, 0, 1], [0, 1, -1], [2**63, 1, 1], [0]):
        damaged = redescribed(path, left_out={"rejected": [run_of_counts]})
        assert "not a valid file" in error("inspect", "-", stdin=damaged)
