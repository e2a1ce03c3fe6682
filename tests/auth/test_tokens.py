"""Fetching and renewing tokens, from a provider on loopback and by a clock that the test sets."""

import sys
import traceback
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from gmstream import ConfigError, TokenProvider, UnavailableError
from gmstream.auth import sources, tokens
from gmstream.kafka.sasl.oauth import msk_region
from tests.auth.identity import CLIENT_ID, SECRET
from tests.cli.runner import error


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(s=0)
    monkeypatch.setattr(tokens, "monotonic", lambda: clock.s)
    return clock


@pytest.fixture
def oidc(identity):
    return sources.from_oidc(identity.url, CLIENT_ID, SECRET, None)


def test_a_token_serves_all_threads_for_half_its_life(identity, oidc, clock):
    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(lambda _: oidc.get(), range(8))) == {identity.granted[0]}
    clock.s = 1799
    assert [oidc.get()] == identity.granted
    clock.s = 1800
    assert oidc.get() == identity.granted[1]


def test_the_old_token_serves_through_an_outage_until_it_expires(identity, oidc, clock, caplog):
    old, identity.failure = oidc.get(), (500, b"")
    for clock.s in (1800, 1801, 3599):
        assert oidc.get() == old
    assert len(identity.requests) == 3  # not at 1801, so soon after a failure
    clock.s = 3600
    with pytest.raises(UnavailableError, match="HTTP 500"):
        oidc.get()
    assert len(caplog.records) == 1
    identity.failure, clock.s = None, 3602
    assert oidc.get() == identity.granted[1]


def test_a_provider_that_hangs_holds_up_nobody_who_has_a_token(identity, oidc, clock, monkeypatch):
    old = oidc.get()
    monkeypatch.setattr(tokens, "_MAX_WAIT_WITH_OLD_S", 0.01)
    monkeypatch.setattr(tokens, "_MAX_WAIT_S", 0.02)
    identity.answering.clear()
    clock.s = 1800
    assert oidc.get() == old
    clock.s = 3600
    with pytest.raises(UnavailableError, match="no answer"):
        oidc.get()


@pytest.mark.parametrize(
    ("reply", "advice"),
    [
        ((401, {"error": "invalid_client", "error_description": SECRET}), "client id and secret"),
        ((400, {"error": "invalid_scope"}), "check the scope"),
        ((400, {"error": SECRET}), "HTTP 400 with no token"),
        ((302, b""), "it redirects"),
        ((200, b"<html>\xff"), "HTTP 200 with no token"),
        ((200, ["hunter2"]), "HTTP 200 with no token"),
        ((200, {"access_token": "hunter2\r\nmore"}), "not printable ASCII"),
    ],
)
def test_a_failure_has_advice_and_nothing_of_the_reply(identity, oidc, reply, advice):
    identity.failure = reply
    with pytest.raises(UnavailableError, match=f"from {identity.url}: .*{advice}") as caught:
        oidc.get()
    assert "hunter2" not in "".join(traceback.format_exception(caught.value))
    assert [path for path, _ in identity.requests] == ["/token"]


@pytest.mark.parametrize(("given", "lifetime_s"), [("40", 40), (None, 300), (-1, 300)])
def test_a_lifetime_may_be_text_or_missing(identity, oidc, clock, given, lifetime_s):
    identity.failure = 200, {"access_token": "a", "expires_in": given}
    for clock.s, requests in ((0, 1), (lifetime_s / 2 - 1, 1), (lifetime_s / 2, 2)):
        assert oidc.get() == "a"
        assert len(identity.requests) == requests


def test_a_file_is_read_anew_and_may_be_missing_while_it_is_replaced(tmp_path):
    file = tmp_path / "token"
    provider = TokenProvider.file(file)
    for text in ("first", "second"):
        file.write_text(f"{text}\n")
        assert provider.tokens.get() == text
    file.unlink()
    assert provider.tokens.get() == "second"


@pytest.mark.parametrize(
    ("broker", "region"),
    [
        ("b-1.shop.abc123.c2.kafka.eu-west-3.amazonaws.com:9098", "eu-west-3"),
        ("boot-abc123.c1.kafka-serverless.us-east-2.amazonaws.com:9098", "us-east-2"),
        ("b-1.shop.abc123.c2.kafka.cn-north-1.amazonaws.com.cn:9098", "cn-north-1"),
        ("kafka.internal:9098", "ap-south-1"),
    ],
)
def test_the_region_of_msk_is_in_its_name_or_else_the_environment(monkeypatch, broker, region):
    monkeypatch.setenv("AWS_REGION", "ap-south-1")
    assert msk_region(broker) == region


def test_msk_says_which_extra_it_needs(monkeypatch):
    monkeypatch.setitem(sys.modules, "aws_msk_iam_sasl_signer.MSKAuthTokenProvider", None)
    with pytest.raises(ConfigError, match=r"gmstream\[msk\]"):
        TokenProvider.msk("eu-west-3")


@pytest.mark.parametrize(
    ("flags", "advice"),
    [
        ("--oauth-url=https://login.test", "need --sasl OAUTHBEARER"),
        ("--sasl=oauthbearer", "needs --oauth-url, or else a token"),
        ("--sasl=oauthbearer --username=me", "give --oauth-url too"),
        ("--sasl=oauthbearer --oauth-url=https://login.test --username=me", "a client secret"),
        ("--sasl=oauthbearer --oauth-extensions=pool", "as in logicalCluster="),
        ("--sasl=aws_msk_iam --username=me", "uses AWS credentials"),
        ("--sasl=aws_msk_iam", "set AWS_REGION"),
    ],
)
def test_flags_that_do_not_go_together(monkeypatch, flags, advice):
    for name in ("GMSTREAM_KAFKA_PASSWORD", "AWS_REGION", "AWS_DEFAULT_REGION"):
        monkeypatch.delenv(name, raising=False)
    assert advice in error("worker", "--broker=kafka.test", "--topic=t", *flags.split(), status=2)


def test_a_password_in_the_url_is_refused_and_not_repeated():
    with pytest.raises(ConfigError, match="no password in it") as caught:
        TokenProvider.oidc("https://me:hunter2@login.test/token", "me", "secret")
    assert "hunter2" not in str(caught.value)
