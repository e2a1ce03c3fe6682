"""Signing in to a registry with OAuth, and with secrets in files."""

from base64 import b64encode

import pytest

from gmstream.auth import tokens
from gmstream.errors import ConfigError, UnavailableError
from gmstream.formats.registry import credential
from tests.auth.identity import CLIENT_ID, SECRET, IdentityProvider
from tests.formats.decoding import event, listed
from tests.formats.messages.writing import avro, avro_record

SCHEMA = avro_record("Event", id="long")


@pytest.fixture
def identity(registry, monkeypatch):
    with IdentityProvider() as server:
        monkeypatch.setenv(credential.OAUTH_URL, server.url)
        monkeypatch.setenv(credential.USERNAME, CLIENT_ID)
        monkeypatch.setenv(credential.PASSWORD, SECRET)
        yield server


def look_up(registry, decoder):
    """Decode a message of a new schema. Returns the Authorization header that fetched it."""
    value = avro(registry.add(SCHEMA), SCHEMA, {"id": 7})
    assert listed(registry.decode(value, decoder=decoder)) == [event(7)]
    return registry.last_headers["Authorization"]


def test_a_token_is_renewed_when_it_is_old_or_refused(registry, identity, monkeypatch):
    now = [0]
    monkeypatch.setattr(tokens, "monotonic", lambda: now[0])
    decoder = registry.decoder()
    for now[0], number in ((0, 0), (1000, 0), (4000, 1)):
        assert look_up(registry, decoder) == f"Bearer {identity.granted[number]}"

    registry.authorization, now[0] = "another", 4010
    with pytest.raises(UnavailableError, match=r"HTTP 401.*accepts the tokens"):
        look_up(registry, decoder)
    registry.authorization = None
    assert look_up(registry, decoder) == f"Bearer {identity.granted[2]}"


def test_the_scope_and_confluents_headers_are_sent(registry, identity, monkeypatch):
    monkeypatch.setenv(credential.OAUTH_SCOPE, "schemas")
    monkeypatch.setenv(credential.OAUTH_EXTENSIONS, "logicalCluster=lsrc-1, identityPoolId=pool-2")
    look_up(registry, registry.decoder())
    assert identity.requests[0][1]["scope"] == ["schemas"]
    assert registry.last_headers["target-sr-cluster"] == "lsrc-1"
    assert registry.last_headers["Confluent-Identity-Pool-Id"] == "pool-2"


def test_with_no_token_the_stream_waits_and_the_registry_gets_no_secret(registry, identity):
    identity.failure = 503, b""
    with pytest.raises(UnavailableError, match=r"cannot get a token from .*HTTP 503"):
        look_up(registry, registry.decoder())
    assert not registry.requests


def test_a_token_endpoint_needs_a_secret(registry, identity, monkeypatch):
    monkeypatch.delenv(credential.PASSWORD)
    with pytest.raises(ConfigError, match=credential.PASSWORD):
        registry.decoder()


def test_secrets_in_files(registry, monkeypatch, tmp_path):
    (file := tmp_path / "secret").write_text("first\n")
    monkeypatch.setenv(credential.USERNAME, "me")
    monkeypatch.setenv(f"{credential.PASSWORD}_FILE", str(file))
    assert look_up(registry, registry.decoder()) == f"Basic {b64encode(b'me:first').decode()}"

    monkeypatch.setenv(f"{credential.TOKEN}_FILE", str(file))
    decoder = registry.decoder()
    for token in ("second", "third"):
        file.write_text(token)
        assert look_up(registry, decoder) == f"Bearer {token}"
