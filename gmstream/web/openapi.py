"""The OpenAPI document. Its schemas are made from the types that the routes read and return."""

import functools
from typing import Any, get_type_hints

import msgspec
from aiohttp import web

from gmstream.query.keys import MAX_KEYS
from gmstream.web import replies
from gmstream.web.parameters import QueryBody
from gmstream.web.query_routes import QUERY_ROUTES, QueryRoute

Json = dict[str, Any]

_TEXT = {"type": "string"}
_TEXTS = {"type": "array", "items": _TEXT}
_WHEN = "ISO 8601, epoch, `now`, or a time before the wall clock's now such as `-1h`."
_PARAMETERS: dict[str, tuple[str, Json]] = {
    "key": ("A key.", _TEXT),
    "a": ("A key.", _TEXT),
    "b": ("The key to compare it with.", _TEXT),
    "dimension": ("One of the stream's `dimensions`.", _TEXT),
    "filter": (
        "`DIMENSION=VALUE`: only the keys with that value. Repeats of one dimension mean any of "
        "them, and different dimensions must all hold.",
        _TEXTS,
    ),
    "by": (
        "A dimension, which may repeat. The others are merged away, and keys then have only these, "
        "in this order.",
        _TEXTS,
    ),
    "prefix": ("Only the keys that begin with this.", _TEXT),
    "limit": (
        "The most keys to give, by default 100. For `top` it is the most ids.",
        {"type": "integer", "minimum": 1, "maximum": MAX_KEYS},
    ),
    "offset": ("How many keys to pass over.", {"type": "integer", "minimum": 0, "default": 0}),
    "start": (f"Where the range begins, by default at the first pane held. {_WHEN}", _TEXT),
    "end": (f"Where the range ends, by default after the last pane held. {_WHEN}", _TEXT),
    "every": (
        "The length of the windows, such as `1h`, `1d` or `1mo`, in the place of the stream's own. "
        "It is refused if the panes that are held do not fit in them.",
        _TEXT,
    ),
    "timezone": (
        "The zone whose clock the windows follow, such as `Europe/Paris`. `start` and `end` are "
        "read in it too.",
        _TEXT,
    ),
    "confidence": (
        "The confidence of the reply's intervals.",
        {"type": "number", "exclusiveMinimum": 0, "exclusiveMaximum": 1, "default": 0.95},
    ),
}
_KEYS = (
    "A key, which may repeat. Where it is optional, none means all keys.",
    _TEXTS,
)
_STREAM = {"name": "name", "in": "path", "required": True, "schema": _TEXT}
_SKETCH_HEADERS = {
    "Gmstream-Start": "Where the covered range begins. Absent if the stream is empty.",
    "Gmstream-End": "Where the covered range ends. Absent if the stream is empty.",
    "Gmstream-Truncated": "`true` if part of the range is not held, or else `false`.",
    "Gmstream-Widened": "`true` if it covers more than was asked for, or else `false`.",
    "Gmstream-Left-Out": "As `left_out` in an answer, in JSON.",
    "Gmstream-Lag": "How many messages are not yet in it. Absent if that is not known.",
}
_ERRORS = {
    400: "A parameter or the query is at fault, and `error` names it.",
    401: "The token is missing or wrong.",
    403: "No token is set, and the request is not from this machine.",
    404: "No stream has that name.",
    413: "The body is too large.",
    503: "A partition is recovering or out of reach, or the worker is busy. "
    "Try again after `Retry-After` seconds.",
}
_TIMES = ("start", "end", "time", "at")


@functools.cache
def document() -> Json:
    paths = _Paths()
    reads, stream = (401, 403, 503), "/v1/streams/{name}"
    summary = "Each stream's settings, range, counts and stalls."
    responses = paths.add("/v1/streams", summary, replies.Streams, reads)["responses"]
    responses["503"] |= paths.content(replies.SomeStreams)
    for route in QUERY_ROUTES:
        paths.add_query_route(route)
    summary = "The alerts that are firing, then those that resolved lately."
    paths.add(f"{stream}/alerts", summary, replies.Alerts, (*reads, 404))
    summary = "The last few rejections, the newest first."
    paths.add(f"{stream}/rejections", summary, replies.Rejections, (*reads, 404))
    summary = "The weight of a set expression, whose operands have their own keys and ranges."
    paths.add("/v1/query", summary, replies.QueryAnswer, tuple(_ERRORS), body=QueryBody)

    paths.add("/healthz", "Whether the process is alive.", replies.Healthy)
    ready = paths.add("/readyz", "Whether this worker's own partitions can answer.", replies.Ready)
    ready["responses"]["503"] = paths.content(replies.NotReady) | {"description": "They cannot."}
    paths.add("/metrics", "This worker's metrics, for Prometheus.", "text/plain", (401, 403))
    paths.add("/openapi.json", "This document.", "application/json", (401, 403))
    paths.add("/", "The dashboard.", "text/html")
    paths.add("/gmstream", "The dashboard, also where a host app has taken `/`.", "text/html")
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "gmstream",
            "version": "1",
            "description": "Weighted distinct counts and similarity. Any worker answers for all.",
        },
        "servers": [{"url": "."}],  # relative to the document, so it holds behind a proxy's prefix
        "security": [{"token": []}, {}],
        "paths": paths.paths,
        "components": {
            "schemas": paths.schemas,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


class _Paths:
    def __init__(self) -> None:
        self.paths: Json = {}
        self.schemas: Json = {}

    def add(
        self,
        path: str,
        summary: str,
        reply: type | str,
        errors: tuple[int, ...] = (),
        body: type | None = None,
    ) -> Json:
        """`reply` is the type of a JSON body, or the media type of another."""
        responses = {"200": self.content(reply) | {"description": "The answer."}}
        for status in sorted(errors):
            kind = replies.TryAgain if status == 503 else replies.ErrorReply
            responses[str(status)] = self.content(kind) | {"description": _ERRORS[status]}
        operation: Json = {
            "operationId": path.rpartition("/")[2].removesuffix(".json") or "dashboard",
            "summary": summary,
            "parameters": [_STREAM] if "{name}" in path else [],
            "responses": responses,
        }
        if 401 not in errors:
            operation["security"] = []
        if body:
            operation["requestBody"] = self.content(body, is_reply=False) | {"required": True}
        self.paths[path] = {"post" if body else "get": operation}
        return operation

    def add_query_route(self, route: QueryRoute) -> None:
        reply = get_type_hints(route.answer)["return"]
        is_sketch = reply is web.Response
        operation = self.add(
            route.path,
            route.answer.__doc__ or "",
            "application/octet-stream" if is_sketch else reply,
            (400, 401, 403, 404, 503),
        )
        for name in route.parameters:
            text, schema = _KEYS if name == "key" and route.repeats_key else _PARAMETERS[name]
            operation["parameters"].append(
                {
                    "name": name,
                    "in": "query",
                    "description": text,
                    "required": name in route.required,
                    "schema": schema,
                }
            )
        if is_sketch:
            operation["responses"]["200"]["headers"] = {
                name: {"description": text, "schema": _TEXT}
                for name, text in _SKETCH_HEADERS.items()
            }

    def content(self, kind: type | str, *, is_reply: bool = True) -> Json:
        if isinstance(kind, str):
            return {"content": {kind: {}}}
        (reference,), schemas = msgspec.json.schema_components(
            [kind], ref_template="#/components/schemas/{name}"
        )
        for schema in schemas.values() if is_reply else ():
            _tighten(schema)
        self.schemas |= schemas
        return {"content": {"application/json": {"schema": reference}}}


def _tighten(schema: Json) -> None:
    """msgspec describes what it would read. What it writes has every member, and times in UTC."""
    schema["required"] = list(schema["properties"])
    if "description" in schema:  # the rest of a docstring is about Python
        schema["description"] = schema["description"].partition("\n\n")[0]
    for name, member in schema["properties"].items():
        member.pop("default", None)
        if name in _TIMES:
            member["format"] = "date-time"
