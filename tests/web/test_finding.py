"""Finding keys by `search`, the least by `order`, and names that are no key's."""

import pytest

from gmstream import Client, QueryError
from tests.web.local_api import served
from tests.web.scenes import Scene, cdn
from tests.workers import request

VALUES = ["Zürich", "ZÜRICH-nord", "12:30", "a\\b", "a.b", "axb", "(", "two\nlines"]


@pytest.fixture(scope="module")
def url():
    odd = Scene("odd", key=["place", "gate"], measure=["count(*) as n", "1 / (n - 1) as rate"])
    odd.send(0, [{"place": it, "gate": "G"} for n, it in enumerate(VALUES) for _ in range(n + 1)])
    shop = Scene()
    shop.add(0, {"early": [1]})
    shop.add(5, {"late": [1]})
    with served(odd.stream, shop.stream, cdn().stream) as url:
        yield url


@pytest.mark.parametrize(
    ("search", "found"),
    [
        ("ÜRi", {"Zürich", "ZÜRICH-nord"}),
        ("2:3", {"12:30"}),
        ("A\\B", {"a\\b"}),
        ("a.b", {"a.b"}),
        ("(", {"("}),
        ("o\nl", {"two\nlines"}),
        ("\\E", set()),
    ],
)
def test_a_search_is_plain_text_in_any_case(url, search, found):
    client = Client(url)
    assert {it.key for it in client.values("odd", "place", search=search).keys} == found
    assert client.keys("odd", search=search).total == len(found)
    rows = client.table("odd", by=["place", "gate"], search=search)
    assert set(rows["place"].to_pylist()) == found


def test_a_search_combines_with_a_prefix_and_has_a_limit(url):
    client = Client(url)
    similar = client.similar("cdn", "cdg:FR:acme", prefix="fra", search="de:A")
    assert [it.key for it in similar.keys] == ["fra:DE:acme"]
    assert client.keys("cdn", search="é:" * 500).total == 0
    with pytest.raises(QueryError, match="1,001 characters; the limit is 1,000"):
        client.keys("cdn", search="x" * 1001)


def test_a_table_puts_the_smallest_first_and_nulls_still_last(url):
    def places(order, **more):
        return Client(url).table("odd", by="place", order=order, **more)["place"].to_pylist()

    assert places("n:asc", limit=3) == VALUES[:3]
    assert places("rate:asc") == VALUES[::-1]
    with pytest.raises(QueryError, match="no measure 'n:up'"):
        places("n:up")


def test_an_expression_names_the_keys_that_the_stream_has_never_had(url):
    body = {"expression": "late | early | LATE", "stream": "shop", "start": "2013-07-04T12:05"}
    reply = request(f"{url}/v1/query", body=body).json
    assert (reply["value"], reply["operands"]["early"]["value"]) == (2, 0)
    assert reply["unknown"] == ["LATE"]
