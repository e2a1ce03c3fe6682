"""The keys and the range that a command's flags ask for."""

from collections.abc import Sequence
from typing import NamedTuple

from gmstream.events.dimensions import parse_view
from gmstream.query.ranges import parse_range
from gmstream.settings.stream import Settings
from gmstream.state.edits import Scope
from gmstream.windows import AFTER_ALL_MS, BEFORE_ALL_MS


class Request(NamedTuple):
    filter: Sequence[str] = ()
    start: str | None = None
    end: str | None = None

    def scope(self, settings: Settings) -> Scope:
        """Raises QueryError."""
        dimensions = settings.fields.dimensions
        view = parse_view(dimensions, self.filter, None)
        span = parse_range(self.start, self.end, settings.window_spec.zone)
        return Scope(
            filter={dimensions[at]: list(values) for at, values in (view.filter if view else ())},
            start_ms=BEFORE_ALL_MS if span.start_ms is None else span.start_ms,
            end_ms=AFTER_ALL_MS if span.end_ms is None else span.end_ms,
        )
