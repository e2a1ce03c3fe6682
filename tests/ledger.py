"""The events that an audit has read back from a topic, as an array of rows for each key."""

import math
from collections import defaultdict

import numpy as np

_WHOLE = ("partition", "offset", "sent_ms", "time", "id")
ROW = np.dtype([*((name, "i8") for name in _WHOLE), ("weight", "f8"), ("at_risk", "?")], align=True)
"""An event is at risk if it was trimmed before it was seen committed."""


class Ledger:
    """One thread adds while others select. The key None has the unreadable messages."""

    def __init__(self):
        self._room = defaultdict(lambda: np.zeros(0, ROW))
        self._rows = {None: np.zeros(0, ROW)}
        self.offsets_at_risk = 0

    def __getitem__(self, key):
        return self._rows[key]

    @property
    def keys(self):
        """In the order of their first events."""
        return list(self._rows)[1:]

    def add(self, key, rows):
        """The room doubles, so that adding does not copy all that came before."""
        used = len(self._rows.get(key, ()))
        if (needed := used + len(rows)) > len(self._room[key]):
            self._room[key] = np.resize(self._room[key], 2 * needed)
        self._room[key][used:needed] = rows
        self._rows[key] = self._room[key][:needed]

    def put_at_risk(self, partition, offsets):
        """These offsets, a range, must have been added."""
        self.offsets_at_risk += len(offsets)
        for rows in self._rows.values():
            is_within = (offsets.start <= rows["offset"]) & (rows["offset"] < offsets.stop)
            rows["at_risk"] |= is_within & (rows["partition"] == partition)

    def between(self, key, start_ms, end_ms=None):
        rows = self._rows[key]
        return rows.compress((start_ms <= rows["time"]) & (rows["time"] < (end_ms or math.inf)))

    def owed(self, key, start_ms, committed, end_ms=None, *, sure=False):
        rows = self.between(key, start_ms, end_ms)
        return rows.compress(is_owed(rows, committed, sure=sure))


def is_owed(rows, committed, *, sure=False):
    """Which are before the `committed` offsets. With `sure`, none that is at risk."""
    partitions = rows["partition"]
    ends = np.array([committed.get(number, 0) for number in range(partitions.max(initial=0) + 1)])
    return (rows["offset"] < ends[partitions]) & ~(rows["at_risk"] & sure)
