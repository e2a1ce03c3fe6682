"""Two ways from JSON messages to HTTP answers: through Kafka and a worker, or in this process."""

import asyncio
import contextlib
import os
import re
import sys
from collections import Counter
from collections.abc import AsyncIterator, Sequence
from pathlib import Path
from typing import Protocol

from gmstream.demo.stream import stream_settings, worker_config
from gmstream.demo.topic import KafkaSink, create_changelog, kafka_sink
from gmstream.demo.traffic import TOPIC, Round, Sink
from gmstream.devkafka import LocalKafka
from gmstream.devkafka.java import ChildProcess
from gmstream.errors import UnavailableError
from gmstream.events import Message
from gmstream.events.messages import NO_TIMESTAMP
from gmstream.formats.decoder import MessageDecoder
from gmstream.kafka.connection import Connection
from gmstream.monitor import Changes, Cursor, Monitor, WindowResult
from gmstream.monitor.alerts import AlertTracker
from gmstream.query.partials import LocalSource
from gmstream.query.status import Alert, PartitionStatus
from gmstream.query.stream import Stream
from gmstream.secrets import STREAM_TOKENS_VARIABLE, TOKEN_VARIABLE
from gmstream.web.access import Access
from gmstream.web.api import Api
from gmstream.web.server import serving
from gmstream.windows import Retention

HOST = "127.0.0.1"
_PREFIX = "gmstream"
_POLL_S = 0.1
_MAX_LOG_BYTES = 16 * 2**20


class Pipeline(Sink, Protocol):
    async def url(self) -> str:
        """Wait until the API listens, and give its address."""

    def check(self) -> None:
        """Raise `UnavailableError` if the broker or the worker has exited."""


@contextlib.asynccontextmanager
async def through_kafka(kafka: LocalKafka, folder: Path, port: int) -> AsyncIterator[Pipeline]:
    connection = Connection.parse(kafka.address)
    async with kafka_sink(connection) as sink:
        await create_changelog(connection, _PREFIX)
        config_file, log_file = folder / "worker.toml", folder / "worker.log"
        config_file.write_text(worker_config())
        # Made-up events on loopback need no token, and the example commands send none.
        variables = (TOKEN_VARIABLE, STREAM_TOKENS_VARIABLE)
        no_tokens = [f"{name}{suffix}=" for name in variables for suffix in ("", "_FILE")]
        command = [
            *("env", *no_tokens, f"TMPDIR={folder}"),
            *(sys.executable, "-m", "gmstream", "worker", "--config", str(config_file)),
            *("--broker", kafka.address, "--prefix", _PREFIX, "--host", HOST, "--port", str(port)),
        ]
        worker = ChildProcess(command, log_file)
        try:
            yield _ThroughKafka(kafka, sink, worker, log_file)
        finally:
            worker.kill()


@contextlib.asynccontextmanager
async def in_process(port: int) -> AsyncIterator[Pipeline]:
    api = Api(Access())
    async with serving(api, HOST, port) as url:
        pipeline = _InProcess(str(url))
        api.streams[TOPIC] = pipeline.stream
        yield pipeline


class _ThroughKafka:
    def __init__(
        self, kafka: LocalKafka, sink: KafkaSink, worker: ChildProcess, log_file: Path
    ) -> None:
        self._kafka, self._sink, self._worker, self._log_file = kafka, sink, worker, log_file

    async def send(self, messages: Round) -> None:
        await self._sink.send(messages)
        # The broker logs every segment that it rolls or cleans, so its log would grow for ever.
        if self._kafka.log_file.stat().st_size > _MAX_LOG_BYTES:
            os.truncate(self._kafka.log_file, 0)

    async def url(self) -> str:
        # Read the address from the worker's log: until then another program may hold the port.
        while not (url := re.search(rf"(http://{re.escape(HOST)}:\d+)\s", self._log())):
            await asyncio.sleep(_POLL_S)
        return url[1]

    def check(self) -> None:
        if self._kafka.pid is None:
            raise UnavailableError(f"Kafka ended by itself, with status {self._kafka.wait()}")
        if (status := self._worker.wait(0)) is not None:
            last = self._log().strip().rpartition("\n")[2].removeprefix("Error: ")
            raise UnavailableError(f"the worker ended with status {status}. It last said: {last}")

    def _log(self) -> str:
        return self._log_file.read_text(errors="replace")


class _MemoryResultSink:
    """Keeps nothing. In one process there are no late events or restarts."""

    async def changes(self, before_ms: int | None) -> Changes:
        return Changes({})

    async def publish(self, results: Sequence[WindowResult], alerts: Sequence[Alert]) -> None:
        pass

    async def save(self, cursor: Cursor, alerts: AlertTracker) -> None:
        pass


class _InProcess:
    def __init__(self, url: str) -> None:
        self._settings, self._url = stream_settings(), url
        self._decoder = MessageDecoder(self._settings.new_pipeline())
        self._retention = Retention(self._settings.tiers)
        self._source = LocalSource(self._settings.new_panes(), statuses=self._statuses)
        self._monitor = Monitor(Stream(self._settings, self._source), _MemoryResultSink(), None)
        self.stream = Stream(self._settings, self._source, self._monitor.alert_page)

    async def send(self, messages: Round) -> None:
        values = (value for node in messages.values() for value in node)
        batch = self._decoder.decode([Message(0, NO_TIMESTAMP, None, value) for value in values])
        events, panes = batch.events, self._source.panes
        now_ms = int(events.times_ms.max())
        self._retention.advance(events.times_ms, now_ms)
        panes.expire(self._retention.horizons)
        panes.take_expired()
        panes.fold(events)
        self._source.counts.add(len(events), 0, Counter(it.reason for it in batch.rejections))
        await self._monitor.step()

    async def url(self) -> str:
        return self._url

    def check(self) -> None:
        pass

    def _statuses(self) -> list[PartitionStatus]:
        return [PartitionStatus(time_ms=self._retention.clock.time_ms)]
