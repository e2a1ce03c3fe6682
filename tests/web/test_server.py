"""Requests that are not valid HTTP, or never end."""

import asyncio
import socket

import faust
import pytest
from aiohttp.test_utils import TestServer
from yarl import URL

import gmstream
from gmstream.web import server

HEAD = b"POST /v1/query HTTP/1.1\r\nHost: localhost\r\n"
MALFORMED = [
    HEAD + b"Authorization: Bearer hunter2\r\r\n\r\n",
    HEAD + b"Authorization : Bearer hunter2\r\n\r\n",
    HEAD + b"Authorization: Bearer " + b"hunter2" * 10_000 + b"\r\n\r\n",
]


def until_closed(url, data):
    with socket.create_connection(("127.0.0.1", URL(url).port), timeout=10) as connection:
        connection.sendall(data)
        return connection.makefile("rb").read()


@pytest.fixture(autouse=True)
def no_earlier_filter(monkeypatch):
    monkeypatch.setattr("aiohttp.log.server_logger.filters", [])


@pytest.mark.parametrize("data", MALFORMED, ids=["return", "space", "long"])
def test_a_malformed_request_is_logged_without_its_text(serve, caplog, data):
    assert b" 400 " in until_closed(serve(token="hunter2"), data)
    assert "127.0.0.1" in caplog.text
    assert "hunter2" not in caplog.text


def test_nor_does_a_faust_apps_server_log_the_text(caplog):
    async def ask():
        app = faust.App("shop", broker="kafka://127.0.0.1:1")
        gmstream.attach(app, "orders")
        app.on_webserver_init(app.web)
        async with TestServer(app.web.web_app) as own:
            return await asyncio.to_thread(until_closed, own.make_url(""), MALFORMED[0])

    assert b" 400 " in asyncio.run(ask())
    assert "127.0.0.1" in caplog.text
    assert "hunter2" not in caplog.text


def test_a_client_does_not_quote_a_token_that_it_cannot_send():
    with pytest.raises(gmstream.ConfigError) as refusal:
        gmstream.Client("http://127.0.0.1:1", "hunter2\r")
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(
    ("token", "data"),
    [
        ("sesame", b""),
        ("sesame", HEAD),
        ("sesame", HEAD + b"\r\nPOST"),
        (None, HEAD + b"Content-Length: 9\r\n\r\n{"),
    ],
    ids=["nothing", "headers", "second request", "body"],
)
def test_a_half_sent_request_is_closed(serve, monkeypatch, caplog, token, data):
    monkeypatch.setattr(server, "_MAX_REQUEST_WAIT_S", 0.1)
    until_closed(serve(token=token), data)  # which raises TimeoutError if it stays open
    assert "aiohttp" not in caplog.text
