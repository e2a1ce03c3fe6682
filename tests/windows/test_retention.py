import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gmstream.windows import Panes, Retention, StreamClock, WindowSpec
from tests.events_by_hand import MINUTE, columns

DAY = 1440 * MINUTE
NOW = 20_000 * DAY


def run(*batches, retention=3 * MINUTE, now=NOW):
    """The panes that are left, the times that were late, and the clock."""
    spec = WindowSpec(MINUTE, MINUTE)
    panes, retained, late_times = Panes(spec, 16, 0), Retention(spec, retention), []
    for times in filter(None, batches):
        events = columns([(time, "key", time, 1) for time in times])
        late = retained.advance(events.times_ms, now)
        panes.expire(retained.horizon_ms)
        panes.fold(events)
        late_times += events.times_ms[late].tolist()
    return sorted(panes.sketches), late_times, retained.clock


def at(minute, events=31):
    return [minute * MINUTE] * events


def test_a_late_event_counts_until_its_pane_expires():
    # minute     0    1    2    3    4    5
    # arrives    a              b         d        retention 3m
    #            c                                 after b: pane 0 is still retained
    #                 e    f                       after d: pane 1 has gone, pane 2 has not
    panes, late, _ = run(at(0) + at(3) + at(0, 1) + at(5) + at(1, 1) + at(2, 1))
    assert panes == [2 * MINUTE, 3 * MINUTE, 5 * MINUTE]
    assert late == [1 * MINUTE]


@pytest.mark.parametrize("ahead", [DAY, 365 * DAY, 36_500 * DAY])
@pytest.mark.parametrize("place", [0, 1, 20, 40])
@pytest.mark.parametrize("strays", [1, 15])
def test_stray_timestamps_expire_nothing(ahead, place, strays):
    times = at(0, 40)
    times[place:place] = [ahead] * strays
    assert run(times)[:2] == ([0, ahead], [])


def test_any_number_of_events_from_the_future_expire_nothing():
    assert run(at(0) + [NOW + 2 * DAY] * 500)[:2] == ([0, NOW + 2 * DAY], [])


@pytest.mark.parametrize(
    ("times", "latest"),
    [
        ([], None),
        ([0, 5 * MINUTE], 5 * MINUTE),
        ([*at(3, 20), 365 * DAY, *at(4, 5)], 4 * MINUTE),
        ([day * DAY for day in range(40)], 39 * DAY),  # sparse, but steady
    ],
)
def test_the_latest_time_leaves_out_outliers(times, latest):
    assert run(times)[2].latest_ms(gap_ms=60 * MINUTE) == latest


def test_a_producer_whose_clock_is_fast_moves_stream_time_only_to_now():
    assert run([NOW + 600 * MINUTE] * 40)[2].time_ms == NOW


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 12), st.integers(1, 20)), max_size=20), st.data())
def test_batching_and_restarts_change_nothing(runs, data):
    times = [minute * MINUTE for minute, events in runs for _ in range(events)]
    cut = data.draw(st.integers(0, len(times)))
    padded = [-(10**12)] * 31 + times
    medians = [sorted(padded[end - 31 : end])[15] for end in range(32, len(padded) + 1)]
    readings = np.maximum.accumulate(medians).tolist()

    panes, late, clock = run(times)
    assert clock.time_ms == (readings[-1] if readings and readings[-1] >= 0 else None)
    assert late == [t for t, now in zip(times, readings, strict=True) if t < now - 3 * MINUTE]
    assert run(times[:cut], times[cut:])[:2] == (panes, late)

    before = run(times[:cut])[2]
    restarted = StreamClock(before.time_ms, before.recent_ms)
    restarted.observe(np.array(times[cut:], np.int64), NOW)
    assert restarted.time_ms == clock.time_ms
