"""Every use of a private name of Faust, which is pinned for this file's sake.

First come a stream's questions to its app and group, then the changes that `patches.py` applies,
and then the lean app of a worker. tests/faust_app and tests/worker try each.
"""

import asyncio
import contextlib
import functools
import logging
import threading
import time
from collections.abc import Awaitable, Callable, Container, Coroutine
from typing import Any

import faust
import mode
from aiokafka.errors import (
    GroupAuthorizationFailedError,
    InconsistentGroupProtocolError,
    InvalidSessionTimeoutError,
)
from faust.transport.drivers import aiokafka
from faust.transport.drivers.aiokafka import credentials_to_aiokafka_auth, server_list
from faust.types import TP

from gmstream.errors import ConfigError
from gmstream.kafka.connection import Connection
from gmstream.kafka.internals import GroupMember, pooled

_FRESH_INTERVALS = 1.25
_FAUST_LOG = logging.getLogger("faust")  # or a subclass would log its retries as gmstream


def connection_of(app: faust.App) -> Connection:
    """The brokers, credentials and client id that an app was given."""
    urls = app.conf.broker_consumer
    if urls[0].scheme not in ("kafka", "aiokafka"):
        raise ConfigError(
            f"the app's broker uses {urls[0].scheme}://, which cannot serve tables: use kafka://"
        )
    security = credentials_to_aiokafka_auth(app.conf.broker_credentials, app.conf.ssl_context)
    return Connection(tuple(server_list(urls, 9092)), dict(security), app.conf.broker_client_id)


def declared_field(model: Any, name: str) -> Any:
    """The descriptor of a model's field, with the options that it was declared with."""
    return model._options.descriptors[name]


async def confirmed_at(app: faust.App, generation: int) -> float | None:
    """When a heartbeat of this generation was sent that the coordinator has accepted.

    The consumer's own heartbeats will do while they succeed. Otherwise this sends one.
    """
    member = GroupMember(app.consumer._thread._ensure_consumer())  # type: ignore[attr-defined]
    if not app.consumer._active_partitions:  # type: ignore[attr-defined]
        member.note_poll()  # with nothing to read, Faust never polls

    def sent_after(earliest: float) -> float | None:
        confirmed, sent_at = member.last_heartbeat or (None, earliest)
        return sent_at if confirmed == generation and sent_at >= earliest else None

    earliest = time.monotonic() - _FRESH_INTERVALS * app.conf.broker_heartbeat_interval
    if sent_after(earliest) is None:
        await _in_consumer_thread(app, lambda member: member.send_heartbeat(generation))
    return sent_after(earliest)


async def check_group(app: faust.App) -> None:
    """Raise the error that stopped the consumer from joining its group, which lets it try again.

    aiokafka waits for a poll to collect such an error, and Faust's polls never do.
    """
    try:
        await _in_consumer_thread(app, GroupMember.check)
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
    await _in_consumer_thread(app, GroupMember.rejoin)


async def refresh_metadata(app: faust.App) -> None:
    """Have the group notice new partitions now, and not in five minutes."""
    await _in_consumer_thread(app, GroupMember.refresh_metadata)


async def _in_consumer_thread(
    app: faust.App, function: Callable[[GroupMember], Coroutine[Any, Any, None]]
) -> None:
    thread = app.consumer._thread  # type: ignore[attr-defined]
    if thread.thread_loop.is_closed():  # the app has crashed, and is stopping
        return
    # The thread's own queue runs two calls at a time, and a slow broker would fill it.
    call = function(GroupMember(thread._ensure_consumer()))
    await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(call, thread.thread_loop))


def share_connections(app: Any, changelogs: Container[str]) -> None:
    """Have the app's clients use the pool, and so fail over as the streams' own do.

    The broker may still create the app's topics when they ask for them. It must not create a
    changelog, which would then lack its settings.
    """

    def may_create(topic: str) -> bool:
        return topic not in changelogs

    def pooling(create: Callable[..., Any], **more: bool) -> Callable[..., Any]:
        return lambda *given, **named: pooled(create(*given, **named), may_create, **more)

    thread, producer = app.consumer._thread, app.producer
    thread._create_consumer = pooling(thread._create_consumer)
    # `broker_producer` may name another transport. A pool needs a reply to each request.
    if hasattr(producer, "_new_producer") and producer.acks != 0:
        # Faust looks up the partition of a key in its metadata, even before it first sends.
        producer._new_producer = pooling(producer._new_producer, lists_all=True)


def fetch_only_after_seek(app: Any) -> None:
    """After a rebalance, take no event from aiokafka until Faust has sought to its commits.

    Faust pauses a partition by taking it out of the set that it fetches, and to aiokafka an
    empty set means all. Faust drops what it is then given. Its seek would bring that back, but
    not in a partition with no commit yet. And a seek that ends after events have been
    delivered sets back Faust's own record of its offsets, which can end its commits for good.
    """
    consumer = app.consumer
    own_seek, own_fetch = consumer.perform_seek, consumer._thread._fetch_records
    one_at_a_time, sought_in = asyncio.Lock(), None

    async def perform_seek() -> None:
        nonlocal sought_in
        async with one_at_a_time:
            if (generation := app.consumer_generation_id) != sought_in and not app.crashed:
                await own_seek()
                sought_in = generation

    class Readable:
        """Never empty, and up to date even in a fetch that waits through a rebalance."""

        def __contains__(self, tp: TP) -> bool:
            return tp in consumer._active_partitions and (
                sought_in == app.consumer_generation_id or consumer._is_changelog_tp(tp)
            )

    def fetch(client: Any, active: set[TP] | None, **options: Any) -> Any:
        return own_fetch(client, None if active is None else Readable(), **options)

    consumer.perform_seek, consumer._thread._fetch_records = perform_seek, fetch


def guard_commits(app: Any, may_commit: Callable[[], Awaitable[bool]]) -> None:
    """Commit no event that is in progress, and nothing unless `may_commit` allows it.

    Faust's own hooks would not do. They run once it has taken the offsets off its list, when
    it is too late to leave them for the next commit.
    """
    consumer = app.consumer
    own_commit, own_new_offset = consumer.force_commit, consumer._new_offset

    async def force_commit(*arguments: Any, **options: Any) -> bool:
        return await may_commit() and await own_commit(*arguments, **options)

    def new_offset(tp: TP) -> Any:
        # With `concurrency`, Faust would commit past a first event that is still in progress.
        first = min(consumer._acked[tp], default=-1)
        busy = (each for each in consumer._unacked_messages if each.tp == tp and not each.acked)
        return None if any(each.offset < first for each in busy) else own_new_offset(tp)

    consumer.force_commit, consumer._new_offset = force_commit, new_offset


def stop_quietly_after_crash(app: Any) -> None:
    """A crash ends the consumer's thread. If Faust stops it after that, it logs a traceback."""
    thread = app.consumer._thread
    own_signal = thread._stopped_set

    def signal_stop() -> None:
        with contextlib.suppress(RuntimeError):  # the thread has closed its loop
            own_signal()

    thread._stopped_set = signal_stop


def ignore_rebalance_when_stopping(app: Any) -> None:
    """Faust's handler of such a rebalance closes the consumer from the wrong thread.

    That member then sends heartbeats but neither rejoins nor leaves, and the whole group waits for
    it. With no handler, it leaves the group a moment later.
    """
    app._on_rebalance_when_stopped = lambda: None


class GroupApp(faust.App):
    """The app of a worker's stream, which needs Faust only for its group and its agent.

    A worker may have many. A whole app costs a thread, an event loop, a producer, and a dozen
    timers and polls that would find nothing to do.
    """

    logger = _FAUST_LOG

    class BootStrategy(faust.app.BootStrategy):
        enable_sensors = enable_kafka_producer = False

    @functools.cached_property
    def _fetcher(self) -> Any:
        return _NoFetcher(loop=self.loop, beacon=self.consumer.beacon)

    def _new_transport(self) -> Any:
        transport = super()._new_transport()
        transport.Consumer = _Consumer  # type: ignore[misc]
        return transport


class _NoFetcher(mode.Service):
    logger = _FAUST_LOG


class _Consumer(aiokafka.Consumer):
    logger = _FAUST_LOG

    def _new_consumer_thread(self) -> Any:
        return _ConsumerThread(self, loop=self.loop, beacon=self.beacon, thread_loop=_group_loop())

    @mode.Service.task
    async def _commit_handler(self) -> None:
        """A stream commits its own offsets."""

    @mode.Service.task
    async def _commit_livelock_detector(self) -> None:
        """There are no commits to watch."""


class _InGroupLoop:
    """Stands for the thread of a consumer."""

    def __init__(self, thread: Any) -> None:
        self._thread = thread

    def start(self) -> None:
        served = asyncio.run_coroutine_threadsafe(self._thread._serve(), _group_loop())
        served.add_done_callback(lambda _: self._thread.set_shutdown())

    def stop(self) -> None:
        """The loop goes on, for the other apps."""


class _ConsumerThread(aiokafka.AIOKafkaConsumerThread):
    logger = _FAUST_LOG
    Worker = _InGroupLoop  # type: ignore[assignment]

    async def on_start(self) -> None:
        await super().on_start()
        GroupMember(self._ensure_consumer()).stop_fetching()

    async def _gather_remaining_tasks(self) -> None:
        """This would cancel the other apps' tasks."""

    async def _keepalive2(self) -> None:
        """The pool's timer keeps the loop awake."""

    @mode.Service.task
    async def _thread_keepalive(self) -> None:
        """As above."""


@functools.cache
def _group_loop() -> asyncio.AbstractEventLoop:
    """Heartbeats have a thread of their own, so that they go on while a stream is busy."""
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="gmstream-groups", daemon=True).start()
    return loop
