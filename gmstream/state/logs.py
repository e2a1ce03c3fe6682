"""Which log each offset of a source partition belongs to.

A counter skips the offsets that it has reached in a log (csrc/counter.c), so within one log an
offset must always mean the same message. Where Kafka gives offsets anew, another log begins:

    offsets   0 .......... 69 | 70 ... 99, lost in an unclean election     log a
                              | 70 .................                       log b

Events below 70 stay in log a, or a replay would count them again. Any worker that sees the same
topic and truncations derives the same ids, whether or not another's progress was written.

An id's low 16 bits are its *part*, which is 0 for the messages that a stream has read itself. An
import puts its tallies in another part, so that they add to those and replace none. An export adds
up each log's parts.
"""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

from aiokafka import TopicPartition

from gmstream.sketch.maps import PART


class Log(NamedTuple):
    first_offset: int
    id: int


def first_logs(tp: TopicPartition, topic_id: str | None) -> list[Log]:
    return [Log(0, _hash(f"{tp.topic}/{tp.partition}/{topic_id or ''}"))]


def truncated(logs: Sequence[Log], end: int) -> list[Log]:
    kept = [log for log in logs if log.first_offset < end]
    return [*kept, Log(end, _hash(f"{logs[-1].id}/{end}"))]


def log_at(logs: Sequence[Log], offset: int) -> int:
    return next(log.id for log in reversed(logs) if log.first_offset <= offset)


def _hash(text: str) -> int:
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest()) & ~PART
