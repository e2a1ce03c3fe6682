"""What the replies to a consumer's fetches say beside their messages, and which do not come."""

import time
from collections.abc import Iterable

from aiokafka import AIOKafkaConsumer, TopicPartition

_MAX_GAP_S = 1


class FetchReplies:
    def __init__(self) -> None:
        self.silence_s: dict[TopicPartition, float] = {}
        self._seen_ms: dict[TopicPartition, int] = {}
        self._high_watermarks: dict[TopicPartition, tuple[int, int]] = {}
        self._noted_at = time.monotonic()

    def note(self, consumer: AIOKafkaConsumer, fetched: Iterable[TopicPartition]) -> None:
        """Call this after each poll of the consumer, with the partitions that are not paused."""
        # Nothing is fetched while the caller works on a reply, so a long gap counts for little.
        now = time.monotonic()
        waited_s, self._noted_at = min(now - self._noted_at, _MAX_GAP_S), now
        before, self.silence_s = self.silence_s, {}
        for tp in fetched:
            seen_ms = consumer.last_poll_timestamp(tp)
            if seen_ms == self._seen_ms.get(tp):
                self.silence_s[tp] = before.get(tp, 0) + waited_s
            else:
                self._seen_ms[tp] = seen_ms
                self._high_watermarks[tp] = consumer.highwater(tp), seen_ms

    def take_high_watermarks(self) -> dict[TopicPartition, tuple[int, int]]:
        taken, self._high_watermarks = self._high_watermarks, {}
        return taken
