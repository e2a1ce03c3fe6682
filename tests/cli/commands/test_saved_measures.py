"""Saved files of version 3, in `count`, `merge`, `inspect` and `serve`."""

import json
import struct
import zlib
from pathlib import Path

import pytest

from tests.cli.commands.test_serve import serve
from tests.cli.runner import count, error, measures, run, write

GOLDEN = Path(__file__).with_name("version-3.gms")
STORED = measures("count(*) as n", "sum(x) as total", "sum_distinct(id, size) as held")
FLAGS = ("--key=key", *STORED, "--measure=total / n as mean")
GOLDEN_FLAGS = (*FLAGS, "--window=1h", "--k=16", "--top=held=2")


def events(*hours):
    rows = (f"2026-01-01T{h:02}:00:00Z,k{h % 2},{h % 3},{h % 3 + 1},{h - 3}\n" for h in hours)
    return "time,key,id,size,x\n" + "".join(rows) + f"2026-01-01T{hours[0]:02}:00:00Z,k0,1,1,bad\n"


@pytest.fixture
def saved(tmp_path):
    def save(name, text, *flags):
        run("count", "-", *flags, "--save", tmp_path / name, stdin=text)
        return tmp_path / name

    return save


def test_the_golden_file_is_read_and_written_again(tmp_path):
    direct = count("-", *GOLDEN_FLAGS, stdin=events(0, 1, 1, 4))
    assert count(GOLDEN, "--window=1h") == direct
    run("merge", GOLDEN, "--save", tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == GOLDEN.read_bytes()
    lines = [line.split(None, 1) for line in run("inspect", GOLDEN).stdout.splitlines()]
    for fact in (["measure", "total / n as mean"], ["top", "held=2"], ["sketches", "9"]):
        assert fact in lines


def test_the_bytes_are_as_documented():
    data = GOLDEN.read_bytes()
    *head, length = struct.unpack_from("<HHIQQQQI", data, 8)
    assert head == [3, 0, 16, 0, 0, 0, 9]
    described = json.loads(data[52 : 52 + length])
    assert described["definitions"]["measure"] == [it.partition("=")[2] for it in FLAGS[1:]]
    assert (described["tops"], len(described["runs"])) == ({"held": 2}, 1)
    start_ms, end_ms, *rest = struct.unpack_from("<qqIII2s4s", data, 52 + length)
    assert (end_ms - start_ms, rest) == (3_600_000, [2, 44, 0, b"k0", b"GMCT"])


@pytest.mark.parametrize("window", [(), ("--window=1h",), ("--window=4h", "--hop=2h")])
def test_runs_add_and_each_counts_once(saved, tmp_path, window):
    texts = events(0, 1, 2, 2), events(2, 3, 9), events(1, 9)
    raw = [write(tmp_path / f"{n}.csv", text) for n, text in enumerate(texts)]
    a, b = (saved(n, it, *FLAGS, "--window=1h") for n, it in zip("ab", texts, strict=False))
    both, again, longer = (tmp_path / name for name in ("both", "again", "longer"))
    run("merge", a, b, "--save", both)
    run("merge", b, both, a, a, "--save", again)
    assert again.read_bytes() == both.read_bytes()
    run("merge", a, *window, "--save", longer)
    expected = count(*raw[:2], *FLAGS, *window)
    for files in ([a, b], [both, a], [a, a, b], [longer, both], [both, longer]):
        assert count(*files, *window) == expected
    expected = count(*raw, *FLAGS, *window)
    assert count(both, raw[2], a, *FLAGS, *window) == expected
    assert count(raw[2], a, b, *FLAGS, *window, "--save", again) == expected
    assert count(again, b, *window) == expected


def test_the_same_events_counted_twice_are_two_runs(saved):
    a, b = (saved(name, events(4), *FLAGS) for name in "ab")
    assert [(row["n"], row["held"]) for row in count(a, b)] == [(2, 2)]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ((), "has no measure 'n'"),
        (FLAGS[:-1], "has no measure 'mean', and the files before it have the measure 'mean' as"),
        (("--key=key", "--measure=sum(1) as n"), "the measure 'n' as sum(1), and"),
        (("--key=id", *FLAGS[1:]), "the dimensions ['id'], and the files before it have ['key']"),
    ],
)
def test_files_that_differ_are_refused(saved, flags, message):
    ours, theirs = saved("a", events(1), *FLAGS), saved("b", events(1), *flags)
    assert message in error("count", ours, theirs)
    assert "the files before it" in error("count", theirs, ours)


def test_the_flags_must_give_the_stored_measures_and_may_give_other_formulas(saved, tmp_path):
    path = saved("a", events(4, 4), *FLAGS)
    (row,) = count(path, *reversed(STORED), "--measure=n * 10 as more")
    assert (row["key"], row["more"], "mean" in row) == ("k0", 20, False)
    assert "--measure gives no measure 'total'" in error("count", path, STORED[0])
    assert "no measure 'n'" in error("count", path, write(tmp_path / "a.csv", events(1)))


def test_tops_are_kept_for_each_measure(saved, tmp_path):
    a, b = (saved(n, events(1), *FLAGS, f"--top={top}") for n, top in (("a", 3), ("b", "held=2")))
    assert a.stat().st_mode & 0o077 == 0
    assert "2 ids of held" in run("merge", a, b, "--save", tmp_path / "c").stderr
    assert "held=2" in run("inspect", tmp_path / "c").stdout
    assert "--top held=3" in error("count", b, "--top=held=3")
    assert "it can be for held" in error("count", b, "--top=n=3", status=2)


def test_an_entry_of_another_measures_kind_or_of_none_is_refused():
    body = bytearray(GOLDEN.read_bytes()[:-4])
    for number in (2, 3):
        body[52 + struct.unpack_from("<I", body, 48)[0] + 24] = number
        damaged = bytes(body) + struct.pack("<I", zlib.crc32(body))
        assert "not a valid file" in error("inspect", "-", stdin=damaged)


@pytest.mark.parametrize("is_saved", [False, True])
def test_serve_answers_for_every_measure(tmp_path, is_saved):
    source = [GOLDEN] if is_saved else [write(tmp_path / "a", events(0, 1, 1, 4)), *GOLDEN_FLAGS]
    with serve(*source, "--name=s", "--unit=held=bytes") as server:

        def get(route, **parameters):
            answer = server.answer(f"/v1/streams/s/{route}", **parameters)
            assert answer.status == 200, (route, answer.json)
            return answer.json

        assert get("table", by="key", every="1h")["rows"] == count(GOLDEN, "--window=1h")
        values = [get("cardinality", measure=it)["value"] for it in ("n", "total", "held", "mean")]
        assert values == [4, -6, 3, -1.5]
        assert [it["id"] for it in get("top", measure="held")["ids"]] == ["1", "0"]
        for route in ("series", "keys", "drift", "cohorts", "similar"):
            get(route, measure="held", **({"key": "k0"} if route == "similar" else {}))
        settings = server.status("s")["settings"]
    assert (settings["unit"], settings["top"]) == ({"held": "bytes"}, {"held": 2})
    assert len(settings["measure"]) == 4


@pytest.mark.parametrize("flags", [("--unit=",), ("--unit=no=bytes", *FLAGS)])
def test_a_bad_unit_is_refused_before_a_file_is_read(flags):
    assert "unit " in error("serve", "-", *flags, status=2)
