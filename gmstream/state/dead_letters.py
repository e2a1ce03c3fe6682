"""The records of the dead-letter topic."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from gmstream.events import Messages, RejectedRow
from gmstream.kafka.writer import Record

_MAX_VALUE_BYTES = 900_000  # with its key and headers, within any broker's default limit
_MAX_KEY_BYTES = 65_536
_MAX_DETAIL_CHARACTERS = 2_000


def dead_letters(
    topic: str, partition: int, messages: Messages, rejections: Sequence[RejectedRow]
) -> list[Record]:
    """The original of each message with a rejected event, and headers that say why."""
    if not rejections:
        return []
    source = ("gmstream.topic", topic.encode()), ("gmstream.partition", b"%d" % partition)
    rows, firsts, counts = np.unique(
        [rejection.row for rejection in rejections], return_index=True, return_counts=True
    )
    rejected = messages.take(rows)
    numbers = rejected.offsets.tolist(), firsts.tolist(), counts.tolist()
    letters: list[Record] = []
    for key, value, offset, first, count in zip(
        rejected.keys(), rejected.values(), *numbers, strict=True
    ):
        headers = [
            *_explanation(rejections[first].reason, rejections[first].detail),
            *source,
            ("gmstream.offset", b"%d" % offset),
            ("gmstream.rejected", b"%d" % count),
        ]
        cut = key and key[:_MAX_KEY_BYTES], value and value[:_MAX_VALUE_BYTES]
        if cut != (key, value):
            headers.append(("gmstream.truncated", b"true"))
        letters.append((*cut, headers))
    return letters


@lru_cache(maxsize=64)
def _explanation(reason: str, detail: str) -> tuple[tuple[str, bytes], ...]:
    text = detail[:_MAX_DETAIL_CHARACTERS].encode(errors="backslashreplace")
    return ("gmstream.reason", reason.encode()), ("gmstream.detail", text)
