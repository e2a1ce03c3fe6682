"""Closing windows as stream time passes them: results, alerts, and estimates for metrics."""

from gmstream.monitor.cursor import Cursor
from gmstream.monitor.estimates import KeyEstimates
from gmstream.monitor.monitor import Changes, Monitor
from gmstream.monitor.results import WindowResult

__all__ = ["Changes", "Cursor", "KeyEstimates", "Monitor", "WindowResult"]
