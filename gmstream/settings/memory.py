"""The limit on the memory that a stream's sketches may take."""

import os
import re
from pathlib import Path

from gmstream.errors import ConfigError

_SIZE = re.compile(r"([0-9]{1,15}(?:\.[0-9]+)?)\s*(?:([kmgt])(i?))?b", re.IGNORECASE)


def default_memory_limit(streams: int = 1) -> int:
    return _machine_memory_bytes() // 2 // streams


def parse_memory_limit(value: object) -> int:
    if value is None:
        return default_memory_limit()
    if isinstance(value, str) and (match := _SIZE.fullmatch(value.strip())):
        number, prefix, binary = match.groups("")
        power = " kmgt".index(prefix.lower() or " ")
        value = int(float(number) * (1024 if binary else 1000) ** power) or value
    if type(value) is not int or value <= 0:
        raise ConfigError(f"memory_limit is {value!r}: write a size such as 500MB or 4GiB")
    return value


def _machine_memory_bytes() -> int:
    """The memory of the machine, or of the container where that has less."""
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            return min(physical, int(Path(limit).read_text()))
        except (OSError, ValueError):  # no such file, or "max"
            continue
    return physical
