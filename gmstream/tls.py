"""TLS contexts from PEM files, for Kafka and for gmstream's own ports."""

import ssl
from pathlib import Path

from gmstream.errors import ConfigError


def client_context(
    ca: Path | str | None,
    certificate: Path | None = None,
    key: Path | None = None,
    password: str = "",
) -> ssl.SSLContext:
    """Verifies the server against `ca` or the system's authorities."""
    try:
        context = ssl.create_default_context(cafile=ca)
    except OSError as error:
        raise ConfigError(f"cannot read {ca} as PEM certificates: {error}") from None
    return _presenting(context, certificate, key, password) if certificate else context


def server_context(certificate: Path, key: Path | None) -> ssl.SSLContext:
    return _presenting(ssl.create_default_context(ssl.Purpose.CLIENT_AUTH), certificate, key)


def trusting_also(certificate: Path) -> ssl.SSLContext:
    """Trusts the system's authorities, and this certificate whoever has signed it."""
    context = ssl.create_default_context()
    context.load_verify_locations(certificate)
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    return context


def _presenting(
    context: ssl.SSLContext, certificate: Path, key: Path | None, password: str = ""
) -> ssl.SSLContext:
    try:
        context.load_cert_chain(certificate, key, password=password)
    except OSError as error:
        raise ConfigError(
            f"cannot read {certificate} and {key or 'the key in it'} as a PEM certificate "
            f"and its unencrypted key: {error}"
        ) from None
    return context
