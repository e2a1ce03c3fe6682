"""A synchronous client of the HTTP API."""

from collections.abc import Mapping
from datetime import date
from typing import Any, TypeVar

import msgspec

from gmstream.errors import FormatError, QueryError
from gmstream.events.dimensions import By, Filter, Key, by_names, filter_terms, key_text
from gmstream.query.answers import Answer, DistinctAnswer, DriftAnswer, Ranking, Status, TopAnswer
from gmstream.query.keys import key_texts
from gmstream.query.ranges import When
from gmstream.query.status import Alert, Rejected
from gmstream.sketch import Sketch
from gmstream.sketch.misreadings import warn_of_expression, warn_of_split_key
from gmstream.web.endpoint import TIMEOUT_S, Endpoint, stream_route

T = TypeVar("T")


class Client:
    """Asks any one worker over HTTP, which answers for the whole cluster.

    Threads may share a client. Its queries take `start`, `end`, `confidence`, `filter` and `by` as
    those of `Stream` do. A bad query raises `QueryError`, a refused token `ConfigError`, and a
    worker or partition that cannot be reached `UnavailableError`.

    Args:
        url: The address of a worker or of `gmstream serve`, such as `http://localhost:6066`.
        token: The workers' token, if they have one.
        timeout: How many seconds to wait for a reply: 90 by default. A worker that is busy with
            heavy queries is asked again for that long, and then `UnavailableError` is raised.

    Keyword Args:
        stream: In every query, the name of the stream to ask.
    """

    def __init__(self, url: str, token: str | None = None, *, timeout: float = TIMEOUT_S) -> None:
        self._endpoint = Endpoint(url, token, timeout)

    def __repr__(self) -> str:
        return f"<Client {self._endpoint.url}>"

    def streams(self) -> list[Status]:
        """The `status` of every stream."""
        statuses, errors = self._endpoint.streams()
        for error in errors.values():
            raise error
        return self._typed(statuses, list[Status])

    def status(self, stream: str) -> Status:
        """The settings, the range held, and how many events were accepted and rejected."""
        found, errors = self._endpoint.streams()
        statuses = {status.name: status for status in self._typed(found, list[Status])}
        if stream in errors:
            raise errors[stream]
        if stream not in statuses:
            raise QueryError(f"no stream is named {stream!r}: there are {[*statuses, *errors]}")
        return statuses[stream]

    def cardinality(
        self,
        stream: str,
        *keys: Key,
        start: When = None,
        end: When = None,
        confidence: float = 0.95,
        filter: Filter = None,
        by: By = None,
    ) -> Answer:
        """The total weight of the distinct ids.

        Args:
            *keys: The keys whose union to take. With none, all keys.

        Returns:
            The total, in which each id counts once with its largest weight. A key that was never
            seen gives an exact 0.
        """
        reply = self._get(
            stream, "cardinality", start, end, confidence, filter, by, key=key_texts(keys)
        )
        answer = self._typed(reply, Answer)
        warn_of_expression(() if answer.value else keys)
        return answer

    def distinct(
        self,
        stream: str,
        *keys: Key,
        start: When = None,
        end: When = None,
        confidence: float = 0.95,
        filter: Filter = None,
        by: By = None,
    ) -> DistinctAnswer:
        """The plain number of distinct ids. The stream needs `distinct = true`.

        Args:
            *keys: The keys whose union to take. With none, all keys.

        Returns:
            The number, and the ids' mean weight.
        """
        reply = self._get(
            stream, "distinct", start, end, confidence, filter, by, key=key_texts(keys)
        )
        return self._typed(reply, DistinctAnswer)

    def top(
        self,
        stream: str,
        *keys: Key,
        limit: int | None = None,
        start: When = None,
        end: When = None,
        confidence: float = 0.95,
        filter: Filter = None,
        by: By = None,
    ) -> TopAnswer:
        """The heaviest ids by name. The stream needs `top`.

        Args:
            *keys: The keys whose union to take. With none, all keys.
            limit: How many to list, up to the stream's `top`. By default, as many as were kept
                throughout the range.

        Returns:
            The range's total, and each id with its share and whether it is new.
        """
        given = {"key": key_texts(keys), "limit": limit}
        reply = self._get(stream, "top", start, end, confidence, filter, by, **given)
        return self._typed(reply, TopAnswer)

    def similarity(
        self,
        stream: str,
        a: Key,
        b: Key,
        *,
        start: When = None,
        end: When = None,
        confidence: float = 0.95,
        filter: Filter = None,
        by: By = None,
    ) -> Answer:
        """The probability Jaccard similarity of two keys.

        Args:
            a: One key.
            b: The other.

        Returns:
            From 0 to 1. It compares proportions, and ignores each key's scale.
        """
        pair = {"a": key_text(a), "b": key_text(b)}
        reply = self._get(stream, "similarity", start, end, confidence, filter, by, **pair)
        return self._typed(reply, Answer)

    def weighted_jaccard(
        self,
        stream: str,
        a: Key,
        b: Key,
        *,
        start: When = None,
        end: When = None,
        confidence: float = 0.95,
        filter: Filter = None,
        by: By = None,
    ) -> Answer:
        """The weight of two keys' intersection over that of their union.

        Args:
            a: One key.
            b: The other.

        Returns:
            From 0 to 1. It is exactly 0 if either key is empty.
        """
        pair = {"a": key_text(a), "b": key_text(b)}
        reply = self._get(stream, "weighted_jaccard", start, end, confidence, filter, by, **pair)
        return self._typed(reply, Answer)

    def similarities(
        self,
        stream: str,
        *keys: Key,
        start: When = None,
        end: When = None,
        confidence: float = 0.95,
        filter: Filter = None,
        by: By = None,
    ) -> list[list[Answer]]:
        """The similarity of each of some keys to each.

        Args:
            *keys: From 1 to 50 keys.

        Returns:
            A matrix, with its rows and columns in the order of the keys.
        """
        in_order = list(map(key_text, keys))
        reply = self._get(stream, "similarities", start, end, confidence, filter, by, key=in_order)
        return self._typed(reply.get("rows"), list[list[Answer]])

    def series(
        self,
        stream: str,
        *keys: Key,
        start: When = None,
        end: When = None,
        confidence: float = 0.95,
        filter: Filter = None,
        by: By = None,
        every: str | None = None,
        timezone: str | None = None,
    ) -> list[Answer]:
        """The cardinality in each window that overlaps the range.

        Args:
            *keys: The keys whose union to take. With none, all keys.
            every: A length such as `1d` or `1mo`, for other windows than the stream's own. The
                panes that are held must fit in them.
            timezone: The zone whose clock those windows follow. `start` and `end` are read in it
                too.

        Returns:
            An answer for each window, the oldest first, empty ones included.
        """
        given = {"key": key_texts(keys), "every": every, "timezone": timezone}
        reply = self._get(stream, "series", start, end, confidence, filter, by, **given)
        return self._typed(reply.get("windows"), list[Answer])

    def drift(
        self,
        stream: str,
        *keys: Key,
        start: When = None,
        end: When = None,
        confidence: float = 0.95,
        filter: Filter = None,
        by: By = None,
        every: str | None = None,
        timezone: str | None = None,
    ) -> list[DriftAnswer]:
        """How each window of `series` compares with the window before it.

        Args:
            *keys: The keys whose union to take. With none, all keys.
            every: A length such as `1d` or `1mo`, for other windows than the stream's own. The
                panes that are held must fit in them.
            timezone: The zone whose clock those windows follow. `start` and `end` are read in it
                too.

        Returns:
            For each window, the oldest first, that similarity and the weight that is new.
        """
        given = {"key": key_texts(keys), "every": every, "timezone": timezone}
        reply = self._get(stream, "drift", start, end, confidence, filter, by, **given)
        return self._typed(reply.get("windows"), list[DriftAnswer])

    def keys(
        self,
        stream: str,
        *,
        prefix: str = "",
        limit: int = 100,
        offset: int = 0,
        start: When = None,
        end: When = None,
        confidence: float = 0.95,
        filter: Filter = None,
        by: By = None,
    ) -> Ranking:
        """Rank the keys by cardinality.

        Args:
            prefix: Rank only the keys that begin with this.
            limit: How many to give, up to 1,000.
            offset: How many of the best to skip.

        Returns:
            One page of keys, the heaviest first.
        """
        page = {"prefix": prefix, "limit": limit, "offset": offset}
        reply = self._get(stream, "keys", start, end, confidence, filter, by, **page)
        return self._typed(reply, Ranking)

    def values(
        self,
        stream: str,
        dimension: str,
        *,
        prefix: str = "",
        limit: int = 100,
        offset: int = 0,
        start: When = None,
        end: When = None,
        confidence: float = 0.95,
        filter: Filter = None,
    ) -> Ranking:
        """Rank the values of one dimension by cardinality.

        Args:
            dimension: One of the key's fields.
            prefix: Rank only the values that begin with this.
            limit: How many to give, up to 1,000.
            offset: How many of the best to skip.

        Returns:
            One page of values, the heaviest first.
        """
        page = {"dimension": dimension, "prefix": prefix, "limit": limit, "offset": offset}
        reply = self._get(stream, "values", start, end, confidence, filter, None, **page)
        return self._typed(reply, Ranking)

    def similar(
        self,
        stream: str,
        key: Key,
        *,
        prefix: str = "",
        limit: int = 100,
        offset: int = 0,
        start: When = None,
        end: When = None,
        confidence: float = 0.95,
        filter: Filter = None,
        by: By = None,
    ) -> Ranking:
        """Rank the other keys by their similarity to one.

        Args:
            key: The key to compare them with.
            prefix: Rank only the keys that begin with this.
            limit: How many to give, up to 1,000.
            offset: How many of the best to skip.

        Returns:
            One page of keys, the most similar first.
        """
        page = {"prefix": prefix, "limit": limit, "offset": offset}
        reply = self._get(
            stream, "similar", start, end, confidence, filter, by, key=key_text(key), **page
        )
        return self._typed(reply, Ranking)

    def sketch(
        self,
        stream: str,
        *keys: Key,
        start: When = None,
        end: When = None,
        filter: Filter = None,
        by: By = None,
    ) -> Sketch:
        """The merged sketch of some keys.

        Args:
            *keys: The keys whose union to take. With none, all keys.

        Returns:
            A sketch that is the caller's own to keep or change.
        """
        given: dict[str, Any] = {"key": key_texts(keys), "start": _plain(start), "end": _plain(end)}
        given |= _view(filter, by)
        return Sketch.from_bytes(self._endpoint.fetch(stream_route(stream, "sketch"), given))

    def alerts(self, stream: str) -> list[Alert]:
        """The alerts that are firing, then those that resolved lately, each the newest first."""
        reply = self._endpoint.json(stream_route(stream, "alerts"))
        return self._typed(reply.get("alerts"), list[Alert])

    def rejections(self, stream: str) -> list[Rejected]:
        """The last few rejections of each partition, the newest first."""
        reply = self._endpoint.json(stream_route(stream, "rejections"))
        return self._typed(reply.get("rejections"), list[Rejected])

    def query(
        self,
        expression: str,
        operands: Mapping[str, Mapping[str, Any]] | None = None,
        *,
        stream: str | None = None,
        start: When = None,
        end: When = None,
        confidence: float = 0.95,
        filter: Filter = None,
        by: By = None,
    ) -> Answer:
        """The weight of a set expression, such as `(EWR & JFK) - LGA`.

        ```python
        client.query("today - before", {"today": {"start": "-1d"}, "before": {"end": "-1d"}})
        ```

        Args:
            expression: Names joined by `|`, `&` and `-`, with parentheses. A name is a key, and
                needs quotes if it has a hyphen or a space.
            operands: Gives a name its own `stream`, `keys`, `start`, `end`, `filter` and `by`.
            stream: The stream to ask. It may be left out if the worker has only one.

        Returns:
            The weight of the set that the expression gives.
        """
        body = {
            "expression": expression,
            "operands": {name: _operand(given) for name, given in (operands or {}).items()},
            "stream": stream,
            "start": _plain(start),
            "end": _plain(end),
            "confidence": confidence,
        } | _view(filter, by)
        reply = self._endpoint.json("/v1/query", body=body)
        answer, parts = self._typed(reply, Answer), reply.get("operands", {})
        warn_of_split_key(expression, [name for name in parts if not parts[name]["value"]])
        return answer

    def _get(
        self,
        stream: str,
        route: str,
        start: When,
        end: When,
        confidence: float,
        filter: Filter,
        by: By,
        **given: Any,
    ) -> dict[str, Any]:
        common = {"start": _plain(start), "end": _plain(end), "confidence": confidence}
        return self._endpoint.json(stream_route(stream, route), given | common | _view(filter, by))

    def _typed(self, reply: object, kind: type[T]) -> T:
        try:
            return msgspec.convert(reply, kind)
        except msgspec.ValidationError as error:
            raise FormatError(f"cannot read the reply of {self._endpoint.url}: {error}") from None


def _view(filter: Filter, by: By) -> dict[str, list[str]]:
    view = {} if filter is None else {"filter": filter_terms(filter)}
    return view if by is None else view | {"by": by_names(by)}


def _plain(when: When) -> str | float | None:
    return when.isoformat() if isinstance(when, date) else when


def _operand(given: Mapping[str, Any]) -> dict[str, Any]:
    keys = given.get("keys", ())
    members: dict[str, Any] = {name: _plain(value) for name, value in given.items()}
    members |= _view(given.get("filter"), given.get("by"))
    return members | {"keys": key_texts([keys] if isinstance(keys, str | bytes | int) else keys)}
