"""The queries of one stream."""

from collections.abc import Iterable, Sequence

import pyarrow as pa

from gmstream.errors import QueryError
from gmstream.events.dimensions import By, Filter, Key, key_text
from gmstream.query.admission import admitted, in_thread, while_wanted
from gmstream.query.alerts import ALL, AlertSource, no_alerts, page_of
from gmstream.query.answers import (
    Answer,
    CohortAnswer,
    DistinctAnswer,
    DriftAnswer,
    Ranking,
    Status,
    TopAnswer,
    answer,
)
from gmstream.query.cohorts import gather_cohorts
from gmstream.query.distinct import gather_distinct
from gmstream.query.gatherer import Gatherer
from gmstream.query.health import gather_rejections, gather_status
from gmstream.query.ranges import Span, When
from gmstream.query.ranking import RankedKeys
from gmstream.query.selection import KeySet, SketchSource
from gmstream.query.series import Series, SeriesRequest, Windows
from gmstream.query.status import Alert, Rejected
from gmstream.query.table import TableQuery
from gmstream.query.top import gather_top, top_measure
from gmstream.settings.stream import Settings
from gmstream.sketch import Sketch
from gmstream.sketch.incomplete import gaps_of
from gmstream.sketch.sketch import mark

_MAX_COMPARED = 50


class Stream:
    """The queries of a stream, over all of its partitions. `attach()` returns one.

    An answer holds every committed event, or the query raises `UnavailableError`. A query that
    cannot be answered as it was asked raises `QueryError`. A heavy query waits for its turn. These
    keywords mean the same in every query that takes them, here and in `Client`.

    Keyword Args:
        keys: Given by position: the keys whose union to take. With none, all keys.
        start: Where the range begins: ISO 8601, an epoch, a `date` or `datetime`, or a time before
            now such as `-1h`. One with no offset is read in the stream's `window_timezone`. By
            default, the oldest that is retained.
        end: Where the range ends, exclusive, in the same forms. By default, after the newest event.
        confidence: The level of the interval from `low` to `high`, between 0 and 1.
        filter: Keeps only the keys with some values of their fields, as in `{"country": ["FR",
            "DE"]}`. Several values of one field mean any of them.
        by: One or more of the key's fields. The others are merged away, so with `by="edge"` a key
            is a value of `edge`.
        measure: The name of one of the stream's measures. By default, its first. A formula that
            divides by 0 is NaN.
        every: A length such as `1d` or `1mo`, for other windows than the stream's own. The panes
            that are held must fit in them.
        timezone: The zone whose clock windows follow. `start` and `end` are read in it too.
        prefix: In a ranking, only the keys that begin with this.
        search: In a ranking or a table, only the keys that have this text, in any case.
        limit: How many keys of a ranking to give, up to 1,000.
        offset: How many of its best keys to skip.
    """

    def __init__(
        self,
        settings: Settings,
        source: SketchSource,
        alerts: AlertSource = no_alerts,
        dead_letter_topic: str | None = None,
    ) -> None:
        self._settings, self._alerts, self._dead_letter_topic = settings, alerts, dead_letter_topic
        self._gatherer = Gatherer(settings, source)

    def __repr__(self) -> str:
        return f"<Stream {self.name!r}>"

    @property
    def name(self) -> str:
        """The stream's name, as routes and topics have it."""
        return self._settings.name

    @admitted
    async def cardinality(
        self,
        *keys: Key,
        start: When = None,
        end: When = None,
        confidence: float = 0.95,
        filter: Filter = None,
        by: By = None,
        measure: str | None = None,
    ) -> Answer:
        """A measure's value over a range.

        Returns:
            The value. In a distinct measure each id counts once, with its largest weight. A key
            that was never seen gives an exact 0.
        """
        gatherer, key_set = self._gatherer.of(measure), self._key_set(keys, filter, by)
        partial, span = await gatherer.gather([key_set], gatherer.range(start, end))
        (total,) = gatherer.totals(partial.groups.padded([0]), confidence).to_list()
        return answer(total, span)

    @admitted
    async def similarity(
        self,
        a: Key,
        b: Key,
        *,
        start: When = None,
        end: When = None,
        confidence: float = 0.95,
        filter: Filter = None,
        by: By = None,
        measure: str | None = None,
    ) -> Answer:
        """The probability Jaccard similarity of two keys.

        Args:
            a: One key.
            b: The other.

        Returns:
            From 0 to 1. It compares proportions, and ignores each key's scale.
        """
        pair = self._each([a, b], filter, by)
        (first, second), span = await self._sketches(pair, start, end, measure)
        estimator = self._gatherer.of(measure).estimator
        return answer(first.similarity(second, confidence, estimator=estimator), span)

    @admitted
    async def weighted_jaccard(
        self,
        a: Key,
        b: Key,
        *,
        start: When = None,
        end: When = None,
        confidence: float = 0.95,
        filter: Filter = None,
        by: By = None,
        measure: str | None = None,
    ) -> Answer:
        """The weight of two keys' intersection over that of their union.

        Args:
            a: One key.
            b: The other.

        Returns:
            From 0 to 1. It is exactly 0 if either key is empty.
        """
        pair = self._each([a, b], filter, by)
        (first, second), span = await self._sketches(pair, start, end, measure)
        estimator = self._gatherer.of(measure).estimator
        return answer(first.weighted_jaccard(second, confidence, estimator=estimator), span)

    @admitted
    async def sketch(
        self,
        *keys: Key,
        start: When = None,
        end: When = None,
        filter: Filter = None,
        by: By = None,
        measure: str | None = None,
    ) -> Sketch:
        """The merged sketch of some keys.

        Returns:
            A sketch that is the caller's own to keep or change. If its range lacks events, no
            estimate from it is exact, and each says what is left out.
        """
        key_set = self._key_set(keys, filter, by)
        (sketch,), span = await self._sketches([key_set], start, end, measure)
        if not span.is_complete:
            mark(sketch, gaps_of(span.left_out, (self.name, span.start_ms, span.end_ms)))
        return sketch

    @admitted
    async def distinct(
        self,
        *keys: Key,
        start: When = None,
        end: When = None,
        confidence: float = 0.95,
        filter: Filter = None,
        by: By = None,
        measure: str | None = None,
    ) -> DistinctAnswer:
        """The plain number of distinct ids. It needs `distinct = true` or a `count(distinct)`.

        Returns:
            The number, and the ids' mean weight.
        """
        key_set, asked = self._key_set(keys, filter, by), self._gatherer.range(start, end)
        return await gather_distinct(self._gatherer, measure, key_set, asked, confidence)

    @admitted
    async def top(
        self,
        *keys: Key,
        limit: int | None = None,
        start: When = None,
        end: When = None,
        confidence: float = 0.95,
        filter: Filter = None,
        by: By = None,
        measure: str | None = None,
    ) -> TopAnswer:
        """The heaviest ids by name. The stream needs `top`.

        Args:
            limit: How many to list, up to the stream's `top`. By default, as many as were kept
                throughout the range.
            measure: By default, the first that has `top`.

        Returns:
            The range's total, and each id with its share and whether it is new.
        """
        asked, key_set = self._gatherer.range(start, end), self._key_set(keys, filter, by)
        measure = top_measure(self._settings) if measure is None else measure
        return await gather_top(
            self._gatherer.of_sketches(measure, "top"), key_set, asked, limit, confidence
        )

    @admitted
    async def series(
        self,
        *keys: Key,
        start: When = None,
        end: When = None,
        confidence: float = 0.95,
        filter: Filter = None,
        by: By = None,
        measure: str | None = None,
        every: str | None = None,
        timezone: str | None = None,
    ) -> list[Answer]:
        """A measure's value in each window that overlaps the range.

        Returns:
            An answer for each window, the oldest first, empty ones included.
        """
        request = self._request(self._key_set(keys, filter, by), start, end, every, timezone)
        windows = await Series.gather(self._gatherer.of(measure), request)
        return await in_thread(windows.totals, confidence)

    @admitted
    async def drift(
        self,
        *keys: Key,
        start: When = None,
        end: When = None,
        confidence: float = 0.95,
        filter: Filter = None,
        by: By = None,
        measure: str | None = None,
        every: str | None = None,
        timezone: str | None = None,
    ) -> list[DriftAnswer]:
        """How each window of `series` compares with the window before it.

        Returns:
            For each window, the oldest first, that similarity and the weight that is new.
        """
        request = self._request(self._key_set(keys, filter, by), start, end, every, timezone)
        windows = await Series.gather(self._gatherer.of_sketches(measure, "drift"), request)
        return await in_thread(windows.drifts, confidence)

    @admitted
    async def cohorts(
        self,
        *keys: Key,
        start: When = None,
        end: When = None,
        confidence: float = 0.95,
        filter: Filter = None,
        by: By = None,
        measure: str | None = None,
        every: str | None = None,
        timezone: str | None = None,
    ) -> list[CohortAnswer]:
        """Retention: how much of each window's ids came back in each later one, for up to 200.

        Returns:
            For each window, the oldest first, an answer about itself and one about each later one.
        """
        request = self._request(self._key_set(keys, filter, by), start, end, every, timezone)
        gatherer = self._gatherer.of_sketches(measure, "cohorts")
        return await gather_cohorts(gatherer, await Windows.plan(gatherer, request), confidence)

    @admitted
    async def table(
        self,
        *,
        measure: str | Iterable[str] | None = None,
        by: By = None,
        filter: Filter = None,
        start: When = None,
        end: When = None,
        every: str | None = None,
        window: str | None = None,
        timezone: str | None = None,
        search: str = "",
        order: str | None = None,
        limit: int | None = None,
        confidence: float = 0.95,
    ) -> pa.Table:
        """Some measures, with a row for each group of keys in each window.

        Args:
            measure: One name or several. By default, all.
            by: The dimensions to group by. With none, all keys are one group.
            every: How often a window begins, such as `1h`. With neither this nor `window`, the
                range is one window.
            window: How long each lasts, if that is longer than `every`.
            order: A measure by which to sort the rows, the largest first, or as `NAME:asc` the
                smallest first.
            limit: How many rows to give, by `order` or else by the first measure. By default, all.

        Returns:
            An Arrow table of the dimensions, `start` and `end`, each measure as `NAME`, `NAME_low`
            and `NAME_high`, and `truncated`, `widened` and `left_out`. `to_frame` takes it.
        """
        given = {name: value for name, value in locals().items() if name != "self"}
        query = TableQuery.parse(self._gatherer, **given)
        return pa.concat_tables([piece async for piece in query.pieces()])

    @admitted
    async def keys(
        self,
        *,
        prefix: str = "",
        search: str = "",
        limit: int = 100,
        offset: int = 0,
        start: When = None,
        end: When = None,
        confidence: float = 0.95,
        filter: Filter = None,
        by: By = None,
        measure: str | None = None,
    ) -> Ranking:
        """Rank the keys by cardinality.

        Returns:
            One page of keys, the heaviest first.
        """
        gatherer = self._gatherer.of(measure)
        keys = KeySet.matching(gatherer.view(filter, by), prefix, search)
        asked = gatherer.range(start, end)
        return await RankedKeys(gatherer, keys, asked, limit, offset).by_total(confidence)

    async def values(
        self,
        dimension: str,
        *,
        prefix: str = "",
        search: str = "",
        limit: int = 100,
        offset: int = 0,
        start: When = None,
        end: When = None,
        confidence: float = 0.95,
        filter: Filter = None,
        measure: str | None = None,
    ) -> Ranking:
        """Rank the values of one dimension by cardinality.

        Args:
            dimension: One of the key's fields.

        Returns:
            One page of values, the heaviest first.
        """
        return await self.keys(
            prefix=prefix,
            search=search,
            limit=limit,
            offset=offset,
            start=start,
            end=end,
            confidence=confidence,
            filter=filter,
            by=dimension,
            measure=measure,
        )

    @admitted
    async def similar(
        self,
        key: Key,
        *,
        prefix: str = "",
        search: str = "",
        limit: int = 100,
        offset: int = 0,
        start: When = None,
        end: When = None,
        confidence: float = 0.95,
        filter: Filter = None,
        by: By = None,
        measure: str | None = None,
    ) -> Ranking:
        """Rank the other keys by their similarity to one.

        Args:
            key: The key to compare them with.

        Returns:
            One page of keys, the most similar first.
        """
        gatherer = self._gatherer.of_sketches(measure, "similar")
        view, asked = gatherer.view(filter, by), gatherer.range(start, end)
        ranked = RankedKeys(gatherer, KeySet.matching(view, prefix, search), asked, limit, offset)
        (own,), _ = await gatherer.sketches([KeySet.of([key], view)], asked)
        return await ranked.by_similarity(key_text(key), own, confidence)

    @admitted
    async def similarities(
        self,
        *keys: Key,
        start: When = None,
        end: When = None,
        confidence: float = 0.95,
        filter: Filter = None,
        by: By = None,
        measure: str | None = None,
    ) -> list[list[Answer]]:
        """The similarity of each of some keys to each.

        Args:
            *keys: From 1 to 50 keys.

        Returns:
            A matrix, with its rows and columns in the order of the keys.
        """
        if not 1 <= len(keys) <= _MAX_COMPARED:
            raise QueryError(f"key is given {len(keys)} times: give 1 to {_MAX_COMPARED} keys")
        key_sets = self._each(keys, filter, by)
        sketches, span = await self._sketches(key_sets, start, end, measure)
        estimator = self._gatherer.of(measure).estimator

        def row(a: Sketch) -> list[Answer]:
            return [
                answer(a.similarity(b, confidence, estimator=estimator), span) for b in sketches
            ]

        return await in_thread(list, map(row, while_wanted(sketches)))

    async def status(self) -> Status:
        """The settings, the range held, and how many events were accepted and rejected."""
        return await gather_status(self._gatherer, self._dead_letter_topic)

    async def alerts(self, *, limit: int | None = None, offset: int = 0) -> list[Alert]:
        """The alerts that are firing, and then those that resolved lately.

        Args:
            limit: How many to give. By default, all.
            offset: How many to skip.

        Returns:
            The firing ones, furthest past their threshold first, then the resolved, newest first.
        """
        return (await page_of(self._alerts, ALL if limit is None else limit, offset)).alerts

    async def rejections(self) -> list[Rejected]:
        """The last few rejections, and the last for each reason, the newest first."""
        return await gather_rejections(self._gatherer)

    def _request(
        self, keys: KeySet, start: When, end: When, every: object, timezone: str | None
    ) -> SeriesRequest:
        return SeriesRequest.parse(keys, self._settings.window_spec, start, end, every, timezone)

    async def _sketches(
        self, key_sets: Sequence[KeySet], start: When, end: When, measure: str | None
    ) -> tuple[list[Sketch], Span]:
        gatherer = self._gatherer.of_sketches(measure, "this query")
        return await gatherer.sketches(key_sets, gatherer.range(start, end))

    def _key_set(self, keys: Sequence[Key], filter: Filter, by: By) -> KeySet:
        return KeySet.of(keys, self._gatherer.view(filter, by))

    def _each(self, keys: Sequence[Key], filter: Filter, by: By) -> list[KeySet]:
        view = self._gatherer.view(filter, by)
        return [KeySet.of([key], view) for key in keys]


def gatherer_of(stream: Stream) -> Gatherer:
    """For the rest of gmstream. As a member of `Stream` it would be public."""
    return stream._gatherer


def alerts_of(stream: Stream) -> AlertSource:
    return stream._alerts
