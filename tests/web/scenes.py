"""A stream that a test can feed, disturb and watch, as a worker's would be, with no broker."""

import asyncio
import json
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

from gmstream.errors import IncompleteError, UnavailableError
from gmstream.events import Message
from gmstream.formats.decoder import MessageDecoder
from gmstream.monitor import Changes, Monitor
from gmstream.pipeline.pipeline import Pipeline
from gmstream.pipeline.times.reader import parse_time
from gmstream.query.partials import LocalSource
from gmstream.query.status import PartitionStatus, Rejected
from gmstream.query.stream import Stream
from gmstream.settings.stream import Settings
from gmstream.windows.left_out import Cause, LeftOut
from tests.events_by_hand import MINUTE, columns

NOON_2013 = int(datetime(2013, 7, 4, 12, tzinfo=UTC).timestamp() * 1000)
CENTURY = 36_525 * 1440  # in minutes


class Scene:
    """Times are in minutes from noon on 2013-07-04."""

    def __init__(self, name="shop", **options):
        self.settings = settings = Settings.parse(name, {"grace": "0s"} | options)
        self._left_out = LeftOut()
        self._local = LocalSource(
            settings.new_panes(), statuses=self._statuses, marks=self._left_out.marks
        )
        self.lags = dict.fromkeys(settings.topics, 0)
        self.from_minute = None
        self._time_ms, self._rejections = None, []
        self.is_recovering = self.has_lost_kafka = False
        self.stall = None
        self.is_behind, self.idle_ms = False, 0
        self._monitor = Monitor(Stream(settings, self), self, None)
        self.stream = Stream(settings, self, self._alert_page)

    def add(self, minute, keys):
        """`keys` has the ids of each key. Every id weighs 2."""
        time_ms = NOON_2013 + minute * MINUTE
        self._fold([(time_ms, key, id, 2) for key, ids in keys.items() for id in ids])

    def add_each(self, minutes, key):
        """A new id in each of the minutes."""
        self._fold([(NOON_2013 + minute * MINUTE, key, minute, 2) for minute in minutes])

    def send(self, minute, events):
        """Dicts with the stream's own fields. Their ids keep their names."""
        time_ms = NOON_2013 + minute * MINUTE
        messages = [Message(0, time_ms, None, json.dumps(each).encode()) for each in events]
        self._local.panes.fold(
            MessageDecoder(Pipeline(self.settings.fields)).decode(messages).events
        )
        self._local.counts.add(len(events), 0, {})

    def _fold(self, events):
        self._local.panes.fold(columns(events))
        self._local.counts.add(len(events), 0, {})

    def reject(self, reason, detail):
        topic = list(self.lags)[-1]
        self._rejections.append(Rejected(datetime.now(UTC), 0, 7, reason, detail, topic))
        self._local.counts.add(0, 0, {reason: 1})

    def leave_out(self, cause, minute, count):
        pane = self.settings.window_spec.grid.pane(NOON_2013 + minute * MINUTE)
        self._left_out.add(cause, pane, count)
        self._local.counts.lost += count if cause is Cause.LOST else 0

    def filter_out(self, events):
        self._local.counts.add(0, 0, {}, events)

    def expire(self, minute):
        self._local.panes.expire([NOON_2013 + minute * MINUTE])

    def expire_as_of(self, minute):
        """Set stream time, and move every tier's horizon to suit. No window is judged."""
        self._time_ms = NOON_2013 + minute * MINUTE
        self._local.panes.expire([tier.horizon(self._time_ms) for tier in self.settings.tiers])

    def reach(self, minute):
        """Move stream time on, and judge the windows that that closes."""
        self._time_ms = NOON_2013 + minute * MINUTE
        with ThreadPoolExecutor() as apart:  # a browser's driver may have this thread's loop
            apart.submit(asyncio.run, self._monitor.step()).result()

    @property
    def alerts(self):
        return self._monitor.alerts.page(0, 10_000).alerts

    async def _alert_page(self, first, end):
        if self.has_lost_kafka:
            raise UnavailableError("Kafka does not answer")
        return await self._monitor.alert_page(first, end)

    async def gather(self, selection):
        if self.is_recovering:
            raise IncompleteError("partition 3 is recovering", [3])
        partial = await self._local.gather(selection)
        if self.from_minute is not None:
            partial.from_ms = NOON_2013 + self.from_minute * MINUTE
        return partial

    def _statuses(self):
        """Each topic has one partition."""
        first, *rest = (
            PartitionStatus(topic=topic, lag=lag, time_ms=self._time_ms)
            for topic, lag in self.lags.items()
        )
        first.rejections = self._rejections
        first.stall, first.is_behind = self.stall, self.is_behind
        first.latest_ms, first.idle_ms = self._time_ms, self.idle_ms
        first.is_lag_known = not (self.stall and self.stall.cause == "broker")
        return [first, *rest]

    async def changes(self, before_ms):
        return Changes({})

    async def publish(self, results, alerts):
        pass

    async def save(self, cursor, alerts):
        pass


MARKUP = "<img src=x onerror=alert(1)>"


def shop(*left_out):
    """Twenty minutes of three keys, in the last five of which `north` has fallen."""
    scene = Scene(distinct=True, top=5, alerts=[{"name": "quiet", "key": "north", "below": 100}])
    for minute in range(20):
        north = range(100 if minute < 15 else 10)
        scene.add(minute, {"north": north, "south": range(50, 2050), MARKUP: range(5)})
    scene.reject("bad_weight", f"The weight is {MARKUP}.")
    for mark in left_out:
        scene.leave_out(*mark)
    scene.reach(20)
    return scene


def lacking():
    """The shop, with messages lost in minute 12, and events rejected as its alert fires."""
    return shop((Cause.LOST, 12, 1200), (Cause.REJECTED, 15, 90))


def cdn(**options):
    """Twenty minutes of keys of three dimensions. In the last five, `cdg:FR:acme` has fallen."""
    scene = Scene("cdn", key=["edge", "country", "customer"], distinct=True, **options)
    for minute in range(20):
        keys = {
            "cdg:FR:acme": range(40 if minute < 15 else 4),
            "cdg:DE:acme": range(30, 50),
            "cdg:FR:globex": range(100, 110),
            "fra:DE:acme": range(45, 75),
            "fra:DE:initech": range(200, 205),
        }
        scene.add(minute, keys)
    scene.reach(20)
    return scene


def archive(end="2024-04-05T15:30:00Z", days=400, **options):
    """One id a minute for three hours before `end`, and one every six hours before that.

    By default that is five days after the clocks changed in Paris, with three tiers.
    """
    tiers = {"k": 64, "retention": "2h", "history": ["1h:7d", "1d:2y"]}
    scene = Scene("archive", **(tiers | options))
    last = (parse_time(end) - NOON_2013) // MINUTE
    minutes = [*range(last - days * 1440, last - 180, 360), *range(last - 180, last)]
    scene.add_each(minutes, "a")
    scene.expire_as_of(last - 1)
    return scene
