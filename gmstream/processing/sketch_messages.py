"""Messages that are sketches themselves, as edge sites send them to a central worker.

The message's key is the sketch's key and its timestamp is the time. A changelog record is
taken too, with the key and pane that it names, so one stream's changelog can feed another.
"""

from dataclasses import dataclass

import numpy as np

from gmstream.errors import FormatError
from gmstream.events import ALL_KEY, Batch, Events, Message, Messages, Reason, RejectedRow
from gmstream.events.limits import MAX_KEY_BYTES
from gmstream.events.messages.errors import InvalidMessage
from gmstream.events.messages.packed import NO_TIMESTAMP
from gmstream.events.times import EARLIEST_MS, LATEST_MS
from gmstream.settings import Settings
from gmstream.sketch import Sketch
from gmstream.sketch.texts import Texts
from gmstream.state import records
from gmstream.windows import Panes, format_duration


@dataclass(frozen=True, kw_only=True)
class SketchBatch(Batch):
    """A batch with a sketch in the place of each event's id and weight."""

    sketches: list[Sketch]

    def merge_into(self, panes: Panes) -> None:
        times_ms = self.events.times_ms.tolist()
        for time_ms, key, sketch in zip(times_ms, self.events.keys, self.sketches, strict=True):
            if panes.from_ms is None or time_ms >= panes.from_ms:
                panes.merge(panes.window_spec.floor(time_ms), key, sketch)


def decode_sketches(messages: Messages, settings: Settings) -> SketchBatch:
    keys, times_ms, rows, sketches, rejections = [], [], [], [], []
    for row, message in enumerate(messages):
        try:
            if message.value is not None and (place := _key_and_time(message, settings)):
                sketches.append(_sketch(message.value, settings))
                keys.append(place[0])
                times_ms.append(place[1])
                rows.append(row)
        except InvalidMessage as error:
            rejections.append(RejectedRow(row, error.reason, str(error)))
    events = Events(
        keys=Texts.of(keys),
        key_index=np.arange(len(keys)),
        ids=np.zeros(len(keys), np.uint64),
        weights=np.zeros(len(keys)),
        times_ms=np.array(times_ms, np.int64),
        rows=np.array(rows, np.int64),
    )
    skipped = len(messages) - len(rows) - len(rejections)
    return SketchBatch(events, rejections, skipped, sketches=sketches)


def _key_and_time(message: Message, settings: Settings) -> tuple[str, int] | None:
    """The key and time of a sketch, or None for a changelog's other records."""
    try:
        record = records.parse_key(message.key)
    except FormatError:
        key, time_ms = _plain_key(message.key), message.timestamp
        if time_ms == NO_TIMESTAMP:
            raise InvalidMessage(Reason.BAD_TIME, "The message has no timestamp.") from None
    else:
        if not isinstance(record, records.SketchKey) or record.unweighted:
            return None
        key, time_ms, spec = record.key, record.start_ms, settings.window_spec
        if not time_ms < record.end_ms <= spec.floor(time_ms) + spec.pane_ms:
            raise InvalidMessage(
                Reason.BAD_TIME,
                f"The record's pane of {records.pane_setting(record)} does not fit in one of this "
                f"stream's panes of {format_duration(spec.pane_ms)}.",
            )
    if len(key.encode()) > MAX_KEY_BYTES:
        raise InvalidMessage(Reason.BAD_KEY, f"The key is longer than {MAX_KEY_BYTES:,} bytes.")
    if not EARLIEST_MS <= time_ms <= LATEST_MS:
        raise InvalidMessage(
            Reason.BAD_TIME, f"The time {time_ms} ms is not in the years 1 to 9999."
        )
    return key, time_ms


def _plain_key(raw: bytes | None) -> str:
    try:
        return raw.decode() if raw else ALL_KEY
    except UnicodeDecodeError:
        raise InvalidMessage(Reason.BAD_KEY, "The key is not UTF-8.") from None


def _sketch(value: bytes, settings: Settings) -> Sketch:
    try:
        sketch = Sketch.from_bytes(value)
    except FormatError as error:
        raise InvalidMessage(Reason.MALFORMED, str(error)) from None
    if (sketch.k, sketch.seed) != (settings.k, settings.seed):
        raise InvalidMessage(
            Reason.MALFORMED,
            f"The sketch has k={sketch.k} and seed={sketch.seed}, and the stream has "
            f"k={settings.k} and seed={settings.seed}.",
        )
    return sketch
