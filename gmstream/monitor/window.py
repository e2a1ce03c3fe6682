"""One window's sketches, key by key, merged over all partitions."""

from collections import defaultdict
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Self

import pyarrow as pa

from gmstream.events.dimensions import View
from gmstream.query import Gatherer, Grouping
from gmstream.query.ranges import Span
from gmstream.query.selection import KeySet
from gmstream.sketch import Sketch, bulk


@dataclass(frozen=True)
class Window:
    start_ms: int
    end_ms: int
    sketches: dict[str, Sketch]
    truncated: bool
    """Some of it had expired, or lies before the stream's `from`."""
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

    def in_view(self, view: View | None) -> Self:
        """The window with the keys that it has in a view."""
        if view is None:
            return self
        groups = defaultdict(list)
        keys = view.apply(pa.array(self.sketches.keys(), pa.large_binary())).to_pylist()
        for key, sketch in zip(keys, self.sketches.values(), strict=True):
            if key is not None:
                groups[key.decode()].append(sketch)
        k, seed = self.empty.k, self.empty.seed
        return replace(self, sketches={key: bulk.union(g, k, seed) for key, g in groups.items()})

    def __getitem__(self, key: str) -> Sketch:
        return self.sketches.get(key, self.empty)
