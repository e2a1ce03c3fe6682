"""One partition of a stream: its sketches, its sources, and what is not yet written."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from gmstream.events import Batch, Messages, Rejection, wall_clock_ms
from gmstream.events.measures import CARDINALITY
from gmstream.query.partials import LocalSource
from gmstream.query.selection import Counts
from gmstream.query.status import FailingReceiver, PartitionStatus, Stall
from gmstream.settings.start import Start
from gmstream.settings.stream import Settings
from gmstream.state.dead_letters import DeadLetter, dead_letters
from gmstream.state.edits import Erasure
from gmstream.state.folded import Folded
from gmstream.state.lifecycle import State
from gmstream.state.records import Addition, Progress, horizon_members
from gmstream.state.source import SourcePartition
from gmstream.windows import AFTER_ALL_MS, Pane, Panes
from gmstream.windows.clock import SKEW_MS
from gmstream.windows.coverage import is_in_finer
from gmstream.windows.left_out import Cause, Mark


class Partition:
    """Partition n of a stream folds partition n of each source topic that has one.

    This is what Kafka Streams calls a task. Its sketches are in partition n of the changelog.
    """

    def __init__(
        self,
        number: int,
        settings: Settings,
        panes: Panes,
        sources: Sequence[SourcePartition],
        epoch: int,
        start: Start | None = None,
        lineage: Mapping[str, Any] | None = None,
    ) -> None:
        """`lineage` has the members of its progress that say where the changelog comes from."""
        self.number, self.settings, self.panes = number, settings, panes
        self.sources, self.epoch, self.start = sources, epoch, start
        self._lineage = dict(lineage or {})
        settings.apply_to(self.panes)
        if start and start.kind == "time":
            self.panes.from_ms = start.time_ms
        self._fallen: set[str] = set()
        self.firing_by_rule: dict[str, int] = {}
        self.closed_ms: int | None = None
        """The end of the last window that has closed. The monitor keeps these with partition 0."""
        self.window_stall: Stall | None = None
        self.failing_receivers: list[FailingReceiver] = []

        self.published_ms = None if settings.monitoring.is_on else AFTER_ALL_MS
        """Windows that begin before this have been published. None until the monitor has said."""

        self.dead_letters: list[DeadLetter] = []
        self.dead_letter_bytes = 0
        self.checkpoint_began_at: float | None = None
        """By the monotonic clock, while one is being written."""
        self.is_cut_off = False
        """Whether its changelog has a leader that this worker has long been unable to reach."""

    @property
    def state(self) -> State:
        """The earliest state that any of its sources is in."""
        return min(source.offsets.state for source in self.sources)

    @property
    def needs_checkpoint(self) -> bool:
        has_moved = any(source.offsets.has_moved for source in self.sources)
        return has_moved and self.state is not State.REBUILDING and not self.panes.is_building

    def begin_additions(self, stored: Progress) -> None:
        """Begin the measures and tiers that a restored progress record lacks."""
        panes, history = self.panes, stored.settings.get("history", ())
        if self.settings.has_counters:
            tiers = enumerate(self.settings.history, 1)
            panes.unbuilt = [level for level, tier in tiers if tier not in history]
        ends_ms = [*panes.horizons[:1], *(pane.end_ms for pane in panes.finest())]
        for name in self.settings.fixed().get("measure", ()) if ends_ms else ():
            for source in self.sources:
                is_new = name not in stored.settings.get("measure", ())
                if is_new and source.tp.topic in stored.sources:
                    source.added[name] = Addition(source.offsets.counted, max(ends_ms))

    def begin_erasures(self, pending: Sequence[Erasure]) -> None:
        """A coarse pane that an erasure cuts is made anew from the tier below."""
        panes = self.panes
        for level, pane in sorted({cut for it in pending for cut in it.cut_panes(panes.grids)}):
            if level == 0 or panes.first.tiers[level].has_expired(pane):
                continue
            if not is_in_finer(level, pane, panes.horizons):  # it was when the command looked
                self.sources[0].left_out.counts.add(Cause.LOST, pane, 1)
            elif panes.counters:
                panes.cut.append((level, pane))

    def build_history(self) -> Iterator[None]:
        """Build the counters of added tiers and cut panes, a pane at each step.

        Fold nothing in between. Counters can be added up only if all have read equally far, and a
        crash may have left some ahead of the progress record. It then stops, and goes on once the
        rest have caught up.
        """
        panes = self.panes
        if not panes.is_building or self.state < State.REPLAYING:
            return
        for level in range(1, len(panes.grids)):
            is_added, cut = level in panes.unbuilt, [it for n, it in panes.cut if n == level]
            for measure in panes.counters:
                for pane in measure.enclosing_panes(level) if is_added else cut:
                    totals = measure.add_up(level, pane)
                    for source in self.sources:
                        latest = totals.latest_offset(source.logs[-1].id)
                        if latest > source.offsets.counted:
                            source.offsets.rebuild_to = latest
                            return
                    measure.take_totals(level, pane, totals, replaces=pane in cut)
                    yield
            # A former owner's progress record may have expired finer panes meanwhile.
            if is_added and (horizons := panes.horizons):
                panes.expire([*horizons[:level], horizons[level - 1]])
        panes.unbuilt, panes.cut = [], []
        self.apply_retention()

    def count(self, source: SourcePartition, messages: Messages, batch: Batch) -> list[Rejection]:
        """Do what must happen only once for a message: stream time, counts and dead letters.

        Returns the rejections, with those of late events. Replayed messages are passed over.
        """
        # Only stream time expires a pane, and it never passes the wall clock.
        self.panes.until_ms = wall_clock_ms() + max(self.settings.retention_ms, SKEW_MS)
        for name in self.settings.monitoring.watched_sums & batch.events.measures.keys():
            if (batch.events.measures[name].weights < 0).any():
                self._fallen.add(name)
        if messages.offsets[0] < source.offsets.counted:
            source.saw_replay(messages, batch)
            return []
        rejections = source.count(messages, batch, self.panes, self._keep_from_ms())
        self._expire(source)
        letters = dead_letters(source.tp.topic, self.number, messages, rejections)
        self.dead_letters += letters
        self.dead_letter_bytes += sum(letter.nbytes for letter in letters)
        return rejections

    def saw_published(self, published_ms: int) -> None:
        """Expire the panes that were kept for the monitor."""
        if self.published_ms is None or published_ms > self.published_ms:
            self.published_ms = published_ms
            self.apply_retention()

    def apply_retention(self) -> None:
        for source in self.sources:
            source.retention.follow_clock(self._keep_from_ms())
            self._expire(source)

    def is_ahead_of_monitor(self, source: SourcePartition) -> bool:
        """Whether a source that reads old events is a whole retention past the last result.

        It then waits, which keeps a backfill's partitions in step and its memory bounded.
        """
        time_ms, retention_ms = source.retention.clock.time_ms, self.settings.retention_ms
        if time_ms is None or self.state is not State.RUNNING:  # the monitor needs its answers
            return False
        reached_ms = self.published_ms
        if reached_ms is None:
            reached_ms = min(self.panes.finest(), default=Pane(time_ms, time_ms)).start_ms
        return reached_ms + retention_ms < time_ms < wall_clock_ms() - retention_ms

    def progress(self) -> Progress:
        fixed, measures = self.settings.fixed(), self.panes.measures
        named = {name: measures[name] for name in fixed.get("measure", ())}
        return Progress(
            settings=fixed,
            sources={source.tp.topic: source.progress() for source in self.sources},
            sketches=measures[CARDINALITY].stored_count if CARDINALITY in measures else 0,
            measures={name: measure.stored_count for name, measure in named.items()},
            start=self.start,
            retention_ms=[tier.retention_ms for tier in self.settings.tiers],
            top=measures[CARDINALITY].top if CARDINALITY in measures else 0,
            tops={name: measure.top for name, measure in named.items() if measure.top},
            compact=self.panes.compact,
            **self._lineage,
            **horizon_members(self.panes.horizons, self.settings.history),
        )

    def folded(self) -> Folded:
        """Empty in a stream with no counters."""
        sources = self.sources if self.settings.has_counters else ()
        ahead = {it.tp.topic for it in sources if it.folded_to != it.offsets.checkpointed}
        return Folded(self.epoch, {source.tp.topic: source.folded() for source in sources}, ahead)

    def take_marked(self) -> list[Pane]:
        """The ranges whose `left_out` has changed since the last call."""
        marked = [pane for source in self.sources for pane in source.left_out.counts.changed]
        for source in self.sources:
            source.left_out.counts.changed.clear()
        return marked

    def for_query(self) -> LocalSource:
        counts = Counts.total(source.counts for source in self.sources)
        from_ms = self.start.time_ms if self.start else None
        offsets = [source.offsets for source in self.sources]
        is_known = all(each.is_end_known for each in offsets)
        lag = sum(each.lag for each in offsets) if is_known else None
        additions = (item for source in self.sources for item in source.added.items())
        added_ms = dict(sorted((name, added.whole_ms) for name, added in additions))  # the latest
        return LocalSource(self.panes, counts, self._statuses, from_ms, lag, self._marks, added_ms)

    def _expire(self, source: SourcePartition) -> None:
        """Answers begin at the latest horizon of any source, so earlier panes are of no use."""
        if self.panes.is_building:  # they are to be built from these panes
            return
        self.panes.expire(source.retention.horizons)
        for each in self.sources:
            each.left_out.counts.expire(self.panes.grids, self.panes.horizons)

    def _keep_from_ms(self) -> int | None:
        """Where the windows begin that the next one to close is compared with."""
        if (start_ms := self.published_ms) is None or start_ms == AFTER_ALL_MS:
            return start_ms
        for _ in range(self.settings.monitoring.depth):
            start_ms = self.settings.window_spec.before(start_ms)
        return start_ms

    def _marks(self, start_ms: int, end_ms: int) -> list[Mark]:
        return [mark for source in self.sources for mark in source.marks(start_ms, end_ms)]

    def _statuses(self) -> list[PartitionStatus]:
        statuses = [source.status() for source in self.sources]
        first = statuses[0]
        first.fallen, first.window_stall = list(self._fallen), self.window_stall
        first.closed_ms, first.failing_receivers = self.closed_ms, self.failing_receivers
        return statuses
