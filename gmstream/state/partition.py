"""One partition of a stream: its sketches, its sources, and what is not yet written."""

from collections.abc import Sequence

from gmstream.events import Batch, Messages, RejectedRow
from gmstream.query import Alert, Counts, LocalSource, PartitionStatus
from gmstream.settings import Settings, Start
from gmstream.state.dead_letters import DeadLetter, dead_letters
from gmstream.state.offsets import State
from gmstream.state.records import Progress
from gmstream.state.source import SourcePartition
from gmstream.state.tombstones import TombstoneTracker
from gmstream.windows import Panes


class Partition:
    """Partition n of a stream folds partition n of each source topic that has one.

    This is what Kafka Streams calls a task. Its sketches are in partition n of the changelog.
    """

    def __init__(
        self,
        number: int,
        settings: Settings,
        sources: Sequence[SourcePartition],
        panes: Panes,
        tombstones: TombstoneTracker,
        start: Start | None = None,
    ) -> None:
        self.number = number
        self.settings = settings
        self.sources = sources
        self.panes: Panes = panes
        self.tombstones = tombstones
        self.start = start
        if start and start.kind == "time":
            panes.from_ms = start.time_ms
        self.alerts: list[Alert] | None = None if number == 0 and settings.monitoring.rules else []
        """The stream's alerts are kept with partition 0. None until its owner has loaded them."""

        self.expired: dict[int, list[bytes]] = {}
        """The keys of each pane that has expired since the last checkpoint."""
        self.dead_letters: list[DeadLetter] = []
        self.dead_letter_bytes = 0

    @property
    def state(self) -> State:
        """The earliest state that any of its sources is in."""
        return min(source.offsets.state for source in self.sources)

    @property
    def needs_checkpoint(self) -> bool:
        has_moved = any(source.offsets.has_moved for source in self.sources)
        return has_moved and self.state is not State.REBUILDING

    def count(self, source: SourcePartition, messages: Messages, batch: Batch) -> list[RejectedRow]:
        """Do what must happen only once for a message: stream time, counts and dead letters.

        Returns the rejections, with those of late events. Replayed messages are passed over.
        """
        if messages.offsets[0] < source.offsets.counted:
            return []
        rejections = source.count(messages, batch, self.panes.from_ms)
        # Answers begin at the latest horizon of any source, so no earlier pane is worth keeping.
        self.expired |= self.panes.expire(source.retention.horizon_ms)
        letters = dead_letters(source.tp.topic, self.number, messages, rejections)
        self.dead_letters += letters
        self.dead_letter_bytes += sum(letter.nbytes for letter in letters)
        return rejections

    def progress(self) -> Progress:
        return Progress(
            settings=self.settings.fixed(),
            sources={source.tp.topic: source.progress() for source in self.sources},
            sketches=len(self.panes),
            horizon_ms=self.panes.horizon_ms,
            start=self.start,
        )

    def for_query(self) -> LocalSource:
        counts = Counts.total(source.counts for source in self.sources)
        from_ms = self.start.time_ms if self.start else None
        return LocalSource(self.panes, counts, self._statuses, from_ms)

    def _statuses(self) -> list[PartitionStatus]:
        statuses = [source.status() for source in self.sources]
        statuses[0].alerts = self.alerts
        return statuses
