from unittest.mock import Mock

import pytest
from aiohttp import web
from aiohttp.test_utils import make_mocked_request

from gmstream import ConfigError
from gmstream.secrets import read_token
from gmstream.web import dashboard
from gmstream.web.access import Access
from gmstream.web.api import Api
from tests.events_by_hand import stream_of
from tests.workers import request

OPEN = {"/healthz", "/readyz", *(route.path for route in dashboard.routes())}


def test_the_token_guards_every_route_but_the_probes_and_the_dashboards_files(serve):
    url = serve(stream_of([], name="s"), token="sesame")
    for route in Api(Access()).routes():
        path, body = route.path.format(name="s"), {} if route.method == "POST" else None
        for given in (None, "Bearer sesam", "Basic sesame", "Bearer sésame"):
            reply = request(url + path, body=body, headers=given and {"Authorization": given})
            assert reply.status == (200 if path in OPEN else 401), path
        assert (
            request(url + path, body=body, headers={"Authorization": "bearer sesame"}).status != 401
        )


@pytest.mark.parametrize(
    ("peer", "host", "is_let_in"),
    [
        ("127.0.0.1", "localhost:6066", True),
        ("::1", "[::1]:6066", True),
        ("127.0.0.1", "this-worker", True),
        ("127.0.0.1", "rebound.example:6066", False),
        ("192.0.2.7", "localhost:6066", False),
    ],
)
def test_with_no_token_only_localhost_may_ask(peer, host, is_let_in):
    transport = Mock(get_extra_info=lambda name: (peer, 1) if name == "peername" else None)
    call = make_mocked_request("GET", "/", {"Host": host}, transport=transport)
    Access(insecure=True).check(call)
    try:
        Access(own_host="this-worker").check(call)
    except web.HTTPForbidden:
        assert not is_let_in
    else:
        assert is_let_in


def test_listening_beyond_loopback_needs_a_token_or_consent():
    with pytest.raises(ConfigError, match="GMSTREAM_TOKEN, or pass --insecure"):
        Access().check_bind("0.0.0.0")
    Access("sesame").check_bind("0.0.0.0")
    Access(insecure=True).check_bind("0.0.0.0")


def test_the_token_comes_from_a_file_or_the_environment(tmp_path, monkeypatch):
    monkeypatch.setenv("GMSTREAM_TOKEN", "from-variable")
    assert read_token() == "from-variable"
    file = tmp_path / "token"
    file.write_bytes(b"\xef\xbb\xbffrom-file\r\n")
    assert read_token(file) == "from-file"
    monkeypatch.setenv("GMSTREAM_TOKEN_FILE", str(file))
    assert read_token() == "from-file"
    assert "from-file" not in repr(Access(read_token()))


@pytest.mark.parametrize(("content", "message"), [("\n", "is empty"), ("a b", "without spaces")])
def test_an_unusable_token_is_refused_and_not_ignored(tmp_path, content, message):
    (tmp_path / "token").write_text(content)
    with pytest.raises(ConfigError, match=message):
        read_token(tmp_path / "token")


def test_a_token_gives_the_streams_that_it_may_see():
    access = Access("sesame", stream_tokens={"shop's": frozenset({"shop", "elsewhere"})})
    streams = {"shop": 1, "payroll": 2}
    assert access.scope_of("sesame").select(streams) == streams
    assert access.scope_of("shop's").select(streams) == {"shop": 1}
    assert access.scope_where(lambda token: token[::-1] == "s'pohs").is_limited
    assert [access.scope_of(it) for it in ("", "shop", "sesame ", "\udcff")] == [None] * 4
    assert Access().scope_of("anything").select(streams) == streams
    assert "shop's" not in repr(access)
