"""Logging rejected events without flooding the log."""

import logging
import time
from collections.abc import Sequence

from gmstream.events import Messages, RejectedRow

log = logging.getLogger(__name__)

_QUIET_S = 60


class RejectionLog:
    """Reports each reason at once, and then at most once a minute."""

    def __init__(self, stream: str, topic: str) -> None:
        self._stream, self._topic = stream, topic
        self._quiet_until: dict[str, float] = {}

    def report(
        self, partition: int, messages: Messages, rejections: Sequence[RejectedRow], accepted: int
    ) -> None:
        now = time.monotonic()
        for reason, rejection in {each.reason: each for each in reversed(rejections)}.items():
            if now < self._quiet_until.get(reason, 0):
                continue
            self._quiet_until[reason] = now + _QUIET_S
            log.warning(
                "%s: rejected %s (%s) at partition %d, offset %d: %s. See the topic %s",
                self._stream,
                "an event" if accepted else "every event so far",
                reason,
                partition,
                messages.offsets[rejection.row],
                rejection.detail.rstrip("."),
                self._topic,
            )
