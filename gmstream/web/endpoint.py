"""Requests to a worker. It imports no heavy library, so that `gmstream query` starts quickly."""

import http.client
import ipaddress
import json
import random
import re
import ssl
import time
import urllib.request
from collections.abc import Mapping
from email.message import Message
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple
from urllib.parse import quote, urlencode, urlsplit

from gmstream.auth.http import json_object
from gmstream.errors import (
    ConfigError,
    GmstreamError,
    IncompleteError,
    QueryError,
    UnavailableError,
)
from gmstream.secrets import TOKEN_VARIABLE, fits_header
from gmstream.terminal import printable
from gmstream.tls import client_context

TIMEOUT_S = 90.0  # longer than a worker waits for its peers
_MIN_ATTEMPT_S = 1.0


class Reply(NamedTuple):
    status: int
    content: bytes
    headers: Message


class Endpoint:
    """A worker's address and token: requests go out, and replies or gmstream's errors come back."""

    def __init__(
        self,
        url: str,
        token: str | None = None,
        timeout_s: float = TIMEOUT_S,
        server_ca: Path | str | None = None,
    ) -> None:
        host = _host_of(url)
        if server_ca and not url.startswith("https:"):
            raise ConfigError(f"server_ca is given, but {url} has no TLS: begin it with https://")
        if token and not fits_header(token):
            raise ConfigError("the token has spaces or is not ASCII, so it cannot be the worker's")
        self.url = url.rstrip("/")
        self._timeout_s = timeout_s
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        # Only these handlers: urllib's default ones would send the token on after a redirect.
        self._opener = urllib.request.OpenerDirector()
        self._opener.add_handler(urllib.request.UnknownHandler())
        self._opener.add_handler(urllib.request.HTTPHandler())
        tls = client_context(server_ca) if server_ca else None
        self._opener.add_handler(urllib.request.HTTPSHandler(context=tls))
        if not _is_this_machine(host):
            self._opener.add_handler(urllib.request.ProxyHandler())

    def json(
        self, route: str, parameters: Mapping[str, Any] | None = None, body: object = None
    ) -> dict[str, Any]:
        if reply := json_object(self.fetch(route, parameters, body)):
            return reply
        raise self._not_gmstream()

    def streams(self) -> tuple[list[Any], dict[str, GmstreamError]]:
        """The statuses of the streams that answer, and by name the error of each that does not."""
        status, content, _ = self._send("/v1/streams")
        reply = json_object(content)
        if status != 200 and "unavailable" not in reply:
            raise self._error(status, reply)
        if "streams" not in reply:
            raise self._not_gmstream()
        errors = {each["name"]: self._error(status, each) for each in reply.get("unavailable", ())}
        return reply["streams"], errors

    def fetch(
        self,
        route: str,
        parameters: Mapping[str, Any] | None = None,
        body: object = None,
        into: BinaryIO | None = None,
    ) -> bytes:
        """GET, or with a `body` POST. A parameter that is None is left out, and a list repeats.

        With `into`, the reply is written there as it comes.
        """
        return self._checked(self._send(route, parameters, body, into)).content

    def get(self, route: str, parameters: Mapping[str, Any]) -> Reply:
        """As `fetch`, with the reply's headers."""
        return self._checked(self._send(route, parameters))

    def _checked(self, reply: Reply) -> Reply:
        if reply.status != 200:
            raise self._error(reply.status, json_object(reply.content))
        return reply

    def _send(
        self,
        route: str,
        parameters: Mapping[str, Any] | None = None,
        body: object = None,
        into: BinaryIO | None = None,
    ) -> Reply:
        """A busy worker is asked again until the timeout."""
        given = {name: value for name, value in (parameters or {}).items() if value is not None}
        try:
            query = urlencode(given, doseq=True)
        except UnicodeEncodeError as error:
            raise QueryError(f"{error.object!r} is not valid Unicode text") from None
        request = urllib.request.Request(
            f"{self.url}{route}?{query}".removesuffix("?"), headers=self._headers
        )
        if body is not None:
            request.data = json.dumps(body).encode()
            request.add_header("Content-Type", "application/json")
        deadline, left_s = time.monotonic() + self._timeout_s, self._timeout_s
        while True:
            reply = self._open(request, left_s, into)
            if reply.status != 503 or not json_object(reply.content).get("busy"):
                return reply
            retry_after = reply.headers.get("Retry-After", "")
            # At random, so that clients which were refused together do not return together.
            wait_s = (int(retry_after) if retry_after.isdecimal() else 1) * random.uniform(1, 2)
            if (left_s := deadline - time.monotonic() - wait_s) < _MIN_ATTEMPT_S:
                return reply
            time.sleep(wait_s)

    def _open(
        self, request: urllib.request.Request, timeout_s: float, into: BinaryIO | None
    ) -> Reply:
        try:
            with self._opener.open(request, timeout=timeout_s) as response:
                while into and response.status == 200 and (chunk := response.read(2**18)):
                    into.write(chunk)
                return Reply(response.status, response.read(), response.headers)
        except http.client.IncompleteRead:
            raise UnavailableError(f"the reply of {self.url} was cut short: ask again") from None
        except (OSError, http.client.HTTPException) as error:
            if into and isinstance(error, BrokenPipeError):  # as when `head` has read enough
                raise
            if isinstance(cause := getattr(error, "reason", None), ssl.SSLCertVerificationError):
                raise ConfigError(
                    f"the certificate of {self.url} is refused ({cause.verify_message}): use a "
                    "host that it names, and give its authority as --server-ca or server_ca"
                ) from None
            raise UnavailableError(
                f"no answer from {self.url} ({_cause(error)}): check the URL, and that a "
                "worker is running there"
            ) from None

    def _not_gmstream(self) -> ConfigError:
        return ConfigError(f"{self.url} does not answer as gmstream does: check the URL")

    def _error(self, status: int, reply: dict[str, Any]) -> GmstreamError:
        said = printable(str(reply.get("error", "")))
        if 300 <= status < 400:
            return ConfigError(f"{self.url} redirects elsewhere: give the worker's own URL")
        if status == 401:
            fault = "refuses this token" if self._headers else "needs a token"
            return ConfigError(f"{self.url} {fault}: give the one in the worker's {TOKEN_VARIABLE}")
        if not said:
            kind = UnavailableError if status >= 500 or status == 429 else ConfigError
            phrase = http.client.responses.get(status, "an unknown status")
            return kind(f"{self.url} answers {status} ({phrase}): check the URL and the worker")
        if status >= 500:
            missing = reply.get("missing")
            return IncompleteError(said, missing) if missing else UnavailableError(said)
        return ConfigError(said) if status == 403 else QueryError(said)


def stream_route(stream: str, route: str) -> str:
    return f"/v1/streams/{quote(stream, safe='', errors='replace')}/{route}"


def _host_of(url: str) -> str:
    if "@" in url:
        raise ConfigError("the URL has a username or password in it: use a token instead")
    try:
        parts = urlsplit(url)
        if re.fullmatch(r"https?://[!-~]+", url) and not re.search("[?#]", url) and parts.port != 0:
            return (parts.hostname or ".").encode("idna").decode()
    except ValueError:  # a port or a host that cannot be one
        pass
    shown = re.split("[?#]", url)[0]  # what follows may be a token
    raise ConfigError(f"url is {shown!r}: give a worker's address, such as http://127.0.0.1:6066")


def _is_this_machine(host: str) -> bool:
    try:
        address = ipaddress.ip_address(host.removeprefix("::ffff:"))
    except ValueError:
        return host.rstrip(".").rpartition(".")[2] == "localhost"
    return address.is_loopback or address.is_unspecified


def _cause(error: Exception) -> str:
    cause = getattr(error, "reason", error)
    if isinstance(cause, http.client.BadStatusLine) and not isinstance(cause, OSError):
        return "it does not speak HTTP"
    if isinstance(cause, ssl.SSLError) and cause.reason == "WRONG_VERSION_NUMBER":
        return "it does not speak TLS"
    return printable(getattr(cause, "strerror", None) or str(cause))
