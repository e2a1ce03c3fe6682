"""Logging events that are not counted, without flooding the log."""

import logging
import math
import time
from collections.abc import Sequence

from aiokafka import TopicPartition

from gmstream.events import Batch, Messages, Rejection
from gmstream.pipeline.changes import CHANGES_NOTE
from gmstream.query.selection import Counts
from gmstream.state.assignment import AssignedPartitions

log = logging.getLogger(__name__)

_QUIET_S = 60


class EventLog:
    """Reports each cause in each topic at once, and then at most once a minute."""

    def __init__(self, assigned: AssignedPartitions) -> None:
        self._assigned = assigned
        self._quiet_until: dict[tuple[str, str], float] = {}

    def report_rejected(
        self, tp: TopicPartition, messages: Messages, rejections: Sequence[Rejection]
    ) -> None:
        for reason, rejection in {each.reason: each for each in reversed(rejections)}.items():
            if self._is_due(tp.topic, reason):
                log.warning(
                    "%s: rejected %s (%s) in %s at partition %d, offset %d: %s. See the topic %s",
                    self._assigned.settings.name,
                    "an event" if self._counts(tp.topic).accepted else "every event so far",
                    reason,
                    *tp,
                    messages.offsets[rejection.row],
                    rejection.detail.rstrip("."),
                    self._assigned.names.dead_letters,
                )

    def report_filtered(self, topic: str, batch: Batch) -> None:
        """A condition that no event has met is likely a mistake, so show what the events hold."""
        if not batch.filtered_values:
            return
        counts = self._counts(topic)
        if not (counts.accepted or counts.rejected) and self._is_due(topic, "filtered"):
            log.warning(
                "%s: where has filtered every event of %s so far (%s). Seen: %s",
                self._assigned.settings.name,
                topic,
                f"{counts.filtered:,}",
                batch.filtered_values,
            )

    def report_changes(self, topic: str, batch: Batch) -> None:
        """Only once, as no setting would put an end to it."""
        if batch.has_changes and self._is_due(topic, "changes", math.inf):
            log.warning("%s: in %s: %s", self._assigned.settings.name, topic, CHANGES_NOTE)

    def _counts(self, topic: str) -> Counts:
        sources = self._assigned.sources()
        return Counts.total(source.counts for _, source in sources if source.tp.topic == topic)

    def _is_due(self, topic: str, cause: str, quiet_s: float = _QUIET_S) -> bool:
        now = time.monotonic()
        if now < self._quiet_until.get((topic, cause), 0):
            return False
        self._quiet_until[topic, cause] = now + quiet_s
        return True
