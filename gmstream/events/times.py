"""The wall clock, zones, and local times to UTC."""

import datetime as dt
import re
import time
from collections.abc import Callable
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from gmstream.errors import ConfigError

DAY_MS = 86_400_000
_EPOCH = dt.datetime(1970, 1, 1)
_MILLISECOND = dt.timedelta(milliseconds=1)
EARLIEST_MS = (dt.datetime.min - _EPOCH) // _MILLISECOND
LATEST_MS = (dt.datetime.max - _EPOCH) // _MILLISECOND
EARLIEST_DAY, LATEST_DAY = EARLIEST_MS // DAY_MS, LATEST_MS // DAY_MS  # the years 1 to 9999


def find_zone(name: str | None, setting: str = "timezone") -> dt.tzinfo:
    """Raises ConfigError, which names the setting, for an unknown zone."""
    if name is None or name == "UTC":
        return dt.UTC
    if offset := re.fullmatch(r"([+-])([01]\d|2[0-3]):?([0-5]\d)?", name):
        span = dt.timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return dt.timezone(-span if offset[1] == "-" else span, name) if span else dt.UTC
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ConfigError(
            f"{setting} {name!r} is not known. Use a name such as 'America/New_York', "
            "or an offset such as '+05:30'."
        ) from None


def to_utc(local_ms: NDArray[np.int64], zone: dt.tzinfo) -> NDArray[np.int64]:
    """A time that a change of the clocks repeats or skips takes the offset before the change."""
    if zone is dt.UTC:
        return local_ms
    return local_ms - _offsets(local_ms, zone.utcoffset).astype(np.int64)


def named_offsets(
    local_ms: NDArray[np.int64], zone: dt.tzinfo, name: str
) -> NDArray[np.timedelta64]:
    """The offset that a name such as PDT stands for at each time. NaT unless there is just one."""

    def offset_at(clock: dt.datetime) -> dt.timedelta | None:
        folds = clock, clock.replace(fold=1)  # the two passes through a repeated hour
        found = {zone.utcoffset(at) for at in folds if (zone.tzname(at) or "").upper() == name}
        return found.pop() if len(found) == 1 else None

    return _offsets(local_ms, offset_at)


def _offsets(
    local_ms: NDArray[np.int64], offset_at: Callable[[dt.datetime], dt.timedelta | None]
) -> NDArray[np.timedelta64]:
    def at(times_ms: NDArray[np.int64]) -> NDArray[np.int64]:
        clocks = times_ms.clip(EARLIEST_MS, LATEST_MS).astype("datetime64[ms]").tolist()
        return np.array(list(map(offset_at, clocks)), "timedelta64[ms]").view(np.int64)

    days, day_of = np.unique(local_ms // DAY_MS * DAY_MS, return_inverse=True)
    at_start = at(days)
    offsets = at_start[day_of]
    # Only the days on which the clocks change need a closer look.
    changing = (at_start != at(days + DAY_MS))[day_of]
    seconds, second_of = np.unique(local_ms[changing] // 1000 * 1000, return_inverse=True)
    offsets[changing] = at(seconds)[second_of]
    return offsets.view("timedelta64[ms]")


simulated_ms: list[int] = []
"""While a stream's test context is open, the last of these is the time."""


def wall_clock_ms() -> int:
    return simulated_ms[-1] if simulated_ms else time.time_ns() // 1_000_000
