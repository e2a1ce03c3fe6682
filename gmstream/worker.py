"""`gmstream worker`: streams with a Faust app each, behind one HTTP server."""

import asyncio
import gc
import logging
import os
import socket
import sys
import tempfile
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import faust
from aiokafka.errors import KafkaError
from yarl import URL

from gmstream.agents import add_stream
from gmstream.errors import UnavailableError
from gmstream.heap import use_one_heap
from gmstream.kafka.connection import Connection
from gmstream.plugin.internals import GroupApp
from gmstream.plugin.table import MAX_HAND_OVER_S
from gmstream.processing.reclaimer import reclaim_regularly
from gmstream.settings.stream import Settings
from gmstream.state.topic_admin import StreamTopics
from gmstream.state.topics import TopicNames
from gmstream.timeouts import give_up_after
from gmstream.web.access import Access
from gmstream.web.api import Api
from gmstream.web.server import serving, stop_signal

log = logging.getLogger(__name__)

_STOPPING_S = MAX_HAND_OVER_S + 20
_SILENT_STOPPING_S = 2
_EXITING_S = 4


@dataclass(frozen=True)
class Worker:
    streams: Sequence[Settings]
    connection: Connection
    access: Access
    host: str
    port: int
    sql_port: int | None
    advertise: str | None
    prefix: str
    session_timeout_ms: int
    rack: str | None

    def run(self) -> None:
        """Work until SIGINT or SIGTERM, then checkpoint. The process must end after this."""
        # A batch makes tens of thousands of short-lived objects, none of them in a cycle.
        gc.freeze()
        gc.set_threshold(200_000, 50, 100)
        use_one_heap()
        sys.setswitchinterval(0.001)  # a merging thread waits this long each time it needs the GIL
        with asyncio.Runner() as runner:
            try:
                runner.run(self._run())
            finally:
                _limit_exit(sys.exception())

    async def _run(self) -> None:
        stop = stop_signal()
        reclaiming = asyncio.ensure_future(reclaim_regularly())
        with tempfile.TemporaryDirectory(prefix="gmstream-") as folder:  # Faust needs one
            await self._serve(folder, stop)
        reclaiming.cancel()

    async def _serve(self, folder: str, stop: asyncio.Event) -> None:
        api = Api(self.access)
        apps = [self._new_app(settings, folder) for settings in self.streams]
        for app, settings in zip(apps, self.streams, strict=True):
            add_stream(app, settings, TopicNames(app.conf.id), api, rack=self.rack)
        async with serving(api, self.host, self.port, self.sql_port) as url:
            for app in apps:
                app.conf.canonical_url = self._advertised(url)
            running = [
                asyncio.ensure_future(self._run_app(*pair, url))
                for pair in zip(apps, self.streams, strict=True)
            ]
            stopped = asyncio.ensure_future(stop.wait())
            try:
                ended, _ = await asyncio.wait([stopped, *running], return_when="FIRST_COMPLETED")
            finally:
                for run in running:
                    run.cancel()
                await _stop_apps([app for app in apps if app.started], stop)
            for task in ended:
                task.result()

    async def _run_app(self, app: faust.App, settings: Settings, url: URL) -> None:
        # Check the broker and the topic first: Faust would retry, and log tracebacks.
        settings.monitoring.check_secrets()
        topics = StreamTopics(self.connection, settings, TopicNames(app.conf.id))
        try:
            await topics.start()
        finally:
            await topics.stop()
        log.info("serving %s at %s", settings.name, url)
        try:
            await app.start()
            await app.wait(asyncio.Event().wait())
            raise app.crash_reason or UnavailableError(f"{settings.name} has stopped")
        except KafkaError as error:
            raise UnavailableError(f"lost Kafka at {self.connection}: {error!r}") from None

    def _new_app(self, settings: Settings, folder: str) -> faust.App:
        """A group for each stream lets workers that run different streams share a cluster."""
        session_s = self.session_timeout_ms / 1000
        return GroupApp(
            f"{self.prefix}-{settings.name}",
            broker=[f"kafka://{address}" for address in self.connection.brokers],
            broker_client_id=self.connection.client_id,
            broker_credentials=_credentials(self.connection.security),
            broker_session_timeout=session_s,
            broker_heartbeat_interval=min(1, session_s / 5),
            broker_rebalance_timeout=max(session_s, 20),
            broker_request_timeout=max(session_s, 90),
            datadir=folder,
            env={},  # or variables such as BROKER_URL and APP_VERSION would override these
            table_standby_replicas=0,
            topic_disable_leader=True,
            web_enabled=False,
        )

    def _advertised(self, listening: URL) -> URL:
        if self.advertise:
            return URL(self.advertise)
        everywhere = self.host in ("0.0.0.0", "::")
        return listening.with_host(socket.getfqdn()) if everywhere else listening


async def _stop_apps(apps: Sequence[faust.App], stop: asyncio.Event) -> None:
    """Wait for them to hand over and leave their groups. A second signal ends the wait."""
    if apps:
        log.info("stopping")
    stopping = asyncio.gather(*(app.stop() for app in apps), return_exceptions=True)
    await asyncio.wait([stopping], timeout=_SILENT_STOPPING_S)
    if not stopping.done():
        stop.clear()
        log.info("waiting up to %d s to hand over. Ctrl-C skips that", _STOPPING_S)
        stopping.add_done_callback(lambda _: stop.set())
        async with give_up_after(_STOPPING_S):
            await stop.wait()


def _limit_exit(failure: BaseException | None) -> None:
    """End the process if it lingers: Faust's tasks and thread wait for a silent broker."""

    def give_up() -> None:
        if failure:
            log.error("%s", failure)
        os._exit(1 if failure else 0)

    deadline = threading.Timer(_EXITING_S, give_up)
    deadline.daemon = True
    deadline.start()


def _credentials(security: dict[str, Any]) -> Any:
    tls = security.get("ssl_context")
    if "sasl_mechanism" not in security:
        return tls and faust.SSLCredentials(tls)
    if provider := security["sasl_oauth_token_provider"]:
        return faust.OAuthCredentials(oauth_cb=provider, ssl_context=tls)
    return faust.SASLCredentials(
        username=security["sasl_plain_username"],
        password=security["sasl_plain_password"],
        mechanism=security["sasl_mechanism"],
        ssl_context=tls,
    )
