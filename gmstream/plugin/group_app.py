"""The Faust app of a worker's stream, which needs Faust only for its group and its agent.

A worker may have many. A whole app costs a thread, an event loop, a producer, and a dozen timers
and polls that would find nothing to do. Like the patches, this uses Faust's private names.
"""

import asyncio
import functools
import logging
import threading
from typing import Any

import faust
import mode
from faust.transport.drivers import aiokafka

_FAUST_LOG = logging.getLogger("faust")  # or a subclass would log its retries as gmstream


class GroupApp(faust.App):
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
        return _Member(self, loop=self.loop, beacon=self.beacon, thread_loop=_group_loop())

    @mode.Service.task
    async def _commit_handler(self) -> None:
        """A stream commits its own offsets."""

    @mode.Service.task
    async def _commit_livelock_detector(self) -> None:
        """There are no commits to watch."""


class _InGroupLoop:
    """Stands for the thread of a consumer."""

    def __init__(self, member: Any) -> None:
        self._member = member

    def start(self) -> None:
        served = asyncio.run_coroutine_threadsafe(self._member._serve(), _group_loop())
        served.add_done_callback(lambda _: self._member.set_shutdown())

    def stop(self) -> None:
        """The loop goes on, for the other apps."""


class _Member(aiokafka.AIOKafkaConsumerThread):
    logger = _FAUST_LOG
    Worker = _InGroupLoop  # type: ignore[assignment]

    async def on_start(self) -> None:
        await super().on_start()
        self._ensure_consumer()._fetcher._fetch_task.cancel()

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
