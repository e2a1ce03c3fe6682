"""What a stream asks of an app's consumer and its group, through Faust's private names.

So Faust is pinned. tests/faust_app and tests/worker try each use.
"""

import asyncio
import contextlib
import time
from collections.abc import Callable
from typing import Any

import faust
from aiokafka.errors import (
    GroupAuthorizationFailedError,
    InconsistentGroupProtocolError,
    InvalidSessionTimeoutError,
    KafkaError,
)
from aiokafka.protocol.group import HeartbeatRequest
from faust.transport.drivers.aiokafka import credentials_to_aiokafka_auth, server_list

from gmstream.errors import ConfigError
from gmstream.kafka.connection import Connection

_FRESH_INTERVALS = 1.25


def connection_of(app: faust.App) -> Connection:
    """The brokers, credentials and client id that an app was given."""
    urls = app.conf.broker_consumer
    if urls[0].scheme not in ("kafka", "aiokafka"):
        raise ConfigError(
            f"the app's broker uses {urls[0].scheme}://, which cannot serve tables: use kafka://"
        )
    security = credentials_to_aiokafka_auth(app.conf.broker_credentials, app.conf.ssl_context)
    return Connection(tuple(server_list(urls, 9092)), dict(security), app.conf.broker_client_id)


async def confirmed_at(app: faust.App, generation: int) -> float | None:
    """When a heartbeat of this generation was sent that the coordinator has accepted.

    The consumer's own heartbeats will do while they succeed. Otherwise this sends one.
    """
    consumer = app.consumer._thread._ensure_consumer()  # type: ignore[attr-defined]
    if not app.consumer._active_partitions:  # type: ignore[attr-defined]
        # With nothing to read Faust never polls, and aiokafka would leave the group.
        consumer._subscription._last_fetch_ended = time.monotonic()

    def sent_after(earliest: float) -> float | None:
        confirmed, sent_at = consumer._client.last_heartbeat or (None, earliest)
        return sent_at if confirmed == generation and sent_at >= earliest else None

    async def send(consumer: Any) -> None:
        group = consumer._coordinator
        with contextlib.suppress(KafkaError):
            await group._send_req(HeartbeatRequest(group.group_id, generation, group.member_id))

    earliest = time.monotonic() - _FRESH_INTERVALS * app.conf.broker_heartbeat_interval
    if sent_after(earliest) is None:
        await _in_consumer_thread(app, send)
    return sent_after(earliest)


async def check_group(app: faust.App) -> None:
    """Raise the error that stopped the consumer from joining its group, which lets it try again.

    aiokafka waits for a poll to collect such an error, and Faust's polls never do.
    """

    async def check(consumer: Any) -> None:
        consumer._coordinator.check_errors()

    try:
        await _in_consumer_thread(app, check)
    except InvalidSessionTimeoutError:
        raise ConfigError(
            f"the broker refuses a session timeout of {app.conf.broker_session_timeout:g} s: "
            "by default it allows 6 s to 30 minutes"
        ) from None
    except GroupAuthorizationFailedError:
        raise ConfigError(f"the broker denies the group {app.conf.id}: allow Read on it") from None
    except InconsistentGroupProtocolError:
        raise ConfigError(
            f"another kind of consumer uses the group {app.conf.id}: choose another prefix or name"
        ) from None


async def rejoin(app: faust.App) -> None:
    """Have the group rebalance."""

    async def request(consumer: Any) -> None:
        consumer._coordinator.request_rejoin()

    await _in_consumer_thread(app, request)


async def refresh_metadata(app: faust.App) -> None:
    """Have the group notice new partitions now, and not in five minutes."""

    async def refresh(consumer: Any) -> None:
        await consumer._client.force_metadata_update()

    await _in_consumer_thread(app, refresh)


async def _in_consumer_thread(app: faust.App, function: Callable[[Any], Any]) -> Any:
    thread = app.consumer._thread  # type: ignore[attr-defined]
    if thread.thread_loop.is_closed():  # the app has crashed, and is stopping
        return None
    # The thread's own queue runs two calls at a time, and a slow broker would fill it.
    call = function(thread._ensure_consumer())
    return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(call, thread.thread_loop))
