"""Counts of what panes lack: how they are stored, expired, limited and added up."""

import random
from datetime import UTC

import msgspec

from gmstream.windows import Grid, Length, Pane
from gmstream.windows.left_out import MAX_MARKS, Cause, LeftOut, MarkIndex
from tests.events_by_hand import MINUTE, minute

GRIDS = [Grid(Length(MINUTE), UTC), Grid(Length(60 * MINUTE), UTC)]


def between(left_out, first, end):
    bounds = first * MINUTE, end * MINUTE
    return MarkIndex(left_out.marks(*bounds)).between(*bounds)


def random_marks(seed, count, minutes):
    draw, left_out = random.Random(seed), LeftOut()
    for _ in range(count):
        first, length = draw.randrange(minutes), draw.choice([1, 1, 1, 7])
        pane = Pane(first * MINUTE, (first + length) * MINUTE)
        left_out.add(draw.choice([Cause.LOST, Cause.REJECTED]), pane, draw.randrange(1, 10**6))
    return left_out


def test_a_range_has_the_counts_that_overlap_it_also_once_they_are_stored():
    left_out = random_marks(0, 200, 100)
    restored = LeftOut(left_out.stored())
    assert sorted(restored.kept()) == sorted(left_out.kept())
    for first in range(0, 110, 3):
        start_ms, end_ms = first * MINUTE, (first + 2) * MINUTE
        marks = [m for m in left_out.kept() if m.start_ms < end_ms and start_ms < m.end_ms]
        expected = {m.cause: sum(n.total for n in marks if n.cause == m.cause) for m in marks}
        assert between(restored, first, first + 2) == expected


def test_counts_follow_their_panes_into_a_coarser_tier_and_expire_with_it():
    left_out = LeftOut()
    for number in (10, 20, 70, 130):
        left_out.add(Cause.REJECTED, minute(number), 1)
    left_out.expire(GRIDS, [90 * MINUTE, 0])
    assert between(left_out, 0, 60) == {"rejected": 2}
    assert between(left_out, 90, 120) == {}  # minutes still answer for the rest of that hour
    left_out.expire(GRIDS, [125 * MINUTE, 60 * MINUTE])
    assert [mark[1:] for mark in sorted(left_out.kept())] == [
        (60 * MINUTE, 120 * MINUTE, 1),
        (*minute(130), 1),
    ]


def test_the_limit_forgets_no_count_and_keeps_the_record_small():
    left_out = random_marks(1, 30_000, 1_000_000)
    before = list(left_out.kept())
    left_out.limit(MAX_MARKS)
    assert between(left_out, 0, 2_000_000) == MarkIndex(before).between(0, 2_000_000 * MINUTE)
    index = MarkIndex(left_out.kept())
    assert all(index.count(*mark[:3]) >= mark.total for mark in before[::50])
    assert len(msgspec.json.encode(left_out.stored())) < 2**19


def test_a_delete_reaches_back_and_revises_each_window_once():
    left_out = LeftOut()
    left_out.add(Cause.DELETES, minute(5), 2)
    assert [between(left_out, n, n + 1) for n in (-9, 5, 6)] == [{"deletes": 2}] * 2 + [{}]
    left_out.changed.clear()
    left_out.add(Cause.DELETES, minute(5), 1)
    left_out.add(Cause.DELETES, minute(7), 1)
    assert left_out.changed == {Pane(6 * MINUTE, 8 * MINUTE)}
