"""Messages that are sketches themselves, as edge sites send them to a central worker.

The message's key is the sketch's key and its timestamp is the time. A changelog record is
taken too, with the key and pane that it names, so one stream's changelog can feed another.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from gmstream.errors import ConfigError, FormatError
from gmstream.events import ALL_KEY, Batch, Events, Message, Messages, Reason, Rejection
from gmstream.events.limits import MAX_KEY_BYTES
from gmstream.events.measures import CARDINALITY
from gmstream.events.messages import NO_TIMESTAMP
from gmstream.events.times import EARLIEST_MS, LATEST_MS
from gmstream.formats.errors import InvalidMessage
from gmstream.settings.stream import Settings
from gmstream.sketch import Sketch, top
from gmstream.sketch.kernel import Flags
from gmstream.sketch.texts import Texts
from gmstream.state import records
from gmstream.windows import Panes, format_duration


@dataclass(frozen=True, kw_only=True)
class SketchBatch(Batch):
    """A batch with a sketch in the place of each event's id and weight."""

    sketches: list[Sketch]
    levels: list[int]
    """The finest tier that each sketch fits in."""
    written_ms: list[int]
    """The timestamp of each sketch's message. It holds no later event."""
    upstream: list[records.Progress]
    """The progress records among the messages."""

    def merge_into(self, panes: Panes, erased: Flags | None = None) -> None:
        times_ms = self.events.times_ms.tolist()
        columns = times_ms, self.levels, self.events.keys, self.sketches, self.written_ms
        rows: Iterable[Any] = zip(*columns, strict=True)
        for time_ms, level, key, sketch, written_ms in (
            rows if erased is None else compress(rows, ~erased)
        ):
            if (panes.from_ms is None or time_ms >= panes.from_ms) and time_ms <= panes.until_ms:
                panes.merge(panes.grids[level].pane(time_ms), key, sketch, level, written_ms)


class _Destination(NamedTuple):
    key: str
    time_ms: int
    level: int = 0


def decode_sketches(messages: Messages, settings: Settings) -> SketchBatch:
    places, rows, sketches, rejections, upstream = [], [], [], [], []
    for row, message in enumerate(messages):
        try:
            if message.value is None:
                continue
            if progress := _progress(message):
                upstream.append(progress)
            elif place := _place(message, settings):
                sketches.append(_sketch(message.value, settings))
                places.append(place)
                rows.append(row)
        except InvalidMessage as error:
            rejections.append(Rejection(row, error.reason, str(error)))
    keys, times_ms = [place.key for place in places], [place.time_ms for place in places]
    events = Events(
        keys=Texts.of(keys),
        key_index=np.arange(len(keys)),
        measures={},
        times_ms=np.array(times_ms, np.int64),
        rows=np.array(rows, np.int64),
    )
    skipped = len(messages) - len(rows) - len(rejections)
    levels = [place.level for place in places]
    return SketchBatch(
        events,
        rejections,
        skipped,
        sketches=sketches,
        levels=levels,
        written_ms=messages.timestamps[rows].tolist(),
        upstream=upstream,
    )


def _progress(message: Message) -> records.Progress | None:
    try:
        is_progress = isinstance(records.parse_key(message.key), records.ProgressKey)
        return records.parse_progress(message.value or b"") if is_progress else None
    except FormatError:
        return None


def _place(message: Message, settings: Settings) -> _Destination | None:
    """Where a sketch goes, or None for a changelog's other records."""
    try:
        record = records.parse_key(message.key)
    except FormatError:
        key, time_ms, level = _plain_key(message.key), message.timestamp, 0
        if time_ms == NO_TIMESTAMP:
            raise InvalidMessage(Reason.BAD_TIME, "The message has no timestamp.") from None
    else:
        if not isinstance(record, records.SketchKey) or record.measure != CARDINALITY:
            return None
        key, (time_ms, end_ms) = record.key, record.pane
        fits = [time_ms < end_ms <= grid.pane(time_ms).end_ms for grid in settings.grids]
        if record.tier and not any(fits):  # a stream that follows the changelog has had its parts
            return None
        if not any(fits):
            raise InvalidMessage(
                Reason.BAD_TIME,
                f"The record's pane of {format_duration(end_ms - time_ms)} does not fit in one of "
                f"this stream's panes of {settings.grids[-1].length}.",
            )
        level = fits.index(True)
    if len(key.encode()) > MAX_KEY_BYTES:
        raise InvalidMessage(Reason.BAD_KEY, f"The key is longer than {MAX_KEY_BYTES:,} bytes.")
    if not EARLIEST_MS <= time_ms <= LATEST_MS:
        raise InvalidMessage(
            Reason.BAD_TIME, f"The time {time_ms} ms is not in the years 1 to 9999."
        )
    return _Destination(key, time_ms, level)


def _plain_key(raw: bytes | None) -> str:
    try:
        return raw.decode() if raw else ALL_KEY
    except UnicodeDecodeError:
        raise InvalidMessage(Reason.BAD_KEY, "The key is not UTF-8.") from None


def _sketch(value: bytes, settings: Settings) -> Sketch:
    try:
        sketch = top.from_bytes(value) if settings.top else Sketch.from_bytes(value)
    except FormatError as error:
        raise InvalidMessage(Reason.MALFORMED, str(error)) from None
    if (sketch.k, sketch.seed) != (settings.k, settings.seed):
        raise InvalidMessage(
            Reason.MALFORMED,
            f"The sketch has k={sketch.k} and seed={sketch.seed}, and the stream has "
            f"k={settings.k} and seed={settings.seed}.",
        )
    if sketch.is_compact:
        try:
            settings.check_compact([CARDINALITY])
        except ConfigError as error:
            raise InvalidMessage(Reason.MALFORMED, f"The sketch is compact, and {error}.") from None
    return sketch
