"""Event time: panes, windows, stream time and retention. No I/O and no clock of its own."""

from gmstream.windows.clock import StreamClock
from gmstream.windows.coverage import Coverage
from gmstream.windows.durations import (
    Length,
    format_duration,
    format_time,
    parse_length,
    parse_positive,
    parse_when,
    to_datetime,
)
from gmstream.windows.grid import AFTER_ALL_MS, BEFORE_ALL_MS, Grid, Pane
from gmstream.windows.panes import Panes
from gmstream.windows.retention import Retention, TierSpec
from gmstream.windows.spec import WindowSpec

__all__ = [
    "AFTER_ALL_MS",
    "BEFORE_ALL_MS",
    "Coverage",
    "Grid",
    "Length",
    "Pane",
    "Panes",
    "Retention",
    "StreamClock",
    "TierSpec",
    "WindowSpec",
    "format_duration",
    "format_time",
    "parse_length",
    "parse_positive",
    "parse_when",
    "to_datetime",
]
