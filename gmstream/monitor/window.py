"""One window's sketches, key by key, merged over all partitions."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Self

from gmstream.query import Gatherer, Grouping
from gmstream.query.ranges import Span
from gmstream.query.selection import KeySet
from gmstream.sketch import Sketch


@dataclass(frozen=True)
class Window:
    start_ms: int
    end_ms: int
    sketches: dict[str, Sketch]
    truncated: bool
    """Some of it had expired."""
    empty: Sketch
    as_of: datetime

    @classmethod
    async def gather(cls, gatherer: Gatherer, start_ms: int, keys: KeySet = None) -> Self:
        settings = gatherer.settings
        end_ms = start_ms + settings.window_spec.window_ms
        as_of = datetime.now(UTC)
        partial, span = await gatherer.gather([keys], Span(start_ms, end_ms), Grouping.KEY)
        sketches = {str(key): sketch for key, sketch in partial.sketches.items()}
        return cls(
            start_ms, end_ms, sketches, span.truncated, Sketch(settings.k, settings.seed), as_of
        )

    def only(self, keys: set[str]) -> Self:
        return replace(self, sketches={key: self[key] for key in keys & self.sketches.keys()})

    def __getitem__(self, key: str) -> Sketch:
        return self.sketches.get(key, self.empty)
