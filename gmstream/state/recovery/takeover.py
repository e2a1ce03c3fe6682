"""Taking over a partition: warm its replica, claim it, and decide where to read each source."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from aiokafka import TopicPartition

from gmstream.errors import ConfigError, UnavailableError
from gmstream.query.selection import Counts
from gmstream.settings.stream import Settings
from gmstream.state import logs, records
from gmstream.state.edits import new_epoch
from gmstream.state.lifecycle import State
from gmstream.state.partition import Partition
from gmstream.state.records import Original, Progress, SourceProgress
from gmstream.state.recovery.follower import Follower
from gmstream.state.recovery.origin import find_origin
from gmstream.state.recovery.survey import Survey
from gmstream.state.replica import Replica
from gmstream.state.source import SourcePartition
from gmstream.state.topic_admin import StreamTopics
from gmstream.windows import format_duration, format_time
from gmstream.windows.left_out import Cause

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Restorer:
    """`check_in` raises if the work is no longer wanted. It follows the last wait of each step."""

    settings: Settings
    topics: StreamTopics
    follower: Follower
    survey: Survey
    worker_counts: Mapping[TopicPartition, Counts]

    async def warm_up(self, replica: Replica, check_in: Callable[[], None]) -> None:
        await self.survey.read()
        committed = await self._committed(replica.number)
        replica.commits = {tp.topic: offset for tp, offset in committed.items() if offset}
        await self.follower.catch_up([replica], check_in)
        check_in()
        replica.move_to(State.STANDBY)
        replica.pass_on_settings()

    async def take_over(self, replica: Replica, check_in: Callable[[], None]) -> None:
        number, changelog, reader = replica.number, replica.tp, self.follower.reader
        committed = await self._committed(number)
        tps = list(committed)
        (claim,) = await self.follower.catch_up([replica], check_in)
        progress, stored = replica.progress, replica.progress.sources
        log_starts, ends = await reader.start_offsets(tps), await reader.end_offsets(tps)
        others = await self.survey.read(if_new=not stored)
        new = {tp: ends[tp] for tp in tps if tp.topic not in stored}
        known = [progress, *others] if stored else others
        origin = await find_origin(self.settings, self.topics, reader, known, new)
        if shrunk := stored.keys() - {tp.topic for tp in tps}:
            raise ConfigError(
                f"{min(shrunk)} no longer has a partition {number}, which {changelog.topic} has "
                f"read: give it {number + 1} partitions or more, or choose another stream name"
            )

        overlapping = [tp for tp in tps if await self._overlaps(replica, tp, log_starts, ends)]
        await self._read_edits(replica)
        check_in()
        edits, pending = replica.edits, replica.pending_erasures
        has_lost_records = replica.has_lost_records()
        if has_lost_records:
            log.warning("%s: partition %d lacks records; rebuilding it", *changelog)
            replica.lose_imports()
        ids = self.topics.ids
        original = records.original_of(known, ids, changelog.topic)
        sources = []
        for tp in tps:
            first = max(origin.first_offsets.get(tp, 0), edits.all_erased_to(tp, ids[tp.topic]))
            reached = stored.get(tp.topic) or SourceProgress(offset=first, first_offset=first)
            source = SourcePartition(tp, self.settings, reached, self.worker_counts[tp])
            sources.append(source)
            source.offsets.end = ends[tp]
            is_owed = tp in origin.added_since or _was_left_out(replica, original)
            is_owed |= replica.is_trimmed and not stored
            if tp in new and committed[tp] is None and not is_owed:
                _begin_new(source, log_starts[tp])
            self._give_up_expired(source, replica, known)
            _begin_at_commit(source, committed[tp])
            if has_lost_records:
                _begin_rebuild(source, changelog.topic, log_starts[tp], first)
            if not reached.logs:
                source.logs = logs.first_logs(tp, ids[tp.topic])
            _check_same_topic(source, ids[tp.topic], log_starts[tp])
            source.apply_erasures(edits, pending)
            folded = replica.folded.sources.get(tp.topic)
            if folded and folded.source_id and folded.source_id == ids[tp.topic]:
                source.follow(folded)
            if tp in overlapping:
                _mark_recounted(source, "was made anew with messages from before the last one read")
            self._mark_if_copied(source, replica, original)
        epoch = replica.max_epoch = new_epoch(replica.generation, claim, replica.max_epoch)
        lineage = {
            "partitions": origin.first_sizes,
            "changelog_id": ids.get(changelog.topic),
            "changelog_size": max(self.topics.source_sizes.values()),
            "original": original,
        }
        partition = Partition(
            number, self.settings, replica.panes, sources, epoch, origin.start, lineage
        )
        partition.begin_erasures(pending)
        _report_shortening(self.settings, number, progress)
        partition.begin_additions(progress)
        partition.apply_retention()
        replica.move_to(partition.state, partition)

    async def _committed(self, number: int) -> dict[TopicPartition, int | None]:
        await self.topics.count_source_partitions()  # the last owner may have seen more of them
        tps = [TopicPartition(topic, number) for topic in self.topics.sources_of(number)]
        if not tps:
            raise UnavailableError("the broker does not list this partition yet")
        commits = await self.topics.commits(number)
        return {tp: commits[tp][0] if tp in commits else None for tp in tps}

    async def _read_edits(self, replica: Replica) -> None:
        """Raises UnavailableError if they have an erasure that the replica was read without."""
        if not await self.topics.read_edits(replica.edits) and replica.edits.erasures:
            log.warning(
                "%s has erasures, and its topic of edits is missing or may not be read. If the "
                "changelog is lost, a rebuild will bring the erased events back",
                replica.tp.topic,
            )
        if not replica.state.is_usable:
            raise UnavailableError(f"partition {replica.number} has been dropped")

    async def _overlaps(
        self,
        replica: Replica,
        tp: TopicPartition,
        log_starts: Mapping[TopicPartition, int],
        ends: Mapping[TopicPartition, int],
    ) -> bool:
        """Whether a source is a new topic that begins no later than the last event in a counter.

        A worker may then have read it as the old one, if a broker was slow to give the new id.
        """
        topic_id = self.topics.ids[tp.topic]
        read = filter(None, (it.sources.get(tp.topic) for it in (replica.progress, replica.folded)))
        times_ms = [it.timestamp_ms for it in read if it.source_id and it.source_id != topic_id]
        if not (times_ms and topic_id and self.settings.has_counters):
            return False
        later = await self.follower.reader.offsets_at([tp], max(times_ms) + 1)
        return later.get(tp, ends[tp]) > log_starts[tp]

    def _give_up_expired(
        self, source: SourcePartition, replica: Replica, known: list[Progress]
    ) -> None:
        """Take the stream's horizons for an added topic or tier, and those that imports set."""
        history = self.settings.history
        if known and self._is_added(source.tp, known[0]):
            horizons = filter(None, (records.stored_horizons(it, history) for it in known))
            source.retention.give_up(list(map(max, zip(*horizons, strict=True))))
        for imported in replica.imports.values():
            source.retention.give_up(records.stored_horizons(imported, history))

    def _is_added(self, tp: TopicPartition, progress: Progress) -> bool:
        """Whether a source's topic, or a tier, is new to the stream."""
        has_new_tier = progress.settings.get("history", []) != self.settings.history
        return has_new_tier or tp.topic not in records.topics_of(progress.settings)

    def _mark_if_copied(
        self, source: SourcePartition, replica: Replica, original: Original | None
    ) -> None:
        """Mark what is wrong or missing if the changelog and the source were copied elsewhere."""
        progress, changelog, topic = replica.progress, replica.tp.topic, source.tp.topic
        is_copy = progress.changelog_id not in (None, self.topics.ids.get(changelog))
        stored_id = progress.sources.get(topic, SourceProgress()).source_id
        is_new_topic = stored_id not in (None, source.topic_id)
        if is_copy and is_new_topic and self.settings.has_counters:
            _mark_recounted(source, "and the changelog are copies")
        if original and original.sources.get(topic, source.topic_id) != source.topic_id:
            is_short = max(self.topics.source_sizes.values()) < original.partitions
            if _was_left_out(replica, original) or (is_short and not progress.original):
                _mark_lacking(source, changelog)


def _was_left_out(replica: Replica, original: Original | None) -> bool:
    """Whether a copy lacks this partition. What it had is lost, unless the source still has it."""
    had_it = original is not None and replica.number < original.partitions
    return had_it and not replica.progress.sources


def _report_shortening(settings: Settings, number: int, progress: Progress) -> None:
    times_ms = [each.time_ms for each in progress.sources.values() if each.time_ms is not None]
    lengths = records.pane_lengths(progress)
    before = dict(zip(lengths, records.stored_retention_ms(progress), strict=False))
    horizons = records.stored_horizons(progress, settings.history)
    for tier, horizon_ms in zip(settings.tiers, horizons if times_ms else (), strict=False):
        was_ms, kept_from_ms = before.get(str(tier.grid.length), 0), tier.horizon(max(times_ms))
        if was_ms > tier.retention_ms and kept_from_ms > horizon_ms:
            log.warning(
                "%s: panes of %s are now kept for %s and not %s, so partition %d deletes those "
                "from %s up to %s",
                settings.name,
                tier.grid.length,
                format_duration(tier.retention_ms),
                format_duration(was_ms),
                number,
                format_time(horizon_ms),
                format_time(kept_from_ms),
            )


def _begin_new(source: SourcePartition, log_start: int) -> None:
    """What a topic had deleted before the stream began is not lost: the stream begins after it."""
    offsets = source.offsets
    source.checked_to = offsets.end
    if log_start > offsets.position:
        source.left_out.open_gap(Cause.TRIMMED, log_start - offsets.position, log_start)
        source.advance(log_start)
        source.read_from = log_start


def _begin_at_commit(source: SourcePartition, committed: int | None) -> None:
    """A commit behind the changelog's offset leads to REPLAYING.

    One ahead of it means that the changelog has been deleted since, and leads to CATCHING_UP.
    """
    offsets = source.offsets
    offsets.committed = committed
    if committed is not None:
        offsets.position = min(max(committed, source.first_offset), offsets.counted)
        offsets.rebuild_to = committed if committed > offsets.counted else 0


def _begin_rebuild(source: SourcePartition, changelog: str, log_start: int, first: int) -> None:
    """The changelog has lost sketches, so read the source once more: REBUILDING."""
    first = max(source.first_offset, min(first, source.offsets.counted))
    if log_start > first:
        raise ConfigError(
            f"records were deleted from partition {source.tp.partition} of {changelog}, and "
            f"{source.tp.topic} no longer has the events to rebuild them: to start again "
            "from the events that it has, delete that changelog"
        )
    offsets = source.offsets
    offsets.position = first
    offsets.rebuild_to = max(offsets.counted, offsets.committed or 0)


def _mark_recounted(source: SourcePartition, cause: str) -> None:
    log.warning(
        "%s %s, so counts and sums may take events of partition %d twice, and are marked as lost: "
        "to count anew, delete the changelog",
        source.tp.topic,
        cause,
        source.tp.partition,
    )
    source.left_out.mark_all()


def _mark_lacking(source: SourcePartition, changelog: str) -> None:
    log.warning(
        "%s is a copy that lacks a partition, so every pane until now is marked as lost: use "
        "`gmstream export` and `gmstream import` to move a stream",
        changelog,
    )
    source.left_out.mark_all()


def _check_same_topic(source: SourcePartition, topic_id: str | None, log_start: int) -> None:
    """If the topic was recreated or truncated, the stored offsets are void: read all of it."""
    offsets = source.offsets
    is_another = bool(topic_id and source.topic_id and topic_id != source.topic_id)
    # A deposed leader has a shorter log too. processing/truncation.py tells the two apart.
    if is_another or (offsets.counted > offsets.end and not source.is_traceable):
        fault = "was made anew" if is_another else "is shorter than it was"
        log.warning(
            "%s %s; reading all of partition %d", source.tp.topic, fault, source.tp.partition
        )
        if is_another:
            source.logs = logs.first_logs(source.tp, topic_id)
            source.added = {name: added._replace(offset=0) for name, added in source.added.items()}
        else:
            source.restart(log_start)
        offsets.position = offsets.counted = log_start
        source.first_offset = source.read_from = source.checked_to = 0
        # Nothing tells how many messages the old topic still had, so that counts as one.
        source.lose(1 + log_start, log_start)
    if is_another:
        # Kafka drops a deleted topic's commits. Any that is there came from a worker that read
        # on at its old offsets, and so skipped the new topic's first events.
        offsets.rebuild_to = offsets.committed or 0
    offsets.rebuild_to = min(offsets.rebuild_to, offsets.end)
    source.topic_id = topic_id or source.topic_id
