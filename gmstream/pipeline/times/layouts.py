"""The ways to write a date and time, as RE2 patterns whose groups name the parts."""

import re

from gmstream.errors import ConfigError

UNITS = ("s", "ms", "us", "ns", "d")
DAY_FIRST = "day-first"
MONTH_FIRST = "month-first"

GIVE_A_YEAR = "To give times a year, compute them: \"expr:concat('2024 ', FIELD)\""
MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
MONTH_NAME = "|".join(f"{name[:3]}(?:{name[3:]})?" for name in MONTHS)

_YEAR = r"(?P<year>\d{4})"
_MONTH = r"(?P<month>\d\d?)"
_DAY = r"(?P<day>\d\d?)"
_NAMED_MONTH = f"(?P<month_name>{MONTH_NAME})"
_WEEKDAY = "(?:[a-z]{3},? )?"
ZONE_NAME = "[a-z]{3,5}"
# Go and mail put the name after the offset, as in "-0700 PDT". Then the offset alone counts.
_OFFSET = rf"[+-]\d\d(?::?\d\d)?(?: \(?{ZONE_NAME}\)?)?"
_ZONE = rf"(?:(?P<zone>Z|UTC|GMT|{_OFFSET})|(?P<zone_name>{ZONE_NAME}))"
_FRACTION = r"(?:[.,](?P<fraction>\d+))?"
_CLOCK = (
    rf"(?P<hour>\d\d?)(?::(?P<minute>\d\d)(?::(?P<second>\d\d){_FRACTION})?)?"
    rf"(?:[ \x{{202f}}]?(?P<half>[AP]M))?(?: ?{_ZONE})?"
)
_COMPACT_CLOCK = rf"(?P<hour>\d\d)(?P<minute>\d\d)(?:(?P<second>\d\d){_FRACTION})?{_ZONE}?"
_DIRECTIVES = {
    "Y": _YEAR,
    "y": r"(?P<year>\d\d)",
    "m": _MONTH,
    "b": _NAMED_MONTH,
    "B": _NAMED_MONTH,
    "d": _DAY,
    "e": f" ?{_DAY}",
    "H": r"(?P<hour>\d\d?)",
    "I": r"(?P<hour>\d\d?)",
    "p": "(?P<half>[AP]M)",
    "M": r"(?P<minute>\d\d?)",
    "S": r"(?P<second>\d\d?)",
    "f": r"(?P<fraction>\d+)",
    "z": _ZONE,
    "Z": _ZONE,
    "a": "[a-z]{3}",
    "A": "[a-z]{6,9}",
    "%": "%",
}


def _whole(pattern: str) -> str:
    return f"(?i)^{pattern}$"


def _year_last(first: str, second: str) -> str:
    return _whole(rf"{first}[-/.]{second}[-/.](?P<year>\d{{4}}|\d\d)(?:(?:T|,? +){_CLOCK})?")


ORDERED = {DAY_FIRST: _year_last(_DAY, _MONTH), MONTH_FIRST: _year_last(_MONTH, _DAY)}

_UNAMBIGUOUS = (
    # ISO 8601, extended and basic.
    _whole(rf"{_YEAR}[-/]{_MONTH}[-/]{_DAY}(?:[T ]{_CLOCK})?"),
    _whole(rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)T{_COMPACT_CLOCK}"),
    # Web logs, and with spaces the dates of HTTP and mail.
    _whole(rf"\[?(?:[a-z]{{3}}, )?{_DAY}[-/ ]{_NAMED_MONTH}[-/ ]{_YEAR}(?:[: ]{_CLOCK})?\]?"),
    # C's ctime and the date command. Syslog's time with a year put after it, or before it.
    _whole(rf"\[?{_WEEKDAY}{_NAMED_MONTH} +{_DAY} {_CLOCK} {_YEAR}\]?"),
    _whole(rf"{_YEAR}[-/ ]{_WEEKDAY}{_NAMED_MONTH}[-/ ] ?{_DAY}(?: {_CLOCK})?"),
    _whole(rf"{_WEEKDAY}{_NAMED_MONTH} +{_DAY},? {_YEAR}(?:,? {_CLOCK})?"),
)


def is_pattern(time_format: str | None) -> bool:
    """Whether the setting is a strptime pattern, which then is the only layout allowed."""
    return time_format is not None and time_format not in ORDERED


def digits_in(time_format: str | None) -> int | None:
    """The length of a pattern that is all digits, and may begin with a zero."""
    if time_format and re.fullmatch("%[dmy](%[dmyYHMS])+", time_format):
        return len(time_format) + 2 * ("%Y" in time_format)
    return None


def layouts_for(time_format: str | None) -> tuple[str, ...]:
    """The layouts to try under a `time_format` setting. Raises ConfigError for a bad one."""
    if time_format is None:
        return _UNAMBIGUOUS
    if time_format in ORDERED:
        return (ORDERED[time_format], *_UNAMBIGUOUS)
    return (_translate(time_format),)


def _translate(time_format: str) -> str:
    """A strptime pattern as a layout.

    Python's strptime takes one value at a time, and Arrow's has no %f, differs between platforms
    and reads 30 February as a day in March.
    """
    pattern = ""
    for token in re.findall(r"%.?|\s+|.", time_format):
        if not token.startswith("%"):
            pattern += r"\s+" if token.isspace() else rf"\x{{{ord(token):x}}}"
        elif token[1:] in _DIRECTIVES:
            pattern += _DIRECTIVES[token[1:]]
        else:
            known = " ".join(f"%{letter}" for letter in _DIRECTIVES)
            raise ConfigError(f"time_format {time_format!r} holds {token!r}. Use only {known}.")
    parts = re.findall(r"\?P<(\w+)>", pattern.replace("month_name", "month"))
    if "year" not in parts or len(set(parts)) < len(parts):
        raise ConfigError(
            f"time_format is {time_format!r}. Use {DAY_FIRST!r}, {MONTH_FIRST!r}, or a pattern "
            "such as '%d.%m.%Y %H:%M' that has the year, and no part twice."
            + f" {GIVE_A_YEAR}."
            * ("year" not in parts)
        )
    if "%I" in time_format and "half" not in parts:
        raise ConfigError(f"time_format {time_format!r} has %I without %p. Add %p, or use %H.")
    # pandas writes whole numbers as 2013070412.0 in a column that has a missing one.
    return _whole(pattern + r"(?:\.0+)?" * bool(re.fullmatch("(%[dmyYHMS])+", time_format)))
