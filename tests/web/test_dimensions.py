"""`filter` and `by` over HTTP, and from the client."""

from asyncio import run

import pytest

from gmstream import Client
from tests.events_by_hand import stream_of
from tests.workers import request

EVENTS = [
    (0, "cdg:FR:acme", 1, 10),
    (0, "cdg:DE:acme", 1, 10),
    (0, "fra:DE:acme", 2, 5),
    (0, "fra:FR:zeta", 2, 5),
    (0, "fra:FR:zeta", 3, 1),
]
STREAM = stream_of(EVENTS, name="cdn", key=["edge", "country", "customer"], distinct=True)


@pytest.mark.parametrize(
    ("method", "keys"),
    [
        *((name, ["DE"]) for name in ("cardinality", "distinct", "sketch", "series", "drift")),
        *((name, ["DE", "FR"]) for name in ("similarity", "weighted_jaccard", "similarities")),
        ("similar", ["FR"]),
        ("keys", []),
    ],
)
def test_the_client_gets_what_the_stream_gives(serve, method, keys):
    view, client = {"filter": {"customer": "acme"}, "by": "country"}, Client(serve(STREAM))
    expected = run(getattr(STREAM, method)(*keys, **view))
    assert getattr(client, method)("cdn", *keys, **view) == expected
    assert getattr(client, method)("cdn", *keys) != expected


def test_a_dimensions_values(serve):
    client = Client(serve(STREAM))
    ranking = client.values("cdn", "country", filter={"edge": "fra"})
    assert [(each.key, each.value) for each in ranking.keys] == [("FR", 6), ("DE", 5)]
    assert client.status("cdn").dimensions == ("edge", "country", "customer")


def test_operands_take_the_querys_view_where_they_have_none(serve):
    query = Client(serve(STREAM)).query
    assert query("FR & DE", by="country").value == 15
    assert query("FR & DE", by="country", filter="customer=acme").value == 10
    operands = {"x": {"filter": {"country": "DE"}}, "y": {"filter": {"country": "FR"}}}
    assert query("x - y", operands, filter={"customer": "acme", "country": "US"}).value == 5
    operands = {"x": {"by": "edge", "keys": "fra"}, "y": {"by": [], "keys": "fra:DE:acme"}}
    assert query("FR & x - y", operands, by="country").value == 1


def test_a_body_may_have_a_filter_as_an_object(serve):
    body = {"expression": "cdg | fra", "by": "edge", "filter": {"country": ["DE"]}}
    assert request(f"{serve(STREAM)}/v1/query", body=body).json["value"] == 15


@pytest.mark.parametrize(
    ("route", "given"),
    [("keys", {"by": "x"}), ("sketch", {"filter": "x=1"}), ("values", {"dimension": "x"})],
)
def test_an_unknown_dimension_is_a_400_that_lists_the_real_ones(serve, route, given):
    reply = request(f"{serve(STREAM)}/v1/streams/cdn/{route}", **given)
    assert reply.status == 400
    assert reply.json["error"].endswith("dimensions are 'edge', 'country', 'customer'")
