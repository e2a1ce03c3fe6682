"""Writing a monitor's results and alerts to their topics, and saving its own state."""

import asyncio
import logging
import zlib
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from itertools import filterfalse
from typing import Any

import msgspec
from aiokafka import TopicPartition
from aiokafka.errors import TopicAuthorizationFailedError

from gmstream.errors import IncompleteError
from gmstream.kafka.reader import Reader
from gmstream.kafka.retry import Retry
from gmstream.kafka.writer import Record, Writer
from gmstream.monitor import Changes, Cursor, WindowResult
from gmstream.monitor.alerts import MAX_RESOLVED, AlertTracker
from gmstream.processing.monitoring.deliveries import Positions, Subscriber
from gmstream.processing.monitoring.erasures import erase_results, has_alert
from gmstream.processing.monitoring.monitor_topic import (
    ALERT_PREFIX,
    CURSOR_KEY,
    RESOLVED_PREFIX,
    MonitorRecords,
    Saved,
)
from gmstream.processing.monitoring.shortening import shortened
from gmstream.query.status import Alert
from gmstream.state import records
from gmstream.state.assignment import AssignedPartitions
from gmstream.state.edits import Erasure, Scope
from gmstream.state.partition import Partition
from gmstream.windows import Pane

log = logging.getLogger(__name__)

_AWAY = "away "

_encode = msgspec.json.encode


class TopicResultSink:
    """To learn what has changed in closed windows, it reads the changelog."""

    def __init__(
        self,
        assigned: AssignedPartitions,
        first: Partition,
        reader: Reader,
        writer: Writer,
        retries: Retry,
    ) -> None:
        self._assigned, self._names, self._first = assigned, assigned.names, first
        self._reader, self._writer, self._retries = reader, writer, retries
        self._offsets: dict[int, int] = {}
        self.delivered: Positions = {}
        self._saved = b""
        self._last_slot = -1
        self._in_old_cursor: list[Alert] = []
        self._generation = 0
        self._stored = MonitorRecords(self._names.monitor)
        self._to_revise: dict[int, set[str]] = {}

    async def load(self) -> tuple[Cursor | None, list[Alert]]:
        stored = self._stored
        await stored.catch_up(self._reader, self._retries.saw_progress)
        self._saved, self._last_slot = stored.cursor, stored.last_slot
        if (saved := stored.saved()) is None:
            return None, stored.alerts()
        self._offsets, self.delivered = saved.changelog_offsets, saved.delivered
        self._in_old_cursor, self._generation = saved.resolved, saved.generation
        return saved.cursor, stored.alerts()

    @property
    def erasures(self) -> list[Erasure]:
        """The erasures that are yet to be applied to published results and alerts."""
        return self._assigned.edits.after(self._generation)

    async def erase(self, erasures: Sequence[Erasure], alerts: AlertTracker) -> None:
        """Delete their results and alerts. Results that have other events are published anew."""
        self._begin_write()
        generation = max(erasure.number for erasure in erasures)
        erasures = [it for it in erasures if not it.file]  # an import puts back what it erases
        names, is_erased = self._names, partial(has_alert, erasures)
        if erasures and self._assigned.settings.monitoring.results:
            numbers = range(await self._writer.count_partitions(names.results))
            tps = [TopicPartition(names.results, number) for number in numbers]
            try:
                self._to_revise = await erase_results(self._reader, self._writer, tps, erasures)
            except TopicAuthorizationFailedError:  # `erase` has deleted all but the last moment's
                self._reader.assign({})
                log.warning("cannot check %s for erased results: allow Read on it", names.results)
        stored = self._stored.by_key().items()
        slots = (key for key, alert in stored if alert.state == "resolved" and is_erased(alert))
        await self._writer.write(names.monitor, 0, [(key, None, None) for key in slots])
        self._in_old_cursor = list(filterfalse(is_erased, self._in_old_cursor))
        alerts.erase(is_erased)
        self._generation = generation

    async def positions_of(self, subscribers: Sequence[Subscriber[Any]]) -> Positions:
        """Call this before anything is published.

        A new subscriber begins at its topic's end, unless one of its kind has just gone. Then it
        is that one under another URL or name, and has its queue. Otherwise the position of one
        that has gone is kept for its return.
        """
        names, saved, positions = {each.name for each in subscribers}, dict(self.delivered), {}
        for each in subscribers:
            numbers = range(await self._writer.count_partitions(each.topic))
            ends = await self._reader.end_offsets([TopicPartition(each.topic, n) for n in numbers])
            kind = each.name.partition(" ")[0]
            gone = [name for name in sorted(saved.keys() - names) if name.startswith(f"{kind} ")]
            own = [name for name in (each.name, _AWAY + each.name, *gone) if name in saved]
            known = saved.pop(own[0]) if own else {}
            positions[each.name] = {n: known.get(n, end) for (_, n), end in ends.items()}
        return positions | {_AWAY + name.removeprefix(_AWAY): at for name, at in saved.items()}

    async def changes(self, before_ms: int | None) -> Changes:
        keys, self._to_revise = defaultdict(set, self._to_revise), {}
        marked: set[Pane] = set()
        changes = Changes(keys, marked)
        if not self._assigned.settings.monitoring.revises:
            return changes
        tps = [
            TopicPartition(self._names.changelog, number) for number in range(self._assigned.total)
        ]
        ends = await self._reader.end_offsets(tps)
        if before_ms is None or not self._offsets:
            self._offsets = {tp.partition: end for tp, end in ends.items()}
            return changes
        if self._reader.positions.keys() != ends.keys():
            self._reader.assign({tp: self._offsets.get(tp.partition, 0) for tp in tps})
        async for tp, messages, next_offset, *_ in self._reader.read_to(ends):
            live = messages.take(messages.value_sizes > 0)
            for row, raw_key in enumerate(live.keys()):
                if isinstance(key := records.parse_key(raw_key), records.ProgressKey):
                    for source in records.parse_progress(live[row].value or b"").sources.values():
                        marked.update(source.marked)
                elif key and not key.tier and key.pane.middle_ms < before_ms:
                    keys[key.pane.middle_ms].add(key.key)
                elif raw_key and raw_key.startswith(records.IMPORT_PREFIX):
                    scope = records.decode(live[row].value or b"", Scope, "an import's record")
                    marked.add(Pane(scope.start_ms, scope.end_ms))  # lost until the import is done
            self._offsets[tp.partition] = next_offset
            self._retries.saw_progress()
        return changes

    async def publish(self, results: Sequence[WindowResult], alerts: Sequence[Alert]) -> None:
        self._begin_write()
        names, writer = self._names, self._writer
        if results:
            size, by_partition = await writer.count_partitions(names.results), defaultdict(list)
            for result in results:
                record = _json_record([result.key, result.start, result.end], result)
                by_partition[zlib.crc32(result.key.encode()) % size].append(record)
            await asyncio.gather(
                *(
                    writer.write(names.results, *each, substitute=shortened)
                    for each in by_partition.items()
                )
            )
        if alerts:
            await writer.write(names.alerts, 0, _alert_records(alerts), substitute=shortened)

    async def notify(self, alerts: Sequence[Alert]) -> None:
        self._begin_write()
        topic = self._names.notifications
        await self._writer.write(topic, 0, _alert_records(alerts), substitute=shortened)

    async def save(self, cursor: Cursor, alerts: AlertTracker) -> None:
        self._begin_write()
        changed = [_firing_record(key, alerts.firing.get(key)) for key in alerts.unsaved]
        slot = self._last_slot
        for alert in [*self._in_old_cursor, *alerts.unsaved_resolved]:
            slot = (slot + 1) % MAX_RESOLVED
            changed.append((b"%s%d" % (RESOLVED_PREFIX, slot), _encode(alert), None))
        saved = _encode(Saved(cursor, self._offsets, self.delivered, self._generation))
        if changed or saved != self._saved:
            await self._writer.write(self._names.monitor, 0, [*changed, (CURSOR_KEY, saved, None)])
            self._saved, self._last_slot, self._in_old_cursor = saved, slot, []
            alerts.note_saved()

    async def save_deliveries(self) -> None:
        """Write the last saved cursor again, with how far the deliveries have come since."""
        self._begin_write()
        if self._saved:
            last = msgspec.json.decode(self._saved, type=Saved)
            if last.delivered != self.delivered:
                saved = _encode(msgspec.structs.replace(last, delivered=self.delivered))
                await self._writer.write(self._names.monitor, 0, [(CURSOR_KEY, saved, None)])
                self._saved = saved

    def _begin_write(self) -> None:
        if not self._assigned.owns(self._first):
            raise IncompleteError("partition 0 is moving", [0])
        self._retries.saw_progress()


def _json_record(key: object, value: object) -> Record:
    return _encode(key), _encode(value), None


def _alert_records(alerts: Sequence[Alert]) -> list[Record]:
    return [_json_record([alert.rule, alert.key], alert) for alert in alerts]


def _firing_record(rule_key: tuple[str, str], firing: Alert | None) -> Record:
    """A tombstone, if the alert is not firing."""
    return ALERT_PREFIX + _encode(rule_key), None if firing is None else _encode(firing), None
