import asyncio
import contextlib
import inspect
import socket
import threading
from datetime import date
from functools import partial
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest

from gmstream.errors import ConfigError, FormatError, IncompleteError, QueryError, UnavailableError
from gmstream.query.stream import Stream, gatherer_of
from gmstream.settings.stream import Settings
from gmstream.web.access import Access
from gmstream.web.api import Api
from gmstream.web.client import Client
from gmstream.windows import Pane
from gmstream.windows.left_out import Cause, LeftOut
from tests.web.local_api import day, served, sketch_of, stream_of, watched_stream

ODD_KEYS = ["a&key=b", "50% + #1/2?", "é\n\x1b[2J", "", " "]
MANY = dict.fromkeys(range(5000), 1.5)
SITES = stream_of(
    "sites",
    {
        1: {"A": {1: 10, 2: 20}, "B": {2: 20, 3: 5}, "many": MANY, "42": {9: 7}},
        2: {"A": {2: 20, 4: 1}} | {key: {key or "x": 100 + n} for n, key in enumerate(ODD_KEYS)},
    },
)


@pytest.fixture(scope="module")
def client():
    with served(SITES, stream_of("other", {1: {"A": {1: 10}}})) as url:
        yield Client(url + "/")


@contextlib.contextmanager
def answering(status, body=b"", **headers):
    """Some other server, which gives one reply to everything. Gives its URL and its requests."""
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            self.send_response(status)
            for name, value in headers.items():
                self.send_header(name.replace("_", "-"), value)
            self.end_headers()
            self.wfile.write(body)

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", requests
        finally:
            server.shutdown()


@pytest.mark.parametrize(
    ("method", "keys", "options"),
    [
        ("cardinality", [], {}),
        ("cardinality", ["many"], {"confidence": 0.5}),
        ("cardinality", ["A", "B"], {"start": day(2)}),
        ("cardinality", ["unseen"], {"end": date(2024, 1, 2)}),
        ("similarity", ["A", "B"], {"end": "2024-01-02T00:00:00+00:00"}),
        ("series", ["A"], {"start": day(1).timestamp()}),
        ("drift", ["A", "B"], {"start": day(2), "confidence": 0.5}),
        ("weighted_jaccard", ["A", "B"], {}),
        ("similar", ["A"], {"limit": 2, "offset": 1, "end": day(2)}),
        ("similar", [""], {"prefix": "a&"}),
        ("similarities", ["many", "B", "A", "B", 42, ""], {"confidence": 0.5}),
        ("status", [], {}),
        ("keys", [], {}),
        ("keys", [], {"limit": 2, "offset": 1}),
        ("keys", [], {"prefix": "50%"}),
        ("sketch", ["A", "many"], {"end": day(2)}),
    ],
)
def test_it_returns_what_the_stream_itself_does(client, method, keys, options):
    expected = asyncio.run(getattr(SITES, method)(*keys, **options))
    assert getattr(client, method)("sites", *keys, **options) == expected


def test_distinct_counts_alerts_and_rejections_are_the_streams_own_too():
    stream = watched_stream("watched", "A")
    with served(stream) as url:
        client = Client(url)
        for key in ("A", "unseen"):
            assert client.distinct("watched", key) == asyncio.run(stream.distinct(key))
        assert client.alerts("watched") == asyncio.run(stream.alerts()) != []
        assert client.rejections("watched") == asyncio.run(stream.rejections()) != []


def test_every_public_route_has_a_method():
    paths = {getattr(route, "path", "") for route in Api(Access()).routes()}
    # The others are for browsers, probes, Prometheus and other workers.
    names = {path.rpartition("/")[2] for path in paths if path.startswith("/v1/")}
    assert {"streams", "query", "drift"} < names
    assert names - {"openapi.json"} - set(vars(Client)) == set()


@pytest.mark.parametrize(
    "name",
    [name for name, _ in inspect.getmembers(Stream, inspect.iscoroutinefunction) if name[0] != "_"],
)
def test_a_method_takes_a_streams_name_and_then_what_the_stream_takes(name):
    ours, theirs = (inspect.signature(getattr(kind, name)) for kind in (Client, Stream))
    this, stream, *rest = ours.parameters.values()
    assert stream.name == "stream"
    assert ours.replace(parameters=[this, *rest]) == theirs


def test_streams(client):
    sites, other = client.streams()
    assert sites == asyncio.run(SITES.status())
    assert (other.name, other.accepted, other.start, other.end) == ("other", 1, day(1), day(2))


def test_a_key_may_hold_any_text(client):
    assert [client.cardinality("sites", key).value for key in ODD_KEYS] == [100, 101, 102, 103, 104]


@pytest.mark.parametrize("key", [42, 42.0, b"42", np.int32(42)])
def test_a_key_is_the_same_however_it_is_typed(client, key):
    assert client.sketch("sites", key) == sketch_of({9: 7})
    assert client.query("k", {"k": {"keys": [key]}}, stream="sites").value == 7


def test_an_expression_of_keys(client):
    answer = client.query("A - B", stream="sites", end=day(2))
    assert (answer.value, answer.exact, answer.start, answer.end) == (10, True, day(1), day(2))


def test_operands_have_their_own_stream_keys_and_range(client):
    operands = {
        "new": {"keys": ["A"], "start": day(2)},
        "old": {"keys": ["A"], "end": day(2)},
        "there": {"keys": "A", "stream": "other"},
    }
    assert client.query("(new - old) | there", operands, stream="sites").value == 11


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda c: c.cardinality("../../healthz?"), "no stream is named '../../healthz\\?'"),
        (lambda c: c.cardinality("sites", start="soon"), "start is 'soon'"),
        (lambda c: c.status("nope"), "no stream is named 'nope'"),
        (lambda c: c.distinct("sites"), "set distinct = true"),
        (lambda c: c.cardinality("sites", None), "key"),
        (lambda c: c.keys("sites", prefix="\udcff"), "not valid Unicode"),
        (lambda c: c.query("A &", stream="sites"), "position 4"),
        (lambda c: c.query("a", {"a": {"key": "A"}}), "unknown field `key`"),
    ],
)
def test_a_bad_query_says_what_is_wrong(client, ask, message):
    with pytest.raises(QueryError, match=message):
        ask(client)


def test_a_missing_partition_is_unavailable():
    class Recovering:
        async def gather(self, selection):
            raise IncompleteError("partition 3 is recovering", [3])

    stream = Stream(Settings.parse("s", {}), Recovering())
    with served(stream) as url, pytest.raises(UnavailableError, match="3 is recovering") as caught:
        Client(url).cardinality("s")
    assert caught.value.missing == [3]


def test_the_token():
    with served(SITES, token="right-token") as url:
        assert Client(url, "right-token").cardinality("sites", "B").value == 25
        assert "right-token" not in repr(Client(url, "right-token"))
        with pytest.raises(ConfigError, match="needs a token"):
            Client(url).streams()
        for token in ("wrong-token", "wrong-token\r\nHost: x"):
            with pytest.raises(ConfigError, match="token") as caught:
                Client(url, token).streams()
            assert "wrong-token" not in str(caught.value)


def test_a_refused_connection_is_one_plain_message():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(UnavailableError) as caught:
            Client(url).streams()
    assert str(caught.value) == (
        f"no answer from {url} (Connection refused): "
        "check the URL, and that a worker is running there"
    )


def test_a_silent_server_times_out():
    with socket.create_server(("127.0.0.1", 0)) as silent:
        client = Client(f"http://127.0.0.1:{silent.getsockname()[1]}", timeout=0.05)
        with pytest.raises(UnavailableError, match="timed out"):
            client.streams()


@pytest.mark.parametrize("status", [301, 302, 307, 308])
def test_the_token_never_follows_a_redirect(status):
    with (
        answering(200) as (elsewhere, requests),
        answering(status, Location=elsewhere) as (url, _),
        pytest.raises(ConfigError, match="redirects"),
    ):
        Client(url, "token").streams()
    assert requests == []


def test_a_proxy_serves_other_hosts_but_never_loopback(monkeypatch):
    with answering(200, b'{"streams": []}') as (proxy, requests), served(SITES) as url:
        monkeypatch.setenv("http_proxy", proxy)
        monkeypatch.setenv("no_proxy", "")
        assert len(Client(url).streams()) == 1
        assert len(Client(url.replace("127.0.0.1", "LOCALHOST")).streams()) == 1
        assert requests == []
        assert Client("http://worker.invalid").streams() == []
        assert requests == ["http://worker.invalid/v1/streams"]


@pytest.mark.parametrize(
    ("status", "body", "headers", "kind", "message"),
    [
        (200, b"<html>", {}, ConfigError, "does not answer as gmstream does"),
        (200, b'{"streams": 1}', {}, FormatError, "cannot read the reply"),
        (200, b'{"str', {"Content_Length": "99"}, UnavailableError, "cut short"),
        (404, b"<html>", {}, ConfigError, r"404 \(Not Found\)"),
        (502, b"<html>", {}, UnavailableError, r"502 \(Bad Gateway\)"),
        (400, b'{"error": "\\u001b[2J"}', {}, QueryError, r"^\\x1b\[2J$"),
    ],
)
def test_replies_of_other_servers(status, body, headers, kind, message):
    with answering(status, body, **headers) as (url, _), pytest.raises(kind, match=message):
        Client(url).streams()


@pytest.mark.parametrize(
    "url",
    [
        *(
            "",
            "worker:6066",
            "file:///tmp",
            "http://",
            "http://a b",
            "http://a:port",
            "http://a..b",
        ),
        *("http://[::1", "http://user:secret@worker", "http://worker/?token=secret"),
    ],
)
def test_a_bad_url_is_refused_before_any_request(url):
    with pytest.raises(ConfigError) as caught:
        Client(url)
    assert "secret" not in str(caught.value)


@pytest.mark.parametrize(
    ("cause", "said"), [(Cause.REJECTED, "incomplete: 3 rejected"), (Cause.TRIMMED, "incomplete")]
)
def test_a_sketch_of_a_range_that_lacks_events_gives_no_exact_estimate(cause, said):
    stream, left_out = stream_of("s", {n: {"A": {1: 10}, "B": {2: 5}} for n in (1, 2)}), LeftOut()
    left_out.add(cause, Pane(*(int(day(n).timestamp() * 1000) for n in (1, 2))), 3)
    gatherer_of(stream).source.marks = left_out.marks
    with served(stream) as url:
        for ask in (
            partial(Client(url).sketch, "s"),
            lambda *it, **more: asyncio.run(stream.sketch(*it, **more)),
        ):
            total = (ask("A") | ask("B")).cardinality()
            assert (total.exact, str(total)) == (False, f"15 ({said})")
            assert ask("A", start=day(2)).cardinality().exact
