"""Times, as milliseconds since 1970 UTC, from text, numbers and timestamps."""

from gmstream.pipeline.times.reader import TimeReader, parse_time

__all__ = ["TimeReader", "parse_time"]
