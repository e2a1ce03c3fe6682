from itertools import accumulate

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gmstream.settings.stream import Settings
from gmstream.windows import Retention, StreamClock
from tests.events_by_hand import MINUTE, columns

DAY = 1440 * MINUTE
NOW = 20_000 * DAY


def run(*batches, retention=3 * MINUTE, now=NOW):
    """The panes that are left, the times that were late, and the clock."""
    given = Settings.parse("s", {"k": 16, "retention": f"{retention}ms"})
    panes, retained, late_times = given.new_panes(), Retention(given.tiers), []
    for times in filter(None, batches):
        events = columns([(time, "key", time, 1) for time in times])
        late = retained.advance(events.times_ms, now)
        panes.expire(retained.horizons)
        panes.fold(events)
        late_times += events.times_ms[late].tolist()
    return sorted(pane.start_ms for pane in panes.sketches), late_times, retained.clock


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


@pytest.mark.parametrize("batch_size", [1, 64, 5000])
def test_a_leap_past_the_retention_takes_a_thousand_events(batch_size):
    def after(times):
        return run(*(times[at : at + batch_size] for at in range(0, len(times), batch_size)))

    assert after(at(0) + at(1440, 999) + at(1))[:2] == ([0, MINUTE, DAY], [])
    assert after((at(0) + at(1440, 999)) * 2)[2].time_ms == 0  # evidence does not add up
    # The median follows 15 events behind.
    assert after(at(0) + at(1440, 1014))[2].time_ms == 0
    assert after(at(0) + at(1440, 1015) + at(0, 1))[:2] == ([DAY], [0])


def test_a_slow_stream_leaps_once_it_has_gone_on_for_a_minute():
    def time_after(minute, waited_ms):
        clock = StreamClock(3 * MINUTE)
        for times, now in [(at(0) + at(1440), NOW), (at(minute, 1), NOW + waited_ms)]:
            clock.observe(np.array(times), now)
        return clock.time_ms

    assert [time_after(1440, 59_000), time_after(1, 60_000)] == [0, 0]
    assert time_after(1440, 60_000) == DAY


def test_a_producer_whose_clock_is_fast_moves_stream_time_only_to_now():
    assert run([NOW + 600 * MINUTE] * 40)[2].time_ms == NOW


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 12), st.integers(1, 20)), max_size=20), st.data())
def test_batching_and_restarts_change_nothing(runs, data):
    times = [minute * MINUTE for minute, events in runs for _ in range(events)]
    cut = data.draw(st.integers(0, len(times)))
    padded = [-(10**12)] * 31 + times
    medians = [sorted(padded[end - 31 : end])[15] for end in range(32, len(padded) + 1)]
    # No run is long enough for a leap to be believed.
    readings = list(accumulate(medians[:31], max))
    for median in medians[31:]:
        readings.append(
            readings[-1] if median > readings[-1] + 3 * MINUTE else max(readings[-1], median)
        )

    panes, late, clock = run(times)
    assert clock.time_ms == (readings[-1] if readings and readings[-1] >= 0 else None)
    assert late == [t for t, now in zip(times, readings, strict=True) if t < now - 3 * MINUTE]
    assert run(times[:cut], times[cut:])[:2] == (panes, late)

    before = run(times[:cut])[2]
    restarted = StreamClock(3 * MINUTE, before.time_ms, before.recent_ms)
    restarted.observe(np.array(times[cut:], np.int64), NOW)
    assert restarted.time_ms == clock.time_ms
