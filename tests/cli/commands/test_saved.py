import os
import re
import struct
import zlib
from pathlib import Path

import pytest

from gmstream import Sketch
from tests.cli.runner import count, error, run, write

GOLDEN = Path(__file__).with_name("version-1.gms")
GOLDEN_FLAGS = ("--window=2h", "--hop=1h", "--k=16", "--seed=7", "--id=user")
GOLDEN_EVENTS = (
    "time,key,user,weight\n1969-12-31T23:30:00Z,é,007,1.5\n1969-12-31T23:30:00Z,a,,1\n"
    + "".join(f"2026-01-01T00:00:00Z,a,{n},{n + 1}\n" for n in range(100))
)


@pytest.fixture
def saved(tmp_path):
    def save(name, text, *flags):
        run("count", "-", *flags, "--save", tmp_path / name, stdin=text)
        return tmp_path / name

    return save


def events(*hours):
    return "time,id\n" + "".join(f"2026-01-01T{hour:02}:00:00Z,{hour % 3}\n" for hour in hours)


def with_nothing_left_out(golden):
    """A golden file, and the member which says that its one rejected row was only null."""
    body, member = golden.read_bytes()[:-4], b'"left_out":{},'
    length = struct.pack("<I", struct.unpack_from("<I", body, 48)[0] + len(member))
    return sealed(body[:48] + length + body[52:].replace(b'"rejected"', member + b'"rejected"', 1))


def check_read(golden, counted):
    """A golden file does not say why its row was rejected, so its windows are incomplete."""
    now = run("inspect", "-", "--output=csv", stdin=with_nothing_left_out(golden))
    assert now.stdout == counted
    marked = re.sub(r"(?m),(true|false),$", ",false,rejected=1", counted)
    assert run("inspect", golden, "--output=csv").stdout == marked


def test_the_first_format_is_still_written_and_read(saved):
    assert saved("now", GOLDEN_EVENTS, *GOLDEN_FLAGS).read_bytes() == with_nothing_left_out(GOLDEN)
    direct = run("count", "-", *GOLDEN_FLAGS, "--output=csv", stdin=GOLDEN_EVENTS)
    check_read(GOLDEN, direct.stdout)


def test_calendar_windows_are_saved_in_the_second_format(saved):
    flags = ("--window=3mo", "--hop=1mo", "--window-timezone=Asia/Kathmandu", *GOLDEN_FLAGS[2:])
    golden = GOLDEN.with_name("version-2.gms")
    assert saved("now", GOLDEN_EVENTS, *flags).read_bytes() == with_nothing_left_out(golden)
    direct = run("count", "-", *flags, "--output=csv", stdin=GOLDEN_EVENTS)
    check_read(golden, direct.stdout)
    assert "2026-01-01T00:00:00+05:45,2026-04-01T00:00:00+05:45" in direct.stdout


def test_local_days_roll_up_into_local_months_but_not_into_another_zones(saved):
    zone, text = "--window-timezone=America/Los_Angeles", events(3, 9)
    days = saved("days", text, "--window=1d", zone)
    months = count(days, "--window=1mo")
    assert months == count("-", "--window=1mo", zone, stdin=text)
    assert len(months) == 2
    message = error("count", days, "--window=1mo", "--window-timezone=UTC")
    assert "1d in America/Los_Angeles, which cannot make windows of 1mo" in message
    assert "give --window too" in error("count", days, zone, status=2)


def test_the_bytes_are_as_documented():
    small, large = Sketch(16, 7), Sketch(16, 7)
    small.add("007", 1.5)
    large.update(range(100), range(1, 101))
    about = b'{"accepted":101,"fields":{"id":"user"},"rejected":{"missing_id":1}}'
    body = b"\x89GMF\r\n\x1a\n" + struct.pack("<HHIQ", 1, 0, 16, 7)
    body += struct.pack("<QQQI", 7_200_000, 3_600_000, 2, len(about)) + about
    for pane, key, sketch in [(-3_600_000, "é".encode(), small), (1767225600000, b"a", large)]:
        data = sketch.to_bytes()
        body += struct.pack("<qII", pane, len(key), len(data)) + key + data
    assert GOLDEN.read_bytes() == sealed(body)


def sealed(body):
    return body + struct.pack("<I", zlib.crc32(body))


def test_inspect_shows_the_settings_above_the_estimates():
    lines = [" ".join(line.split()) for line in run("inspect", GOLDEN).stdout.splitlines()]
    assert {"k 16", "id user", "window 2h", "sketches 2", "rejected 1 missing_id"} < set(lines)
    assert "é 1969-12-31T23:00:00Z 1970-01-01T01:00:00Z 1.5 incomplete: 1 rejected" in lines


def test_any_cut_or_changed_byte_is_noticed():
    whole = GOLDEN.read_bytes()
    for place in range(1, len(whole), 5):
        changed = whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]
        for damaged in (whole[:place], changed):
            assert error("inspect", "-", stdin=damaged).startswith("Error: standard input ")


@pytest.mark.parametrize(
    ("place", "byte", "message"),
    [
        (8, 5, "format version 5 .* upgrade"),
        (8, 3, "defines no measure"),
        (10, 1, "flags 0x1.* upgrade"),
        (12, 32, "not a valid file"),  # another k than its sketches'
        (32, 1, "not a valid file.* panes"),
        (119, 1, "no pane begins"),
        (40, 1, "count of sketches"),
        (47, 255, "not a valid file"),
    ],
)
def test_a_header_that_this_release_did_not_write_is_refused(place, byte, message):
    body = bytearray(GOLDEN.read_bytes()[:-4])
    body[place] = byte
    assert re.search(message, error("inspect", "-", stdin=sealed(bytes(body))))


@pytest.mark.parametrize("flags", [(), ("--window=2h", "--hop=1h")])
def test_merging_is_counting_together(saved, tmp_path, flags):
    a, b = saved("a", events(0, 1, 2), *flags), saved("b", events(2, 5), *flags)
    run("merge", b, a, "--save", a)
    assert a.read_bytes() == saved("all", events(0, 1, 2, 2, 5), *flags).read_bytes()


def test_saved_panes_roll_up_into_longer_windows(saved, tmp_path):
    a, b = saved("a", events(0, 1), "--window=1h"), saved("b", events(5), "--window=2h")
    assert "give a --window that both divide" in error("merge", a, b, "--save", tmp_path / "c")
    assert "cannot make windows of 3h" in error("count", a, b, "--window=3h")
    run("merge", a, b, "--window=4h", "--save", tmp_path / "c")
    expected = saved("d", events(0, 1, 5), "--window=4h")
    assert (tmp_path / "c").read_bytes() == expected.read_bytes()
    assert [row["value"] for row in count(a, "-", stdin=events(2))] == [3]


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--k=64", "k=64 and seed=0, which cannot combine with k=1024"),
        ("--window=1h", "no windows"),
    ],
)
def test_files_that_cannot_combine_are_named(saved, tmp_path, flag, message):
    a, b = saved("a", events(0)), saved("b", events(1), flag)
    assert message in error("merge", a, b, "--save", tmp_path / "c")
    assert not (tmp_path / "c").exists()


def test_another_id_is_pointed_out(saved, tmp_path):
    a, b = saved("a", events(0)), saved("b", events(1), "--id=time")
    assert "has the id 'time'" in run("merge", a, b, "--save", tmp_path / "c").stderr


def test_events_are_neither_merged_nor_overwritten(tmp_path):
    path = write(tmp_path / "a.csv", events(0))
    assert "holds no saved sketches" in error("inspect", path)
    assert "holds no sketches" in error("count", path, "--save", path)
    assert "folder is missing" in error("count", path, "--save", tmp_path / "no" / "b")
    assert path.read_text() == events(0)


def test_a_failed_write_leaves_what_was_there(saved, tmp_path, monkeypatch):
    path = saved("a", events(0))
    before = path.read_bytes()

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert "No space left" in error("count", "-", "--save", path, stdin=events(1))
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])


def test_a_file_with_ids_by_name_is_its_owners_alone(saved, tmp_path):
    def mode(path):
        return path.stat().st_mode & 0o777

    umask = os.umask(0o022)
    try:
        assert mode(saved("a.gms", events(1))) == 0o644
        assert mode(saved("a.gms", events(1), "--top=1")) == 0o600
        run("merge", tmp_path / "a.gms", "--save", tmp_path / "b.gms")
        assert mode(tmp_path / "b.gms") == 0o600
        assert mode(saved("b.gms", events(1))) == 0o600
    finally:
        os.umask(umask)
