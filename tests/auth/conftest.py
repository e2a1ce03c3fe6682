import pytest

from tests.auth.identity import IdentityProvider


@pytest.fixture
def identity(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with IdentityProvider() as server:
        yield server
