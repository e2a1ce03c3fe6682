"""Who may ask about which streams: whoever has a token, or with none set, this machine."""

import hmac
import ipaddress
import logging
import re
import ssl
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self, TypeVar

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.log import server_logger

from gmstream.errors import ConfigError
from gmstream.secrets import (
    STREAM_TOKENS_VARIABLE,
    TOKEN_VARIABLE,
    fits_header,
    read_secret,
    read_token,
)
from gmstream.settings.names import is_name
from gmstream.settings.schema import ServerOptions
from gmstream.tls import client_context, server_context, trusting_also

_MAX_STREAM_TOKENS = 1_000  # each request is compared with all of them

T = TypeVar("T")


@dataclass(frozen=True)
class Scope:
    """The streams that a caller may see. To that caller no other stream exists."""

    names: frozenset[str] | None = None
    """None means every stream, and the worker itself."""

    @property
    def is_limited(self) -> bool:
        return self.names is not None

    def check_unlimited(self) -> None:
        if self.is_limited:
            raise web.HTTPForbidden(text="this route needs the workers' own token")

    def select(self, by_stream: Mapping[str, T]) -> dict[str, T]:
        return {n: it for n, it in by_stream.items() if self.names is None or n in self.names}


@dataclass(frozen=True)
class Access:
    token: str | None = field(default=None, repr=False)
    """It opens everything, and workers send it to each other."""
    insecure: bool = False
    """With no token, let everyone in."""
    own_host: str | None = None
    """The name that other workers call this one by."""
    stream_tokens: Mapping[str, frozenset[str]] = field(default_factory=dict, repr=False)
    """The names of the streams that each further token opens."""
    server_tls: ssl.SSLContext | None = None
    """For every port that this process listens on. None means plain text."""
    peer_tls: ssl.SSLContext | None = None
    """Verifies other workers. None trusts the system's authorities."""

    @classmethod
    def read(
        cls, options: ServerOptions, server_ca: Path | None = None, own_host: str | None = None
    ) -> Self:
        """From the files that the options name, and the environment."""
        token = read_token(options.get("token_file"))
        stream_tokens = _read_stream_tokens(options.get("stream_tokens_file"), token)
        certificate, key = options.get("server_cert"), options.get("server_key")
        if key and not certificate:
            raise ConfigError("server_key is given without server_cert: give both, to turn on TLS")
        server_tls = server_context(certificate, key) if certificate else None
        if server_ca:
            peer_tls: ssl.SSLContext | None = client_context(server_ca)
        else:  # workers that share one certificate need no authority
            peer_tls = trusting_also(certificate) if certificate else None
        return cls(token, options["insecure"], own_host, stream_tokens, server_tls, peer_tls)

    @property
    def headers(self) -> dict[str, str]:
        return {"Authorization": f"Bearer {self.token}"} if self.token else {}

    def scope_of(self, token: str) -> Scope | None:
        """None if the token is refused."""
        given = token.encode(errors="surrogatepass")
        return self.scope_where(lambda known: hmac.compare_digest(given, known.encode()))

    def scope_where(self, is_callers: Callable[[str], bool]) -> Scope | None:
        """For a protocol that proves a token without sending it. None if no token is the caller's.

        With no token set, every caller sees every stream: `check_bind` decides who can call.
        """
        if not self.token:
            return Scope()
        known = {**self.stream_tokens, self.token: None}
        scopes = [Scope(names) for token, names in known.items() if is_callers(token)]
        return scopes[0] if scopes else None

    def check(self, request: web.Request) -> Scope:
        scheme, _, given = request.headers.get("Authorization", "").partition(" ")
        scope = self.scope_of(given.strip() if scheme.lower() == "bearer" else "")
        if scope is None:
            raise web.HTTPUnauthorized(
                text="the token is missing or wrong: send `Authorization: Bearer TOKEN`",
                headers={"WWW-Authenticate": "Bearer"},
            )
        if not (self.token or self.insecure or self._is_local(request)):
            raise web.HTTPForbidden(
                text=f"with no token only localhost may ask: set {TOKEN_VARIABLE} on every worker"
            )
        return scope

    def check_bind(self, host: str) -> None:
        if not (self.token or self.insecure or is_loopback(host)):
            raise ConfigError(
                f"host {host} can be reached from other machines, and no token is set: "
                f"set {TOKEN_VARIABLE}, or pass --insecure to let anyone ask"
            )

    def _is_local(self, request: web.Request) -> bool:
        # A web page can point its own name at 127.0.0.1 (DNS rebinding), so check Host too.
        host = re.sub(r":\d*$", "", request.host).strip("[]").lower()
        is_own_name = is_loopback(host) or host == self.own_host
        return is_own_name and (not request.remote or is_loopback(request.remote))


def _read_stream_tokens(file: Path | None, workers_token: str | None) -> dict[str, frozenset[str]]:
    """An error quotes nothing from a line, since any word of it may be a token."""
    text, tokens = read_secret(STREAM_TOKENS_VARIABLE, file), {}
    if text and not workers_token:
        raise ConfigError(f"stream tokens need the workers' own token too: set {TOKEN_VARIABLE}")
    for number, line in enumerate((text or "").split("\n"), 1):
        if not (words := line.split()) or words[0].startswith("#"):
            continue
        token, names, place = words[0], words[-1].split(","), f"line {number} of the stream tokens"
        if len(words) != 2 or not fits_header(token) or not all(map(is_name, names)):
            raise ConfigError(
                f"{place} is not TOKEN STREAM,STREAM: write a token in ASCII, a space, and the "
                "names of its streams with only commas between"
            )
        if token in tokens or token == workers_token:
            raise ConfigError(f"{place} repeats a token that is in use: give it one of its own")
        tokens[token] = frozenset(names)
        if len(tokens) > _MAX_STREAM_TOKENS:
            raise ConfigError(f"there are over {_MAX_STREAM_TOKENS:,} stream tokens: give fewer")
    return tokens


def hide_malformed_requests() -> None:
    """aiohttp's error quotes the line that it cannot parse, and that may hold the token."""
    server_logger.addFilter(_without_request)


def _without_request(record: logging.LogRecord) -> bool:
    if record.exc_info and isinstance(error := record.exc_info[1], HttpProcessingError):
        text = f"{record.getMessage()}: it is not valid HTTP ({type(error).__name__})"
        record.msg, record.args, record.exc_info = text, (), None
    return True


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.removeprefix("::ffff:")).is_loopback
    except ValueError:
        return host == "localhost"
