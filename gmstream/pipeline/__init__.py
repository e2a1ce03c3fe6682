"""Columns to events, for a worker and for every command. Start at `pipeline.py`."""

from gmstream.pipeline.fields import Fields
from gmstream.pipeline.pipeline import Pipeline
from gmstream.pipeline.times import parse_time

__all__ = ["Fields", "Pipeline", "parse_time"]
