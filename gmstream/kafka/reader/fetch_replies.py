"""What the replies to a consumer's fetches say beside their messages, and which bring nothing."""

import time
from collections.abc import Container, Mapping

from aiokafka import AIOKafkaConsumer, TopicPartition

_MAX_GAP_S = 1


class FetchReplies:
    def __init__(self) -> None:
        self.failing_s: dict[TopicPartition, float] = {}
        self._seen_ms: dict[TopicPartition, int] = {}
        self._high_watermarks: dict[TopicPartition, tuple[int, int]] = {}
        self._noted_at = time.monotonic()

    def note(
        self,
        consumer: AIOKafkaConsumer,
        positions: Mapping[TopicPartition, int],
        served: Container[TopicPartition],
    ) -> None:
        """Call this after each poll, with the positions of the partitions that are not paused.

        `served` has those that got messages, or that the reply may have had no room for. A broker
        that cannot find a batch in a damaged log replies with no messages and no error.
        """
        # Nothing is fetched while the caller works on a reply, so a long gap counts for little.
        now = time.monotonic()
        waited_s, self._noted_at = min(now - self._noted_at, _MAX_GAP_S), now
        before, self.failing_s = self.failing_s, {}
        for tp, position in positions.items():
            seen_ms = consumer.last_poll_timestamp(tp)
            if has_reply := seen_ms != self._seen_ms.get(tp):
                self._seen_ms[tp] = seen_ms
                self._high_watermarks[tp] = consumer.highwater(tp), seen_ms
            if not (has_reply and (tp in served or position >= consumer.last_stable_offset(tp))):
                self.failing_s[tp] = before.get(tp, 0) + waited_s

    def take_high_watermarks(self) -> dict[TopicPartition, tuple[int, int]]:
        taken, self._high_watermarks = self._high_watermarks, {}
        return taken
