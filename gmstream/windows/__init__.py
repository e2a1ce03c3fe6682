"""Event time: panes, windows, stream time and retention. No I/O and no clock of its own."""

from gmstream.windows.clock import StreamClock
from gmstream.windows.durations import format_duration, parse_duration, parse_when
from gmstream.windows.panes import Panes
from gmstream.windows.retention import Retention
from gmstream.windows.spec import WindowSpec, format_time, to_datetime

__all__ = [
    "Panes",
    "Retention",
    "StreamClock",
    "WindowSpec",
    "format_duration",
    "format_time",
    "parse_duration",
    "parse_when",
    "to_datetime",
]
