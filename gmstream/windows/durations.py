"""Durations and moments as people write them: `30s`, `1d12h`, `3mo`; `2024-05-06`, `-1h`."""

import re
from datetime import UTC, date, datetime, timedelta, tzinfo
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from gmstream.errors import ConfigError, InputError
from gmstream.events.times import DAY_MS, EARLIEST_MS, LATEST_MS
from gmstream.pipeline.times.reader import parse_time

HOUR_MS = 3_600_000
_UNITS_MS = {"w": 7 * DAY_MS, "d": DAY_MS, "h": HOUR_MS, "m": 60_000, "s": 1000, "ms": 1}
_TERM = re.compile(r"\s*([0-9]{1,15}(?:\.[0-9]{1,15})?)\s*(ms|[wdhms])")
_MONTHS = re.compile(r"\s*([0-9]{1,15})\s*(mo|y)\s*")
_LONGEST_MS = 1000 * 366 * DAY_MS
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class Length(NamedTuple):
    """A fixed length, or a number of months. For months, `ms` is the most that they can last."""

    ms: int
    months: int = 0

    @classmethod
    def of_months(cls, months: int) -> "Length":
        return cls((months // 12 * 366 + months % 12 * 31) * DAY_MS, months)

    def divides(self, longer: "Length") -> bool:
        if self.months:
            return longer.months > 0 and longer.months % self.months == 0
        return (DAY_MS if longer.months else longer.ms) % self.ms == 0

    def __str__(self) -> str:
        if not self.months:
            return format_duration(self.ms)
        return f"{self.months}mo" if self.months % 12 else f"{self.months // 12}y"


def parse_length(value: object, setting: str) -> Length:
    """`setting` names the value in the error."""
    months = 0
    if isinstance(value, timedelta):
        total = Fraction(value // timedelta(microseconds=1), 1000)
    elif isinstance(value, str) and (found := _MONTHS.fullmatch(value)):
        months = int(found[1]) * (12 if found[2] == "y" else 1)
        total = Fraction(Length.of_months(months).ms)
    elif isinstance(value, str) and value.strip() and not _TERM.sub("", value).strip():
        terms = (Fraction(number) * _UNITS_MS[unit] for number, unit in _TERM.findall(value))
        total = sum(terms, Fraction(0))
    else:
        raise ConfigError(
            f"{setting} is {value!r}, which is not a duration: write a number and one of the "
            "units ms, s, m, h, d and w, such as 30s or 1d, or whole months or years, such as "
            "3mo or 1y"
        )
    if total.denominator != 1 or not 0 <= total <= _LONGEST_MS:
        raise ConfigError(
            f"{setting} is {value!r}: use a whole number of milliseconds, up to 1000 years"
        )
    return Length(int(total), months)


def parse_positive(value: object, setting: str) -> Length:
    length = parse_length(value, setting)
    if length.ms == 0:
        raise ConfigError(f"{setting} is {value!r}: it must be longer than zero")
    return length


def parse_when(value: object, now_ms: int, zone: tzinfo = UTC) -> int:
    """ISO 8601, epoch, a date or datetime, `now`, or a time before now such as `-1h`.

    One that states no offset is read in `zone`.
    """
    if value == "now":
        return now_ms
    if isinstance(value, str) and value.startswith("-") and value[-1].isalpha():
        try:
            ago = parse_length(value[1:], "the time")
        except ConfigError as error:
            raise InputError(str(error)) from None
        return add_months(now_ms, -ago.months) if ago.months else now_ms - ago.ms
    if isinstance(value, date):
        value = value.isoformat()
    if not isinstance(value, str | int | float):
        raise InputError(f"{value!r} is not a time")
    return parse_time(value, zone)


def add_months(time_ms: int, months: int) -> int:
    """The same day and time in another month, or that month's end if it has no such day."""
    month = np.datetime64(time_ms, "ms").astype("datetime64[M]")
    bounds = (month + np.array([0, months, months + 1])).astype("datetime64[ms]")
    own_ms, start_ms, end_ms = bounds.astype(np.int64).tolist()
    return int(min(start_ms + time_ms - own_ms, end_ms))


def format_duration(duration_ms: int) -> str:
    """Write a duration in the largest unit, up to days, that holds it whole."""
    unit = next(unit for unit in ("d", "h", "m", "s", "ms") if duration_ms % _UNITS_MS[unit] == 0)
    return f"{duration_ms // _UNITS_MS[unit]}{unit}"


def to_datetime(time_ms: int) -> datetime:
    """A window can reach past the calendar's ends; such a time is shown as the nearer end."""
    return _EPOCH + timedelta(milliseconds=min(max(time_ms, EARLIEST_MS), LATEST_MS))


def format_time(time_ms: int, zone: tzinfo = UTC) -> str:
    """ISO 8601, with milliseconds only where there are any."""
    moment = to_datetime(time_ms)
    if zone is not UTC and EARLIEST_MS + DAY_MS < time_ms < LATEST_MS - DAY_MS:
        return moment.astimezone(zone).isoformat(timespec="milliseconds").replace(".000", "")
    return moment.isoformat(timespec="milliseconds").replace(".000", "").replace("+00:00", "Z")
