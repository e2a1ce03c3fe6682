"""A stream's settings. `attach()`, the flags and the TOML file share this one vocabulary."""

from gmstream.settings.monitoring import Rule
from gmstream.settings.names import check_known, check_name
from gmstream.settings.start import Start
from gmstream.settings.stream import Settings, share_memory

__all__ = ["Rule", "Settings", "Start", "check_known", "check_name", "share_memory"]
