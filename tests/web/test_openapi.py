"""The OpenAPI document, held against a running server."""

from types import SimpleNamespace

import jsonschema
import openapi_spec_validator
import pytest

from gmstream.web import openapi
from gmstream.web.access import Access
from gmstream.web.api import Api
from tests.web.local_api import served
from tests.web.scenes import Scene, shop
from tests.workers import request

DOCUMENT = openapi.document()
OPERATIONS = {
    path: operation for path, item in DOCUMENT["paths"].items() for operation in item.values()
}
GOOD = {
    "every": "1w",
    "timezone": "UTC",
    "key": "north",
    "a": "north",
    "b": "south",
    "search": "o",
    "prefix": "s",
    "limit": 2,
    "offset": 0,
    "start": "2013-07-04T12:05:00Z",
    "end": "2013-07-04T12:10:00Z",
    "confidence": 0.9,
    "filter": "key=north",
    "by": "key",
    "dimension": "key",
    "measure": "cardinality",
    "window": "1w",
    "order": "cardinality",
    "format": "json",
}
QUERY = {"expression": "north - before", "stream": "shop", "operands": {"before": {"end": "now"}}}


@pytest.fixture(scope="module")
def url():
    with served(shop().stream, Scene("empty", distinct=True, top=5).stream, sql_port=0) as url:
        yield url


def parameters(path, *, only_required=False):
    return {
        each["name"]: GOOD[each["name"]]
        for each in OPERATIONS[path]["parameters"]
        if each["in"] == "query" and (each["required"] or not only_required)
    }


def validate(instance, schema):
    """Stricter than the document, which must leave room for members to come."""
    schemas = DOCUMENT["components"]["schemas"]
    closed = {name: each | {"additionalProperties": False} for name, each in schemas.items()}
    root = schema | {"components": {"schemas": closed}}
    jsonschema.Draft202012Validator(root, format_checker=jsonschema.FormatChecker()).validate(
        instance
    )


def ask(url, path, name="shop", *, body=QUERY, headers=None, **given):
    """The reply, once it is found to be as the document says."""
    if path == "/v1/sql" and body is QUERY:
        body = {"sql": f"select * from {name} where time > '2013-07-04 12:05:30'"}
    body = body if "requestBody" in OPERATIONS[path] else None
    reply = request(url + path.format(name=name), body=body, headers=headers, **given)
    promised = OPERATIONS[path]["responses"][str(reply.status)]
    content = promised["content"][reply.headers["Content-Type"].partition(";")[0]]
    if "schema" in content:
        validate(reply.json, content["schema"])
    own_headers = {header for header in reply.headers if header.startswith("Gmstream-")}
    assert own_headers <= promised.get("headers", {}).keys()
    return reply


def test_the_served_document_is_valid(url):
    served_document = request(f"{url}/openapi.json").json
    assert served_document == DOCUMENT
    openapi_spec_validator.OpenAPIV31SpecValidator(served_document).validate()


def test_it_lists_exactly_the_public_routes():
    routes = {
        (route.path, route.method.lower())
        for route in Api(Access()).routes()
        if not route.path.startswith(("/internal/", "/gmstream/"))
    }
    assert {(path, method) for path, item in DOCUMENT["paths"].items() for method in item} == routes


@pytest.mark.parametrize("path", [path for path in OPERATIONS if parameters(path)])
def test_it_lists_exactly_a_routes_parameters(url, path):
    takes = ask(url, path, other="1").json["error"].partition("this route takes ")[2]
    assert set(takes.split(", ")) == parameters(path).keys()
    for each in OPERATIONS[path]["parameters"][1:]:
        name, schema, given = each["name"], each["schema"], parameters(path)
        others = {other: value for other, value in given.items() if other != name}
        assert ask(url, path, **others).status == (400 if each["required"] else 200), name
        twice = ask(url, path, **others, **{name: [given[name]] * 2})
        assert twice.status == (200 if schema["type"] == "array" else 400), name
        for bound, beyond in [("minimum", -1), ("maximum", 1), ("exclusiveMaximum", 0)]:
            if bound in schema:
                assert ask(url, path, **others, **{name: schema[bound] + beyond}).status == 400


@pytest.mark.parametrize("path", OPERATIONS)
def test_answers_are_as_it_says(url, path):
    assert ask(url, path, **parameters(path)).status == 200
    assert ask(url, path, "empty", **parameters(path, only_required=True)).status == 200


def test_the_lists_that_were_checked_have_entries(url):
    assert ask(url, "/v1/streams/{name}/alerts").json["alerts"]
    assert ask(url, "/v1/streams/{name}/rejections").json["rejections"]
    validate(QUERY, OPERATIONS["/v1/query"]["requestBody"]["content"]["application/json"]["schema"])


def test_every_error_that_it_lists_happens_and_is_as_it_says(url, serve):
    away = Scene(distinct=True, top=5)
    away.is_recovering = away.has_lost_kafka = True
    locked_url, away_url = serve(token="sesame"), serve(away.stream, sql_port=0)
    for path in OPERATIONS.keys() - {"/readyz"}:
        given = parameters(path)
        replies = [
            ask(url, path, **given),
            ask(url, path, body={}, other="1"),
            ask(locked_url, path),
            ask(url, path, headers={"Host": "elsewhere.example"}),
            ask(url, path, "nope", body=QUERY | {"stream": "nope"}),
            ask(url, path, body={"expression": "a" * (2**20 + 1000)}, **given),
            ask(away_url, path, **given),
        ]
        statuses = {str(reply.status) for reply in replies}
        assert statuses == OPERATIONS[path]["responses"].keys(), path
        assert ("401" in statuses) == ("security" not in OPERATIONS[path])


def test_a_worker_that_is_not_ready_answers_as_it_says(serve, monkeypatch):
    assigned = SimpleNamespace(not_ready_reason=lambda: "partition 3 is recovering")
    api = Api(Access())
    api.peers["shop"] = SimpleNamespace(assigned=assigned)
    monkeypatch.setattr("tests.web.local_api.Api", lambda access: api)
    reply = ask(serve(), "/readyz")
    assert (reply.status, reply.json["ready"]) == (503, False)
