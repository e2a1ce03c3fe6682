"""The OpenAPI document. Its schemas are made from the types that the routes read and return."""

import functools
from typing import Any, get_type_hints

import msgspec

from gmstream.query.queries import PARAMETERS, QUERIES
from gmstream.query.status import AlertPage
from gmstream.query.stream import Stream
from gmstream.query.table_formats import MEDIA_TYPES
from gmstream.web import replies
from gmstream.web.parameters import QueryBody, SqlBody
from gmstream.web.query_routes import path_of

Json = dict[str, Any]

_TEXT = {"type": "string"}
_JSON_TYPES = {str: "string", int: "integer", float: "number"}
_STREAM = {"name": "name", "in": "path", "required": True, "schema": _TEXT}
_SKETCH_HEADERS = {
    "Gmstream-Start": "Where the covered range begins. Absent if the stream is empty.",
    "Gmstream-End": "Where the covered range ends. Absent if the stream is empty.",
    "Gmstream-Truncated": "`true` if part of the range is not held, or else `false`.",
    "Gmstream-Widened": "`true` if it covers more than was asked for, or else `false`.",
    "Gmstream-Incomplete": "`true` if the covered range lacks events, or else `false`.",
    "Gmstream-Left-Out": "As `left_out` in an answer, in JSON.",
    "Gmstream-Lag": "How many messages are not yet in it. Absent if that is not known.",
}
_ERRORS = {
    400: "A parameter or the query is at fault, and `error` names it.",
    401: "The token is missing or wrong.",
    403: "No token is set, and the request is not from this machine.",
    404: "No stream that the token opens has that name.",
    413: "The body is too large.",
    503: "A partition is recovering or out of reach, or the worker is busy. "
    "Try again after `Retry-After` seconds.",
}
_TIMES = ("start", "end", "time", "at", "cohort_start", "cohort_end")
_BOUNDS = ("value", "low", "high")


@functools.cache
def document() -> Json:
    paths = _Paths()
    summary = "Each stream's settings, range, counts and stalls."
    responses = paths.add("/v1/streams", summary, replies.Streams, (401, 403, 503))["responses"]
    responses["503"] |= paths.content(replies.SomeStreams)
    for name in QUERIES:
        paths.add_query(name)
    summary = "The weight of a set expression, whose operands have their own keys and ranges."
    paths.add("/v1/query", summary, replies.QueryAnswer, tuple(_ERRORS), body=QueryBody)
    summary = "The rows of a SQL statement. It needs the setting sql_port."
    sql = paths.add("/v1/sql", summary, replies.SqlRows, (400, 401, 403, 413, 503), body=SqlBody)
    sql["responses"]["200"]["content"][MEDIA_TYPES["arrow"]] = {}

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
            "description": "Counts, sums and distinct counts. Any worker answers for all.",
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

    def add_query(self, name: str) -> None:
        query, is_sketch = QUERIES[name], name == "sketch"
        reply = get_type_hints(getattr(Stream, name))["return"]
        if name == "table":
            reply = msgspec.defstruct("Table", [("rows", list[dict[str, Any]])])
        elif name == "similarities":
            reply = replies.Similarities
        elif name == "alerts":
            reply = AlertPage
        elif query.member:
            reply = msgspec.defstruct(name.title(), [(query.member, reply)])
        reply = "application/octet-stream" if is_sketch else reply
        operation = self.add(path_of(name), query.summary, reply, (400, 401, 403, 404, 503))
        arguments = query.arguments
        for parameter in (*arguments.names, *query.keywords):
            text, _, kind, _, bounds = PARAMETERS[parameter]
            schema = {"type": _JSON_TYPES[kind], **bounds}
            if query.repeats(parameter) or (parameter in arguments.names and arguments.repeats):
                schema = {"type": "array", "items": schema}
            operation["parameters"].append(
                {
                    "name": parameter,
                    "in": "query",
                    "description": text,
                    "required": parameter in arguments.names and 0 not in arguments.counts,
                    "schema": schema,
                }
            )
        if name == "table":
            content = operation["responses"]["200"]["content"]
            content |= {
                it.partition(";")[0]: {} for it in MEDIA_TYPES.values() if it not in content
            }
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
        if name in _BOUNDS and member.get("type") == "number":
            member["type"] = ["number", "null"]  # as a formula is that divides by 0
        if name in _TIMES:
            member["format"] = "date-time"
