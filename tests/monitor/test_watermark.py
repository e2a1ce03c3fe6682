import pytest

from gmstream.monitor.watermark import watermark
from gmstream.query.status import PartitionStatus

WINDOW, GRACE, NOW = 60_000, 10_000, 10**9


def busy(time_ms):
    return PartitionStatus(time_ms=time_ms, latest_ms=time_ms)


def idle(time_ms, idle_ms=GRACE):
    return PartitionStatus(time_ms=time_ms, latest_ms=time_ms, idle_ms=idle_ms)


@pytest.mark.parametrize(
    ("notes", "expected"),
    [
        ([busy(500_000), busy(100_000)], 100_000 - GRACE),  # one lags
        ([busy(500_000), busy(None)], None),  # one has not been read yet
        ([busy(500_000), idle(100_000)], 500_000 - GRACE),  # one has fallen silent
        ([busy(500_000), idle(100_000, GRACE - 1)], 100_000 - GRACE),  # or only paused
        ([busy(500_000), idle(None)], 500_000 - GRACE),
        ([idle(None)], None),
        ([idle(NOW - GRACE)], NOW - GRACE),  # a live stream has fallen silent
        ([idle(100_000), idle(0, 10**6)], 100_000 + WINDOW),  # a replay has ended
    ],
)
def test_watermark(notes, expected):
    assert watermark(notes, WINDOW, GRACE, NOW) == expected
