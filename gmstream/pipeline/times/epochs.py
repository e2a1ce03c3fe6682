"""Numbers that count from 1970."""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gmstream.events.times import DAY_MS, EARLIEST_MS, LATEST_MS, wall_clock_ms
from gmstream.pipeline.columns import ErrorCode, ReadResult
from gmstream.pipeline.times.layouts import UNITS

# The size at which the next unit is assumed. 10^11 is the year 5138 in seconds, and 1973 in ms.
_UNIT_ENDS = np.array([10**11, 10**14, 10**17])
_PER_SECOND = np.array([1, 10**3, 10**6, 10**9])
# Outside the years 1 to 9999 as seconds or as milliseconds, yet far from overflow.
_FAR = 10**15


# A unit is inferred only for times from 1991 on. .NET's ticks would be nanoseconds of 1990.
_FIRST_INFERRED_MS, _YEAR_MS = 662_688_000_000, 366 * DAY_MS


def infer_epochs(numbers: NDArray[Any]) -> ReadResult:
    """Each number in the unit that puts it between 1991 and a year from now, or AMBIGUOUS."""
    result = read_epochs(numbers, None)
    times, latest_ms = result.values, wall_clock_ms() + _YEAR_MS
    if times.min() < _FIRST_INFERRED_MS or times.max() > latest_ms:
        is_outside = (times < _FIRST_INFERRED_MS) | (times > latest_ms)
        result.errors[is_outside & (result.errors == 0)] = ErrorCode.AMBIGUOUS
    return result


def read_kafka_timestamps(array: pa.Array) -> ReadResult:
    """Milliseconds, unless a producer has set them in another unit that can be inferred."""
    stamps = array.to_numpy()
    times, errors = infer_epochs(stamps)
    times = np.where(errors, stamps, times)
    return ReadResult(times, ((times < EARLIEST_MS) | (times > LATEST_MS)).view(np.uint8))


def read_epochs(numbers: NDArray[Any], unit: str | None) -> ReadResult:
    """Milliseconds, rounded down. Without a unit, each number's size tells its own."""
    errors = np.zeros(len(numbers), np.uint8)
    if unit == "d":
        # To the nearest, as a fraction of a day seldom has digits enough to hit its millisecond.
        times = numbers.astype(np.float64).clip(-_FAR / DAY_MS, _FAR / DAY_MS) * DAY_MS
        return ReadResult(np.rint(times).astype(np.int64), errors)
    if numbers.dtype == np.int64 and _are_milliseconds(numbers, unit):
        return ReadResult(numbers.copy(), errors)
    fits = (numbers > -(2**63)) & (numbers < 2**63)
    if not fits.all():
        errors[~fits] = ErrorCode.BAD
        numbers = np.where(fits, numbers, 0)
    fractional = numbers.dtype.kind == "f"
    whole = (np.floor(numbers) if fractional else numbers).astype(np.int64, copy=False)
    per_second = _guess_rates(whole, errors) if unit is None else _PER_SECOND[UNITS.index(unit)]
    times = whole // np.maximum(per_second // 1000, 1)
    if (in_seconds := per_second == 1).any():
        times = np.where(in_seconds, times.clip(-_FAR, _FAR) * 1000, times)
        if fractional:
            # By way of microseconds, as the float nearest to 1372896000.123 lies just below it.
            extra = np.rint((numbers - whole) * 1e6).astype(np.int64) // 1000
            times += np.where(in_seconds, extra, 0)
    return ReadResult(times, errors)


def _are_milliseconds(numbers: NDArray[np.int64], unit: str | None) -> bool:
    """The usual case, which needs no arithmetic. Larger numbers may spell a date."""
    return unit in (None, "ms") and bool(numbers.min() >= 10**11 and numbers.max() < 10**13)


def _guess_rates(whole: NDArray[np.int64], errors: NDArray[np.uint8]) -> Any:
    """Each number's ticks per second, or one rate for all. Marks those that may be dates."""
    sizes = np.abs(whole)
    least, most = sizes.min(initial=2**63 - 1), sizes.max(initial=0)
    # 20130704 and 20130704120000 are more likely dates than moments of 1970 and 2607.
    for scale in (1, 10**6):
        if most >= 1900_00_00 * scale and least < 2100_00_00 * scale:
            year, month_day = np.divmod(whole // scale, 10_000)
            month, day = np.divmod(month_day, 100)
            date = (year >= 1900) & (year < 2100) & (month >= 1) & (month <= 12)
            errors[date & (day >= 1) & (day <= 31)] = ErrorCode.AMBIGUOUS
    first, last = np.searchsorted(_UNIT_ENDS, [least, most], side="right")
    return _PER_SECOND[first if first == last else np.searchsorted(_UNIT_ENDS, sizes, side="right")]
