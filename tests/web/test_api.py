import pytest

from gmstream import Sketch
from tests.events_by_hand import MINUTE, stream_of
from tests.workers import request

ODD_KEY = 'a/b & "c" - ü?'
EVENTS = [
    (0, "a", "x", 5),
    (0, "a", "y", 2),
    (MINUTE, "a", "y", 2),
    (MINUTE, "a", "z", 1),
    (MINUTE, ODD_KEY, "x", 5),
]


@pytest.fixture
def url(serve):
    return serve(stream_of(EVENTS, name="s"))


def test_an_estimate_is_at_the_top_level(url):
    assert request(f"{url}/v1/streams/s/cardinality", key=["a", ODD_KEY], start="60").json == {
        "value": 8,
        "low": 8,
        "high": 8,
        "exact": True,
        "start": "1970-01-01T00:01:00Z",
        "end": "1970-01-01T00:02:00Z",
        "truncated": False,
        "widened": False,
        "lag": 0,
        "left_out": {},
    }


def test_each_route(url):
    routes = f"{url}/v1/streams/s"
    (status,) = request(f"{url}/v1/streams").json["streams"]
    assert (status["name"], status["accepted"], status["settings"]["k"]) == ("s", 5, 1024)
    assert [each["key"] for each in request(f"{routes}/keys").json["keys"]] == ["a", ODD_KEY]
    assert [each["value"] for each in request(f"{routes}/series").json["windows"]] == [7, 8]
    assert request(f"{routes}/similarity", a="a", b=ODD_KEY).json["value"] == pytest.approx(5 / 8)
    sketch = request(f"{routes}/sketch", key="a")
    assert Sketch.from_bytes(sketch.body).cardinality().value == 8
    assert sketch.headers["Gmstream-End"] == "1970-01-01T00:02:00Z"
    assert request(f"{url}/healthz").status == request(f"{url}/readyz").status == 200


def test_names_in_an_expression_are_keys(url):
    reply = request(f"{url}/v1/query", body={"expression": "a - 'a/b & \"c\" - ü?'"}).json
    assert reply["value"] == 3
    assert reply["operands"][ODD_KEY]["value"] == 5


def test_operands_have_their_own_stream_keys_and_range(serve):
    url = serve(stream_of(EVENTS, name="s"), stream_of([(0, "q", "z", 1)], name="t", window="1h"))
    operands = {
        "now": {"keys": ["a"], "start": 60},
        "before": {"keys": ["a"], "end": 60},
        "other": {"stream": "t"},
    }
    query = {"expression": "(now - before) & other", "stream": "s", "operands": operands}
    reply = request(f"{url}/v1/query", body=query).json
    assert (reply["value"], reply["end"]) == (1, "1970-01-01T01:00:00Z")


def test_streams_of_another_k_do_not_combine(serve):
    url = serve(stream_of(EVENTS, name="s"), stream_of([], name="t", k=64))
    operands = {"a": {"stream": "s"}, "b": {"stream": "t"}}
    reply = request(f"{url}/v1/query", body={"expression": "a & b", "operands": operands})
    assert reply.status == 400
    assert "1024" in reply.json["error"]
    assert "64" in reply.json["error"]
    assert "stream is missing" in request(f"{url}/v1/query", body={"expression": "a"}).json["error"]


@pytest.mark.parametrize(
    ("path", "status", "named"),
    [
        ("/v1/streams/nope/cardinality", 404, "nope"),
        ("/v1/streams/s/nope", 404, "no route '/v1/streams/s/nope'"),
        ("/v1/query", 405, "Not Allowed"),
        ("/v1/streams/s/cardinality?keys=a", 400, "keys"),
        ("/v1/streams/s/cardinality?start=soon", 400, "start"),
        ("/v1/streams/s/cardinality?start=1e300", 400, "start"),
        ("/v1/streams/s/cardinality?end=1&end=2", 400, "end"),
        ("/v1/streams/s/cardinality?confidence=95", 400, "confidence"),
        ("/v1/streams/s/cardinality?confidence=nan", 400, "confidence"),
        ("/v1/streams/s/similarity?a=a", 400, " b "),
        ("/v1/streams/s/keys?limit=many", 400, "limit"),
    ],
)
def test_a_bad_request_names_its_fault(url, path, status, named):
    reply = request(url + path)
    assert reply.status == status
    assert named in reply.json["error"]


@pytest.mark.parametrize(
    ("body", "status", "named"),
    [
        ({}, 400, "expression"),
        ({"expression": "a &"}, 400, "expression"),
        ({"expression": "a", "strat": "-1h"}, 400, "strat"),
        ({"expression": "a", "operands": {"b": {}}}, 400, "'b'"),
        ({"expression": "a", "stream": "nope"}, 404, "nope"),
        ({"expression": "|".join("abcdefghi")}, 400, "8"),
        ({"expression": "(" * 5000}, 400, "expression"),
        ({"expression": "a" * (2**20 + 1000)}, 413, "size"),
    ],
)
def test_a_bad_query_names_its_fault(url, body, status, named):
    reply = request(f"{url}/v1/query", body=body)
    assert reply.status == status
    assert named in reply.json["error"].lower()
