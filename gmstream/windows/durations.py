"""Durations and moments as people write them: `30s`, `1d12h`; `2024-05-06`, `-1h`."""

import re
from datetime import date, timedelta
from fractions import Fraction

from gmstream.errors import ConfigError, InputError
from gmstream.events import parse_time

_UNITS_MS = {"w": 604_800_000, "d": 86_400_000, "h": 3_600_000, "m": 60_000, "s": 1000, "ms": 1}
_TERM = re.compile(r"\s*([0-9]{1,15}(?:\.[0-9]{1,15})?)\s*(ms|[wdhms])")
_LONGEST_MS = 1000 * 366 * _UNITS_MS["d"]


def parse_duration(value: object, setting: str) -> int:
    """Return a duration in milliseconds. `setting` names it in the error."""
    if isinstance(value, timedelta):
        total = Fraction(value // timedelta(microseconds=1), 1000)
    elif isinstance(value, str) and value.strip() and not _TERM.sub("", value).strip():
        terms = (Fraction(number) * _UNITS_MS[unit] for number, unit in _TERM.findall(value))
        total = sum(terms, Fraction(0))
    else:
        raise ConfigError(
            f"{setting} is {value!r}, which is not a duration: write a number and one of the "
            "units ms, s, m, h, d and w, such as 30s or 1d"
        )
    if total.denominator != 1 or not 0 <= total <= _LONGEST_MS:
        raise ConfigError(
            f"{setting} is {value!r}: use a whole number of milliseconds, up to 1000 years"
        )
    return int(total)


def parse_when(value: object, now_ms: int) -> int:
    """ISO 8601, epoch, a date or datetime, `now`, or a time before now such as `-1h`."""
    if value == "now":
        return now_ms
    if isinstance(value, str) and value.startswith("-") and value[-1].isalpha():
        try:
            return now_ms - parse_duration(value[1:], "the time")
        except ConfigError as error:
            raise InputError(str(error)) from None
    if isinstance(value, date):
        value = value.isoformat()
    if not isinstance(value, str | int | float):
        raise InputError(f"{value!r} is not a time")
    return parse_time(value)


def format_duration(duration_ms: int) -> str:
    """Write a duration in the largest unit, up to days, that holds it whole."""
    unit = next(unit for unit in ("d", "h", "m", "s", "ms") if duration_ms % _UNITS_MS[unit] == 0)
    return f"{duration_ms // _UNITS_MS[unit]}{unit}"
