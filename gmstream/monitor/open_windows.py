"""Which keys to judge in the windows that are still open, and how often."""

import contextlib
import time
from collections.abc import Iterator, Mapping

from gmstream.windows import WindowSpec

MAX_NAMED = 50_000
"""For more keys than these, it is quicker to ask for all."""
_MAX_REST_S = 30


class OpenWindows:
    """Nothing here is saved. A window is first judged for all keys, and then for those that change.

    Only the oldest open windows are judged, up to the first that the slowest partition has
    reached. A later hopping window has only some of that one's events so far. And an alert in
    a window far ahead would hide those of the windows before it.
    """

    def __init__(self, spec: WindowSpec, rest_per_work: float) -> None:
        self._spec, self._rest_per_work = spec, rest_per_work
        self._changed: dict[int, set[str]] = {}
        """By start, for the windows that have been judged."""
        self._rests_until = 0.0

    def end_ms(self, closed_ms: int | None) -> int | None:
        """The time before which changes matter, given the end of the last closed window."""
        ends_ms = map(self._spec.end, self._changed)
        return None if closed_ms is None else max([closed_ms, *ends_ms])

    def note(self, changes: Mapping[int, set[str]]) -> None:
        for time_ms, keys in changes.items():
            for start_ms in self._changed.keys() & self._spec.windows(time_ms, time_ms + 1):
                self._changed[start_ms] |= keys
                if len(self._changed[start_ms]) > MAX_NAMED:
                    del self._changed[start_ms]

    def forget(self) -> None:
        """Judge all keys again."""
        self._changed.clear()

    @contextlib.contextmanager
    def due(self, open_ms: int, time_ms: int) -> Iterator[dict[int, set[str] | None]]:
        """The windows to judge in the block, each with its keys, or None for all."""
        if (began := time.monotonic()) < self._rests_until:
            yield {}
            return
        starts = list(self._spec.starts(open_ms, self._spec.first_with(time_ms) + 1))
        yield {ms: keys for ms in starts if (keys := self._changed.get(ms)) != set()}
        self._changed = {start_ms: set() for start_ms in starts}
        now = time.monotonic()
        self._rests_until = now + min((now - began) * self._rest_per_work, _MAX_REST_S)
