"""What to tell a user whose time cannot be read."""

import re

from gmstream.events.times.layouts import MONTH_NAME, ZONE_NAME, is_pattern, with_year

_NO_YEAR = re.compile(
    r"(?i)(?:[a-z]{3},? )?"
    rf"(?:(?:{MONTH_NAME}) +\d\d?|\d\d? (?:{MONTH_NAME})|[01]\d[-/]?[0-3]\d)"
    r" +\d\d?:\d\d[\d:.,]*(?: [a-z]{2,5})?"
)
_NO_DATE = re.compile(r"\d\d?:\d\d[\d:.,]*")
_ZONE_NAME = re.compile(rf"(?i):\d\d[\d.,]*(?: ?[AP]M)? ?({ZONE_NAME})(?: \d{{4}})?$")


def advise(name: str, text: str, time_format: str | None, timezone: str | None) -> str | None:
    """The end of a sentence about a field's text, if it lacks a date or a year, or a known zone."""
    if _NO_YEAR.fullmatch(text):
        return f"which has no year. Give it one, as in {with_year(name)}"
    if _NO_DATE.fullmatch(text):
        return "which has no date. If another field has it, give both: --time DATE --time TIME"
    if not (zone := _ZONE_NAME.search(text)) or zone[1].upper() in ("UTC", "GMT"):
        return None
    if is_pattern(time_format) and "%z" not in str(time_format).lower():
        return f"which is not in the time_format {time_format!r}. A zone's name needs %Z"
    if timezone is None:
        return (
            f"whose zone name {zone[1]!r} may mean several zones. Set timezone (--timezone) to "
            "the one that is meant, such as America/Los_Angeles for PST and PDT"
        )
    return (
        f"which is no time in {timezone!r}: the zone does not use {zone[1]!r} at that time, or "
        "the time does not occur exactly once. Set timezone to the zone that is meant"
    )
