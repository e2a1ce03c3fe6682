"""Who may ask: whoever has the token, or with no token, programs on this machine."""

import hmac
import ipaddress
import logging
import re
from dataclasses import dataclass, field

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.log import server_logger

from gmstream.errors import ConfigError
from gmstream.secrets import TOKEN_VARIABLE


@dataclass(frozen=True)
class Access:
    token: str | None = field(default=None, repr=False)
    insecure: bool = False
    """With no token, let everyone in."""
    own_host: str | None = None
    """The name that other workers call this one by."""

    @property
    def headers(self) -> dict[str, str]:
        return {"Authorization": f"Bearer {self.token}"} if self.token else {}

    def check(self, request: web.Request) -> None:
        if self.token:
            scheme, _, given = request.headers.get("Authorization", "").partition(" ")
            matches = hmac.compare_digest(
                given.strip().encode(errors="replace"), self.token.encode()
            )
            if scheme.lower() != "bearer" or not matches:
                raise web.HTTPUnauthorized(
                    text="the token is missing or wrong: send `Authorization: Bearer TOKEN`",
                    headers={"WWW-Authenticate": "Bearer"},
                )
        elif not self.insecure and not self._is_local(request):
            raise web.HTTPForbidden(
                text=f"with no token only localhost may ask: set {TOKEN_VARIABLE} on every worker"
            )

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
