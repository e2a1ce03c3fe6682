"""A token that opens some streams learns nothing of the others."""

from types import SimpleNamespace

import pytest

from gmstream import Client, ConfigError, QueryError
from gmstream.web.access import Access
from gmstream.web.api import Api
from gmstream.web.peers import GATHER_ROUTE
from tests.web.every_route import walk
from tests.web.local_api import served, served_api, watched_stream
from tests.web.scenes import Scene
from tests.workers import bearer, request

TOKENS = {"token": "all", "stream_tokens": {"shops": frozenset({"shop", "elsewhere"})}}


def busy_stream(name, key):
    """It has closed windows, so that /metrics has estimates, and an alert and a rejection."""
    scene = Scene(name, distinct=True, top=3, alerts=[{"name": f"{name}-high", "above": 1}])
    for minute in range(4):
        scene.send(minute, [{"key": key, "id": f"{name}-{n}"} for n in range(5)])
        scene.reach(minute)
    scene.reject("bad_weight", f"{key} weighs -1")
    assert scene.alerts
    return scene.stream


def test_every_route_answers_as_if_the_other_stream_did_not_exist():
    shop, payroll = busy_stream("shop", "north"), busy_stream("payroll", "salaries")
    options = TOKENS | {"sql_port": 0}
    with served(payroll, shop, **options) as both, served(shop, **options) as alone:

        def replies(url, token):
            def get(path, **given):
                return request(url + path, headers=bearer(token), **given)

            return walk(get, own="shop", other="payroll")

        unlimited = replies(both, "all")  # first, so that caches and counters hold the other stream
        limited = replies(both, "shops")
        assert limited == replies(alone, "shops")
        assert replies(both, "wrong") == replies(alone, "wrong")
    for (route, name, *rest), (status, _, body) in limited.items():
        if name == "shop" and unlimited[route, name, *rest][0] == 200:
            assert status == 200, (route, body)
    answered = {route for (route, *_), (status, *_) in unlimited.items() if status == 200}
    unanswered = {route.path for route in Api(Access()).routes()} - answered
    assert unanswered == {GATHER_ROUTE}
    assert b'key="salaries"' in unlimited["/metrics", "shop", "{}"][2]


def test_the_only_stream_that_a_token_opens_needs_no_name():
    with served(watched_stream("payroll", "x"), watched_stream("shop", "north"), **TOKENS) as url:
        client = Client(url, "shops")
        assert [status.name for status in client.streams()] == ["shop"]
        assert client.query("north").value == 15
        with pytest.raises(QueryError, match=r"no stream is named 'payroll': there are \['shop'\]"):
            client.query("north - x", {"x": {"stream": "payroll"}})


def test_why_a_worker_is_not_ready_is_told_only_to_those_who_may_see_the_stream():
    api = Api(Access(**TOKENS))
    for name, reason in {"shop": None, "payroll": "the topic payroll is stalled"}.items():
        assigned = SimpleNamespace(not_ready_reason=lambda reason=reason: reason)
        api.peers[name] = SimpleNamespace(assigned=assigned)
    with served_api(api) as url:
        workers, shops, probe = (
            request(f"{url}/readyz", headers=it) for it in (bearer("all"), bearer("shops"), {})
        )
    assert (workers.status, shops.status, probe.status) == (503, 200, 503)
    assert b"payroll" in workers.body
    assert b"payroll" not in probe.body


def test_they_come_from_a_file_or_the_environment(tmp_path, monkeypatch):
    monkeypatch.setenv("GMSTREAM_TOKEN", "all")
    monkeypatch.setenv("GMSTREAM_STREAM_TOKENS", "one shop")
    assert Access.read({"insecure": False}).stream_tokens == {"one": {"shop"}}
    (file := tmp_path / "tokens").write_bytes(b"# Sales\r\none  shop,ads\r\n\r\n two\tshop \r\n")
    access = Access.read({"insecure": False, "stream_tokens_file": file})
    assert access.stream_tokens == {"one": {"shop", "ads"}, "two": {"shop"}}


@pytest.mark.parametrize(
    ("lines", "token", "message"),
    [
        ("hunter2 shop", "", "set GMSTREAM_TOKEN"),
        ("# Sales\nhunter2", "all", "line 2 of the stream tokens is not TOKEN STREAM,STREAM"),
        ("shop ads hunter2", "all", "line 1 .* is not"),
        ("shop hunter2=", "all", "line 1 .* is not"),
        ("hunter2 *", "all", "line 1 .* is not"),
        ("hunter2é shop", "all", "line 1 .* is not"),
        ("hunter2 shop\nhunter2 ads", "all", "line 2 .* repeats a token"),
        ("hunter2 shop", "hunter2", "line 1 .* repeats a token"),
        pytest.param(
            "\n".join(f"hunter2-{n} s" for n in range(1001)), "all", "over 1,000", id="many"
        ),
    ],
)
def test_a_mistake_is_refused_without_quoting_a_token(monkeypatch, lines, token, message):
    monkeypatch.setenv("GMSTREAM_TOKEN", token)
    monkeypatch.setenv("GMSTREAM_STREAM_TOKENS", lines)
    with pytest.raises(ConfigError, match=message) as caught:
        Access.read({"insecure": True})
    assert "hunter2" not in str(caught.value)
