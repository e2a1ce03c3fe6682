"""Numbers that are read as epochs by their size, but may be something else.

2024050610 is a second of 2034, and also spells an hour of 6 May 2024. 19849 is a second of
1 January 1970, and also counts the days to 6 May 2024. A worker cannot look ahead to tell which is
meant, so it counts such events and warns. A file is seen whole, and may be refused.
"""

import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gmstream.events.batch import BatchWarning
from gmstream.events.times.epochs import unit_by_size

DATE_DIGITS, SMALL_EPOCH = "date digits", "small epoch"

# 1990 to March 2030. Digits that begin with the year, and counts of days, all fall outside.
_USUAL_MS = 631_152_000_000, 1_900_000_000_000
# A smaller number is likely seconds since a recording began. A larger one is March 1973 or later.
_SMALL_MS = 1000 * 1000, 10**8 * 1000
# When taken for seconds: epoch days from 1997 on, and a spreadsheet's days up to 2119.
_DAYS_MS = 10_000 * 1000, 80_000 * 1000
_SAMPLED_TIMES = 32

_NUMBER = re.compile(r"(?:b?')?\s*([+-]?\d+(?:\.\d*)?([eE]\+?\d\d?)?)\s*'?", re.ASCII)
_PARTS = {
    "%Y": r"(19|20)\d\d",
    "%y": r"\d\d",
    "%m": "(0[1-9]|1[0-2])",
    "%d": r"(0[1-9]|[12]\d|3[01])",
    "%H": r"([01]\d|2[0-3])",
    "%M": r"[0-5]\d",
    "%S": r"[0-5]\d",
    "%f": r"\d+",
}


class _Number(NamedTuple):
    shown: str
    digits: str
    time_ms: int

    def __str__(self) -> str:
        moment = np.datetime64(self.time_ms // 1000, "s")
        return f"{self.shown}, which as an epoch number is {moment}Z."


def find_doubts(
    subject: str,
    times_ms: NDArray[np.int64],
    valid: NDArray[np.bool_],
    show: Callable[[NDArray[np.intp]], Sequence[str]],
) -> list[BatchWarning]:
    """`show` gives some of the values as they were written. It is called only for unusual times."""
    if _USUAL_MS[0] <= times_ms.min() and times_ms.max() < _USUAL_MS[1]:
        return []
    sizes = np.abs(times_ms)
    unusual = valid & ~_within(times_ms, _USUAL_MS) & (sizes >= _SMALL_MS[0])
    if not len(rows := np.flatnonzero(unusual)):
        return []
    sample = rows[np.linspace(0, len(rows) - 1, min(len(rows), _SAMPLED_TIMES)).astype(np.intp)]
    numbers = [
        _Number(shown, _digits(found), int(times_ms[row]))
        for row, shown in zip(sample, show(sample), strict=True)
        if (found := _NUMBER.fullmatch(shown))
    ]

    # Some true epochs spell a date by chance, so most must do so, and in the same way.
    spelled = {
        time_format: [each for each in numbers if pattern.fullmatch(each.digits)]
        for time_format, pattern in _date_patterns().items()
    }
    time_format, dates = max(spelled.items(), key=lambda item: len(item[1]))
    if 2 * len(dates) > len(numbers):
        text = (
            f"{subject} {dates[0]} If its digits spell a date, set time_format (--time-format) to "
            f"'{time_format}'. If it is an epoch, set time_unit (--time-unit) to "
            f"{unit_by_size(int(dates[0].digits))}."
        )
        return [BatchWarning(DATE_DIGITS, text, len(rows) * len(dates) // len(sample))]
    if small := [each for each in numbers if abs(each.time_ms) < _SMALL_MS[1]]:
        text = (
            f"{subject} {small[0]} If it counts days since 1970, set time_unit (--time-unit) to d; "
            "for a spreadsheet's days, also make the time 'expr:FIELD - 25569'. If it spells a "
            "date, set time_format. If it does count seconds, set time_unit to s."
        )
        return [BatchWarning(SMALL_EPOCH, text, int(_within(times_ms[rows], _DAYS_MS).sum()))]
    return []


def is_conclusive(warning: BatchWarning, events: int) -> bool:
    """Whether so many of a whole file's events are in doubt that it must not be counted."""
    if warning.cause == DATE_DIGITS:
        return 2 * warning.events > events
    # Seconds since the start of a recording pass through the same numbers as days.
    return warning.cause == SMALL_EPOCH and warning.events == events > 0


def _digits(number: re.Match[str]) -> str:
    if not number[2]:
        return number[1].partition(".")[0]
    # A spreadsheet saves 202405061005 as 2.02405E+11, which has lost its day.
    return re.sub(r"^(\d{6})00", r"\g<1>01", str(int(Decimal(number[1]))))


def _within(times_ms: NDArray[np.int64], bounds: tuple[int, int]) -> NDArray[np.bool_]:
    return (times_ms >= bounds[0]) & (times_ms < bounds[1])


@cache
def _date_patterns() -> dict[str, re.Pattern[str]]:
    """Each time_format of digits alone, likeliest first. A number has lost any leading zero."""
    dates = "%Y%m%d", "%d%m%Y", "%m%d%Y", "%y%m%d"
    clocks = "", "%H", "%H%M", "%H%M%S", "%H%M%S%f"
    patterns = {}
    for time_format in ("%Y%m", *(date + clock for date in dates for clock in clocks)):
        first, *others = (_PARTS[part] for part in re.findall("%.", time_format))
        patterns[time_format] = re.compile(first.replace("(0[", "(0?[") + "".join(others))
    return patterns
