"""A synchronous client of the HTTP API."""

import functools
import inspect
import json
import warnings
from collections.abc import Awaitable, Callable, Mapping
from datetime import date
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar, get_type_hints

import msgspec
import pyarrow as pa

from gmstream.errors import FormatError, QueryError
from gmstream.events.dimensions import By, Filter, by_names, filter_terms, key_text
from gmstream.query.alerts import ALL
from gmstream.query.answers import Answer, Status
from gmstream.query.nulls import with_floats
from gmstream.query.queries import QUERIES, UNION
from gmstream.query.ranges import When
from gmstream.query.selection import KeySet
from gmstream.query.stream import Stream
from gmstream.sketch import Sketch
from gmstream.sketch.incomplete import gaps_of
from gmstream.sketch.misreadings import warn_of_expression, warn_of_split_key
from gmstream.sketch.sketch import mark
from gmstream.web.endpoint import TIMEOUT_S, Endpoint, Reply, stream_route

P = ParamSpec("P")
T = TypeVar("T")


def _over_http(
    method: Callable[Concatenate[Stream, P], Awaitable[T]],
) -> Callable[Concatenate["Client", str, P], T]:
    """A query of `Stream` as a method of `Client`, which takes the stream's name first."""
    name, signature = method.__name__, inspect.signature(method)
    query, kind = QUERIES[name], get_type_hints(method)["return"]
    itself, *parameters = signature.parameters.values()
    parameters.insert(0, itself.replace(name="stream", annotation=str))
    signature = signature.replace(parameters=[itself, *parameters])

    @functools.wraps(method, assigned=("__name__", "__doc__"), updated=())
    def ask(*args: Any, **kwargs: Any) -> Any:
        given = signature.bind(*args, **kwargs).arguments
        client, stream = given.pop("self"), given.pop("stream")
        route = stream_route(stream, name)
        keys = given.pop("keys", ())
        given = {it: _WRITERS.get(it, _plain)(given[it]) for it in given if given[it] is not None}
        if keys:
            given["key"] = KeySet.of(keys).keys if query.arguments is UNION else _texts(keys)
        if name == "alerts":
            given.setdefault("limit", ALL)
        if kind is pa.Table:
            data = client._endpoint.fetch(route, given | {"format": "arrow"})
            return pa.ipc.open_stream(data).read_all()
        if kind is Sketch:
            return _sketch_in(client._endpoint.get(route, given), stream)
        reply = client._endpoint.json(route, given)
        result = client._typed(reply.get(query.member) if query.member else reply, kind)
        if name == "cardinality" and not result.value:
            warn_of_expression(keys)
        return result

    vars(ask)["__signature__"] = signature
    return ask


class Client:
    """Asks any one worker over HTTP, which answers for the whole cluster.

    It has each query of `Stream`, with the stream's name as the first argument and with no `await`:
    `client.cardinality("flights", "JFK", start="-1d")`. Threads may share a client. A bad query
    raises `QueryError`, a refused token `ConfigError`, and a worker or partition that cannot be
    reached `UnavailableError`.

    Args:
        url: The address of a worker or of `gmstream serve`, such as `http://localhost:6066`.
        token: The workers' token if they have one, or one that opens some streams.
        timeout: How many seconds to wait for a reply: 90 by default. A worker that is busy with
            heavy queries is asked again for that long, and then `UnavailableError` is raised.
        server_ca: A PEM file of the authorities to trust for `https://`, in place of the system's.

    Keyword Args:
        stream: In every query, the name of the stream to ask.
    """

    def __init__(
        self,
        url: str,
        token: str | None = None,
        *,
        timeout: float = TIMEOUT_S,
        server_ca: Path | str | None = None,
    ) -> None:
        self._endpoint = Endpoint(url, token, timeout, server_ca)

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

    cardinality = _over_http(Stream.cardinality)
    series = _over_http(Stream.series)
    table = _over_http(Stream.table)
    cohorts = _over_http(Stream.cohorts)
    drift = _over_http(Stream.drift)
    distinct = _over_http(Stream.distinct)
    top = _over_http(Stream.top)
    similarity = _over_http(Stream.similarity)
    weighted_jaccard = _over_http(Stream.weighted_jaccard)
    similarities = _over_http(Stream.similarities)
    similar = _over_http(Stream.similar)
    sketch = _over_http(Stream.sketch)
    keys = _over_http(Stream.keys)
    values = _over_http(Stream.values)
    alerts = _over_http(Stream.alerts)
    rejections = _over_http(Stream.rejections)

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
        measure: str | None = None,
    ) -> Answer:
        """The weight of a set expression, such as `(EWR & JFK) - LGA`.

        ```python
        client.query("today - before", {"today": {"start": "-1d"}, "before": {"end": "-1d"}})
        ```

        Args:
            expression: Names joined by `|`, `&` and `-`, with parentheses. A name is a key, and
                needs quotes if it has a hyphen or a space.
            operands: Gives a name its own `stream`, `keys`, `start`, `end`, `filter`, `by` and
                `measure`.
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
            "measure": measure,
        } | _view(filter, by)
        reply = self._endpoint.json("/v1/query", body=body)
        answer, parts = self._typed(reply, Answer), reply.get("operands", {})
        warn_of_split_key(expression, [name for name in parts if not parts[name]["value"]])
        return answer

    def sql(self, sql: str, *, timezone: str = "UTC", confidence: float = 0.95) -> pa.Table:
        """The rows of a SQL statement. The worker needs `sql_port`.

        A range that is widened, truncated or incomplete raises a `UserWarning`.

        Args:
            sql: A `select`, in which each stream is a table, or a `show`.
            timezone: The zone in which the statement reads and writes times.

        Returns:
            An Arrow table, which `to_frame` takes.
        """
        body = {"sql": sql, "timezone": timezone, "confidence": confidence, "format": "arrow"}
        rows = pa.ipc.open_stream(self._endpoint.fetch("/v1/sql", body=body)).read_all()
        for text in json.loads(rows.schema.metadata[b"warnings"]):
            warnings.warn(text, stacklevel=2)
        return rows.replace_schema_metadata()

    def _typed(self, reply: object, kind: type[T]) -> T:
        try:
            return msgspec.convert(with_floats(reply), kind)
        except msgspec.ValidationError as error:
            raise FormatError(f"cannot read the reply of {self._endpoint.url}: {error}") from None


def _sketch_in(reply: Reply, stream: str) -> Sketch:
    sketch, headers = Sketch.from_bytes(reply.content), reply.headers
    if headers.get("Gmstream-Incomplete") == "true":
        tag = stream, headers["Gmstream-Start"], headers["Gmstream-End"]
        mark(sketch, gaps_of(json.loads(headers["Gmstream-Left-Out"]), tag))
    return sketch


def _view(filter: Filter, by: By) -> dict[str, list[str]]:
    view = {} if filter is None else {"filter": filter_terms(filter)}
    return view if by is None else view | {"by": by_names(by)}


def _texts(keys: Any) -> list[str]:
    return list(map(key_text, keys))


def _plain(when: When) -> str | float | None:
    return when.isoformat() if isinstance(when, date) else when


def _operand(given: Mapping[str, Any]) -> dict[str, Any]:
    keys = given.get("keys", ())
    members: dict[str, Any] = {name: _plain(value) for name, value in given.items()}
    members |= _view(given.get("filter"), given.get("by"))
    return members | {"keys": _texts([keys] if isinstance(keys, str | bytes | int) else keys)}


_WRITERS: dict[str, Callable[[Any], object]] = {
    **dict.fromkeys(["key", "a", "b"], key_text),
    "filter": filter_terms,
    "by": by_names,
    "measure": lambda names: names if isinstance(names, str) else list(names),
}
