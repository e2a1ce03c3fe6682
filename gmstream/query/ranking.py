"""Ranking keys, and giving those from `offset` up to a `limit`."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gmstream.errors import QueryError
from gmstream.events.measures import Measure
from gmstream.query.answers import KeyAnswer, Ranking, members
from gmstream.query.gatherer import Gatherer
from gmstream.query.groups import Groups
from gmstream.query.pages import Ranker
from gmstream.query.queries import MAX_KEYS
from gmstream.query.ranges import Span
from gmstream.query.selection import KeySet, Partial
from gmstream.sketch import Estimate, Sketch
from gmstream.sketch.array import Estimates


@dataclass(frozen=True)
class RankedKeys:
    """The highest first, and equals in the order of their keys."""

    gatherer: Gatherer
    keys: KeySet
    asked: Span
    limit: int
    offset: int

    def __post_init__(self) -> None:
        if not 1 <= self.limit <= MAX_KEYS:
            raise QueryError(f"limit is {self.limit}: it must be from 1 to {MAX_KEYS:,}")
        if self.offset < 0:
            raise QueryError(f"offset is {self.offset}: it cannot be negative")

    async def by_total(self, confidence: float) -> Ranking:
        gatherer = self.gatherer
        return await self._rank(lambda it: gatherer.totals(it, confidence), gatherer.measure)

    async def by_similarity(self, key: str, sketch: Sketch, confidence: float) -> Ranking:
        """The keys other than `key`, whose sketch is given."""
        estimator = self.gatherer.estimator
        compare = functools.partial(sketch.similarity, confidence=confidence, estimator=estimator)
        compare(sketch)  # A refusal must not depend on there being other keys.

        def similarities(groups: Groups) -> Estimates:
            others = groups.sketches(self.gatherer.measure.name)
            return Estimates.of([compare(it) for it in others])

        return await self._rank(similarities, but=key)

    async def _rank(
        self,
        score: Callable[[Groups], Estimates],
        measure: Measure | None = None,
        but: str | None = None,
    ) -> Ranking:
        spans: list[Span] = []

        def rows_of(groups: Groups, partial: Partial) -> pa.Table:
            if but is not None:
                groups = groups[np.asarray(pc.not_equal(groups.row_keys, but))]
            spans.append(self.gatherer.covered(self.asked, partial))
            places = np.full(len(groups), len(spans) - 1)
            return pa.table({"key": groups.row_keys, "span": places, **score(groups)._asdict()})

        ranker = Ranker(rows_of, "value", min(self.offset + self.limit, 2**62), ["key"])
        selection = self.gatherer.selection([self.keys], self.asked, by_key=True)
        best = await ranker.rank(self.gatherer, selection, measure)
        rows = zip(*best[min(self.offset, len(best)) :].to_pydict().values(), strict=True)
        answers = [KeyAnswer(**members(Estimate(*it), spans[n]), key=key) for key, n, *it in rows]
        return Ranking(answers, ranker.total)
