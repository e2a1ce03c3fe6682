"""The windows that suit a chart of a range, whether or not the held panes fit them."""

from collections.abc import Iterator
from itertools import count, takewhile

from gmstream.events.times import DAY_MS
from gmstream.query.merging import MAX_SKETCHES
from gmstream.settings.stream import Settings
from gmstream.windows import Length, WindowSpec, parse_positive

_ROUND = "100ms 1s 5s 15s 1m 5m 15m 1h 3h 6h 1d 1w 1mo 3mo 1y 10y 100y"
_ROUND_STEPS = {parse_positive(text, "step") for text in _ROUND.split()}


def steps(settings: Settings, range_ms: int, most: int) -> Iterator[WindowSpec]:
    """The best first: the stream's own windows, which alerts are about, then ever longer ones.

    Each gives the range about `most` windows, or fewer.
    """
    own = settings.window_spec
    windows = (range_ms + own.window.ms) // own.hop.ms
    merges = (windows + 3) * (own.window.ms // own.grid.length.ms)
    if range_ms <= most * own.hop.ms and merges <= MAX_SKETCHES:
        yield own
    min_ms = max(own.window.ms, range_ms // most)
    panes = {grid.length for grid in settings.grids}
    # No round step is made of panes such as 7m, so multiples of those stand in.
    odd = {it for pane in panes if DAY_MS % pane.ms for it in _multiples(pane)}
    for length in sorted(_ROUND_STEPS | panes | odd):
        if length.ms >= min_ms and _is_made_of(length, own.grid.length):
            yield WindowSpec(length, length, own.zone)


def _is_made_of(length: Length, pane: Length) -> bool:
    if pane.months:
        return length.months > 0 and length.months % pane.months == 0
    return (DAY_MS if length.months else length.ms) % pane.ms == 0


def _multiples(pane: Length) -> Iterator[Length]:
    """1, 2, 5, 10, 20 and so on times a pane, as far as round steps go."""
    factors = (digit * 10**power for power in count() for digit in (1, 2, 5))
    for factor in takewhile(lambda it: it * pane.ms <= max(_ROUND_STEPS).ms, factors):
        yield Length.of_months(factor * pane.months) if pane.months else Length(factor * pane.ms)
