"""Reading the compacted topic in which a monitor saves its state. Its records are:

v1/cursor            JSON    the windows closed, and the offsets read and delivered
v1/alert/[RULE,KEY]  JSON    an alert that is firing
v1/resolved/N        JSON    a recent resolved alert. N goes round from 0 to 99.
"""

import asyncio
import math
import time
from collections.abc import Callable
from typing import Any, TypeVar

import msgspec
from aiokafka import TopicPartition
from aiokafka.errors import KafkaError

from gmstream.errors import FormatError, UnavailableError
from gmstream.kafka.connection import Connection
from gmstream.kafka.reader import Reader
from gmstream.monitor import Cursor
from gmstream.monitor.alerts import AlertTracker
from gmstream.processing.monitoring.deliveries import Positions
from gmstream.query.status import Alert, AlertPage
from gmstream.settings.stream import Settings

CURSOR_KEY = b"v1/cursor"
ALERT_PREFIX = b"v1/alert/"
RESOLVED_PREFIX = b"v1/resolved/"

_MAX_SILENCE_S = 4
_FORGET_S = 600  # far less than the time for which Kafka keeps a tombstone

T = TypeVar("T")


class Saved(msgspec.Struct):
    """The cursor's record."""

    cursor: Cursor
    changelog_offsets: dict[int, int]
    delivered: Positions = {}
    generation: int = 0
    """The last erasure whose results and alerts have been deleted."""
    resolved: list[Alert] = []
    """Only in a cursor of 0.2.0 or before. The next save gives each its own record."""


class MonitorRecords:
    """The last record of each key, as far as the topic has been read."""

    def __init__(self, topic: str) -> None:
        self._tp = TopicPartition(topic, 0)
        self._alerts: dict[bytes, bytes] = {}
        """In the order of their last writes."""
        self.cursor = b""
        self.last_slot = -1

    async def catch_up(self, reader: Reader, saw_progress: Callable[[], None]) -> bool:
        """Read to the topic's end. Returns whether any alert has changed."""
        if self._tp not in reader.positions:
            reader.assign({self._tp: 0})
        has_changed, ends = False, await reader.end_offsets([self._tp])
        if ends[self._tp] < reader.positions[self._tp]:
            raise UnavailableError("it has been made anew")
        async for _, messages, *_ in reader.read_to(ends):
            saw_progress()
            for key, value in zip(messages.keys(), messages.values(), strict=True):
                if key == CURSOR_KEY:
                    self.cursor = value or b""
                elif key:
                    has_changed = True
                    self._alerts.pop(key, None)
                    if value:
                        self._alerts[key] = value
                    if key.startswith(RESOLVED_PREFIX):
                        self.last_slot = int(key.removeprefix(RESOLVED_PREFIX))
        return has_changed

    def saved(self) -> Saved | None:
        return self._decode(self.cursor, Saved) if self.cursor else None

    def by_key(self) -> dict[bytes, Alert]:
        return {key: self._decode(raw, Alert) for key, raw in self._alerts.items()}

    def alerts(self) -> list[Alert]:
        """In the order in which an `AlertTracker` takes them."""
        alerts = saved.resolved if (saved := self.saved()) else []
        alerts += self.by_key().values()
        # A crash, or a rollback and another upgrade, can store a resolution twice.
        resolved = {(a.rule, a.key, a.start): a for a in alerts if a.state == "resolved"}.values()
        firing = [alert for alert in alerts if alert.state == "firing"]
        return [*resolved, *sorted(firing, key=lambda alert: alert.end)]

    def _decode(self, raw: bytes, kind: type[T]) -> T:
        try:
            return msgspec.json.decode(raw, type=kind)
        except msgspec.DecodeError as error:
            raise FormatError(
                f"{self._tp.topic} holds a damaged record ({error}): delete that topic"
            ) from None


class SavedAlerts:
    """A stream's alerts, on any worker. It reads the topic only when it is asked."""

    def __init__(self, settings: Settings, topic: str, connection: Connection) -> None:
        self._settings, self._topic, self._connection = settings, topic, connection
        self._reading = asyncio.Lock()
        self._reader: Reader | None = None
        self._records = MonitorRecords(topic)
        self._tracker: AlertTracker | None = None
        self._read_at = -math.inf

    async def page(self, first: int, end: int) -> AlertPage:
        """It holds all that the monitor had saved at the time of the call."""
        async with self._reading:
            try:
                return (await self._read()).page(first, end)
            except BaseException as error:  # also if cancelled, which may lose a fetch
                await self.close()
                if isinstance(error, KafkaError | OSError | UnavailableError):
                    cause = str(error) or "Kafka does not answer"
                    raise UnavailableError(f"cannot read {self._topic}: {cause}") from None
                raise

    async def close(self, *_: Any, **__: Any) -> None:
        reader, self._reader = self._reader, None
        self._records, self._tracker = MonitorRecords(self._topic), None
        if reader:
            await reader.stop()

    async def _read(self) -> AlertTracker:
        if time.monotonic() > self._read_at + _FORGET_S:
            await self.close()
        async with asyncio.timeout(_MAX_SILENCE_S) as deadline:
            if self._reader is None:
                self._reader = Reader(self._connection)
                await self._reader.start()
            now = asyncio.get_running_loop().time
            has_changed = await self._records.catch_up(
                self._reader, lambda: deadline.reschedule(now() + _MAX_SILENCE_S)
            )
        if has_changed or self._tracker is None:
            records = self._records
            self._tracker = await asyncio.to_thread(
                lambda: AlertTracker(self._settings, records.alerts())
            )
        self._read_at = time.monotonic()
        return self._tracker
