"""The SQL port, which speaks MySQL's protocol. The password is a token."""

import asyncio
import contextlib
import itertools
import ssl
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import cast

from mysql_mimic.auth import AuthPlugin, IdentityProvider, NativePasswordAuthPlugin, User
from mysql_mimic.constants import DEFAULT_SERVER_CAPABILITIES
from mysql_mimic.control import Control
from mysql_mimic.errors import ErrorCode, MysqlError
from mysql_mimic.stream import ConnectionClosed, MysqlStream
from mysql_mimic.types import Capabilities

from gmstream.query.stream import Stream
from gmstream.sql import engine
from gmstream.sql.catalog import Catalog
from gmstream.sql.connection import Connection, Timing
from gmstream.sql.session import Session

MAX_CONNECTIONS = 256
_MAX_PACKET_BYTES = 2**20
_TLS_REQUEST_BYTES = 36
# Without the first, results have one form. The second would put parameters before each statement.
_CAPABILITIES = DEFAULT_SERVER_CAPABILITIES & ~(
    Capabilities.CLIENT_DEPRECATE_EOF | Capabilities.CLIENT_QUERY_ATTRIBUTES
)

SignIn = Callable[[str, Callable[[str], bool]], Mapping[str, Stream] | None]
"""From a client's address, and a test of whether a token is its password, to its streams."""


@dataclass
class _Client:
    connection: Connection
    writer: asyncio.StreamWriter
    token: str | None = None

    def stop(self, *, is_whole: bool) -> None:
        """End its statement, or the whole connection."""
        self.connection.stop_statement()
        if is_whole:
            self.writer.transport.abort()


class SqlServer:
    def __init__(self, sign_in: SignIn, tls: ssl.SSLContext | None, timing: Timing) -> None:
        self._sign_in, self._tls, self._timing = sign_in, tls, timing
        self._clients: dict[int, _Client] = {}
        self._numbers = itertools.count(1)

    @contextlib.asynccontextmanager
    async def listening(self, host: str, port: int) -> AsyncIterator[int]:
        """Gives the port. Raises OSError if it cannot be had."""
        engine.database()
        server = await asyncio.get_running_loop().create_server(self._protocol, host, port)
        try:
            yield server.sockets[0].getsockname()[1]
        finally:
            server.close()
            for client in self._clients.values():
                client.stop(is_whole=True)

    def _protocol(self) -> asyncio.Protocol:
        return asyncio.StreamReaderProtocol(_Reader(), self._serve)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        assert isinstance(reader, _Reader)
        reader.before_tls = writer if self._tls else None
        number, session = next(self._numbers) % 2**32, Session({})
        stream = MysqlStream(reader, writer)
        address = (writer.get_extra_info("peername") or [""])[0]

        def sign_in(is_password: Callable[[str], bool]) -> bool:
            def is_token(token: str) -> bool:
                if is_match := is_password(token):
                    client.token = token
                return is_match

            streams = self._sign_in(address, is_token)
            session.catalog = Catalog(streams or {})
            return streams is not None

        def kill(other: int, is_whole: bool) -> None:
            if other in self._clients and self._clients[other].token == client.token:
                self._clients[other].stop(is_whole=is_whole)

        connection = Connection(
            stream,
            session,
            Control(),
            _Tokens(sign_in),
            _CAPABILITIES,
            self._tls,
            timing=self._timing,
        )
        connection.connection_id = session.connection_id = number
        session.kill, reader.on_end = kill, connection.stop_statement
        try:
            if len(self._clients) >= MAX_CONNECTIONS:
                text = f"the worker has {MAX_CONNECTIONS} connections: close some, or ask another"
                await stream.write(connection.error(text, ErrorCode.CON_COUNT_ERROR))
                return
            self._clients[number] = client = _Client(connection, writer)
            await connection.start()
        except MysqlError as error:  # such as a packet that is too large
            with contextlib.suppress(ConnectionError):
                await stream.write(connection.error(error.msg))
        except (Exception, asyncio.CancelledError):
            pass  # The client has been told, or has gone.
        finally:
            self._clients.pop(number, None)
            writer.close()


class _Tokens(IdentityProvider, NativePasswordAuthPlugin):
    """Any user's name will do. The client proves that it has the token, and does not send it."""

    def __init__(self, sign_in: Callable[[Callable[[str], bool]], bool]) -> None:
        self._sign_in = sign_in

    def get_plugins(self) -> Sequence[AuthPlugin]:
        return [self]

    async def get_user(self, username: str) -> User:
        return User(username, auth_plugin=self.name)

    def password_matches(self, user: User, scramble: bytes, nonce: bytes) -> bool:
        return self._sign_in(
            lambda token: self.verify_scramble(self.create_auth_string(token), scramble, nonce)
        )


class _Reader(asyncio.StreamReader):
    """mysql-mimic reads a packet's header with `read`, and its body with `readexactly`."""

    on_end: Callable[[], None] = staticmethod(lambda: None)
    before_tls: asyncio.StreamWriter | None = None
    """Its writer, while the next packet must be the request for TLS."""

    def feed_eof(self) -> None:
        super().feed_eof()
        self.on_end()

    def set_exception(self, error: Exception) -> None:
        super().set_exception(error)
        self.on_end()

    async def read(self, n: int = -1) -> bytes:
        if self.before_tls:
            self.feed_data(await _read_before_tls(self.before_tls))
        return await super().readexactly(n)

    async def readexactly(self, n: int) -> bytes:
        if self.before_tls and n != _TLS_REQUEST_BYTES - 4:
            raise MysqlError("this port needs TLS: turn it on in the client")
        self.before_tls = None
        if n > _MAX_PACKET_BYTES:
            raise MysqlError(f"a packet has {n:,} bytes, and the limit is {_MAX_PACKET_BYTES:,}")
        return await super().readexactly(n)


async def _read_before_tls(writer: asyncio.StreamWriter) -> bytes:
    """TLS begins right behind this packet, and would lose any byte that the transport had read."""
    packet = b""
    cast(asyncio.Transport, writer.transport).pause_reading()
    with writer.get_extra_info("socket").dup() as duplicate:
        duplicate.setblocking(False)
        while len(packet) < _TLS_REQUEST_BYTES:
            wanted = _TLS_REQUEST_BYTES - len(packet)
            if not (more := await asyncio.get_running_loop().sock_recv(duplicate, wanted)):
                raise ConnectionClosed
            packet += more
    return packet
