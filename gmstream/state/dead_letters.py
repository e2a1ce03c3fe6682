"""The records of the dead-letter topic."""

import uuid
from collections.abc import Sequence
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from gmstream.events import Messages, Rejection
from gmstream.events.messages import NO_HEADERS, NO_TIMESTAMP, Header, parse_headers
from gmstream.kafka.writer import Cause, Record, RefusedError, Writer

# Together these are within any broker's default limit.
_MAX_VALUE_BYTES = 900_000
_MAX_KEY_BYTES = 65_536
_MAX_HEADERS_BYTES = 50_000
_MAX_HEADERS = 1_000
_MAX_DETAIL_CHARACTERS = 2_000
_MIN_CUT_BYTES = 256

_LETTER_BYTES, _HEADER_BYTES = 1024, 160  # of Python's objects
_TRUNCATED = "gmstream.truncated", b"true"
_NAMES = "reason", "detail", "topic", "partition", "offset", "timestamp", "rejected", "truncated"
_OUR_HEADERS = {f"gmstream.{name}" for name in _NAMES}


class DeadLetter(NamedTuple):
    record: Record
    timestamp_ms: int
    nbytes: int
    """About what it takes in memory."""


def dead_letters(
    topic: str, partition: int, messages: Messages, rejections: Sequence[Rejection]
) -> list[DeadLetter]:
    """The original of each message with a rejected event, and headers that say why."""
    if not rejections:
        return []
    source = ("gmstream.topic", topic.encode()), ("gmstream.partition", b"%d" % partition)
    rows, firsts, counts = np.unique(
        [rejection.row for rejection in rejections], return_index=True, return_counts=True
    )
    letters = []
    for (offset, timestamp, key, value, encoded), first, count in zip(
        messages.take(rows), firsts.tolist(), counts.tolist(), strict=True
    ):
        headers, lost_headers = ([], False) if encoded == NO_HEADERS else _own_headers(encoded)
        nbytes = _LETTER_BYTES + _HEADER_BYTES * len(headers) + len(encoded)
        headers += (
            *_explanation(rejections[first].reason, rejections[first].detail),
            *source,
            ("gmstream.offset", b"%d" % offset),
            ("gmstream.rejected", b"%d" % count),
        )
        if timestamp != NO_TIMESTAMP:
            headers.append(("gmstream.timestamp", b"%d" % timestamp))
        cut = key and key[:_MAX_KEY_BYTES], value and value[:_MAX_VALUE_BYTES]
        if lost_headers or cut != (key, value):
            headers.append(_TRUNCATED)
        nbytes += len(cut[0] or b"") + len(cut[1] or b"")
        letters.append(DeadLetter((*cut, headers), timestamp, nbytes))
    return letters


async def write_letters(
    writer: Writer, topic: str, partition: int, letters: Sequence[DeadLetter]
) -> None:
    records, timestamps_ms, _ = zip(*letters, strict=True)
    try:
        await writer.write_with_timestamps(topic, partition, records, timestamps_ms, _substitute)
    except RefusedError as refused:
        if refused.cause is not Cause.INVALID or refused.record[0] is not None:
            raise
        # The topic is compacted. Each refusal costs a new producer, so key all the rest at once.
        keyed, rest_ms = list(map(_keyed, records[refused.index :])), timestamps_ms[refused.index :]
        await writer.write_with_timestamps(topic, partition, keyed, rest_ms, _substitute)


def _keyed(record: Record) -> Record:
    key, value, headers = record
    return uuid.uuid4().hex.encode() if key is None else key, value, headers


def _substitute(refused: RefusedError) -> Record:
    """A smaller letter. Its headers still say where the whole message is."""
    key, value, given = refused.record
    headers = [each for each in given or () if each != _TRUNCATED]
    if refused.cause is not Cause.SIZE:
        return refused.record
    if value and len(value) > _MIN_CUT_BYTES:
        return key, value[: len(value) // 2], [*headers, _TRUNCATED]
    ours = [
        (name, text and text[:_MIN_CUT_BYTES]) for name, text in headers if name in _OUR_HEADERS
    ]
    return key and key[:_MIN_CUT_BYTES], value, [*ours, _TRUNCATED]


def _own_headers(encoded: bytes) -> tuple[list[Header], bool]:
    """A message's headers that fit, and whether any did not.

    A letter that was sent again loses our headers, or they would grow with each rejection.
    """
    kept, room, lost = [], _MAX_HEADERS_BYTES, False
    headers = parse_headers(encoded)
    for name, value in islice(headers, _MAX_HEADERS):
        size = len(name.encode()) + len(value or b"")
        if name in _OUR_HEADERS:
            continue
        if size > room:
            lost = True
        else:
            kept.append((name, value))
            room -= size
    return kept, lost or any(headers)


@lru_cache(maxsize=64)
def _explanation(reason: str, detail: str) -> tuple[Header, ...]:
    text = detail[:_MAX_DETAIL_CHARACTERS].encode(errors="backslashreplace")
    return ("gmstream.reason", reason.encode()), ("gmstream.detail", text)
