"""Taking over a partition: claim it, then rebuild its state from the changelog."""

import logging
from collections.abc import Iterable

from aiokafka import AIOKafkaConsumer, TopicPartition

from gmstream.errors import ConfigError, FormatError
from gmstream.kafka import records
from gmstream.kafka.batches import unpack
from gmstream.kafka.connection import Connection
from gmstream.kafka.internals import fetch_raw
from gmstream.kafka.ledger import Ledger
from gmstream.kafka.partition import Partition
from gmstream.kafka.records import Progress, ProgressKey, SketchKey
from gmstream.kafka.topics import Names
from gmstream.kafka.writer import Writer
from gmstream.settings import Settings
from gmstream.sketch import Sketch

log = logging.getLogger(__name__)

_FETCH_BYTES = 2 * 2**20


class Recovery:
    """Merges a changelog partition's records, of every epoch, into one state."""

    def __init__(self, settings: Settings, names: Names, epoch: int) -> None:
        self._settings, self._names = settings, names
        self.panes = settings.new_panes()
        self.ledger = Ledger(epoch, settings)
        self.progress = Progress(settings=settings.fixed())
        self._sketches_at_progress = -1
        self._progress_epoch = -1

    def has_lost_records(self, *, is_trimmed: bool) -> bool:
        """Whether the log lacks sketches that its progress record vouches for."""
        if self.panes.horizon_ms != self.progress.horizon_ms:
            return is_trimmed  # more has expired since, so the counts cannot be compared
        # Sketches written after the progress could hide a loss. But compaction moves sketches
        # past it too, so the stricter count is only for a log whose head is known to be gone.
        found = self._sketches_at_progress if is_trimmed else len(self.panes)
        return found < self.progress.sketches

    def apply(self, batch: Iterable[tuple[bytes | None, bytes | None]]) -> None:
        """Take the keys and values of the next records."""
        # A checkpoint writes a pane's sketches together, so their keys' prefix is parsed once.
        run: SketchKey | None = None
        prefix, values = b"", dict[bytes, bytes | None]()
        for key, value in batch:
            raw_key = key or b""
            if not (run and raw_key.startswith(prefix)):
                self._apply_run(run, values)
                run, values = None, {}
                match records.parse_key(raw_key):
                    case SketchKey() as run:
                        self._outrank(run.epoch)
                        prefix = raw_key[: len(raw_key) - len(run.key.encode())]
                    case ProgressKey(epoch):
                        self._outrank(epoch)
                        self._apply_progress(epoch, value)
            if run:
                values[raw_key[len(prefix) :]] = value
        self._apply_run(run, values)

    def _outrank(self, epoch: int) -> None:
        """A copy of the topic has lower offsets than the epochs in it."""
        self.ledger.epoch = max(self.ledger.epoch, epoch + 1)

    def _apply_run(self, run: SketchKey | None, values: dict[bytes, bytes | None]) -> None:
        if run is None:
            return
        # A tombstone removes nothing from the state: it follows a better record, or a horizon.
        alive = {key: value for key, value in values.items() if value is not None}
        records.check_keys(alive)
        if not run.is_unit:
            self.ledger.inherit(run, list(alive), list(values.keys() - alive.keys()))
        panes = self.panes.units if run.is_unit else self.panes
        if panes is None:
            self._check({"distinct": True})
        elif alive:
            first = Sketch.from_bytes(next(iter(alive.values())))
            self._check({"k": first.k, "seed": first.seed, "pane": records.pane_setting(run)})
            panes.load(run.start_ms, list(alive), list(alive.values()))

    def _apply_progress(self, epoch: int, value: bytes | None) -> None:
        if value is None:
            self.ledger.inherited_progress.discard(epoch)
            return
        self.ledger.inherited_progress.add(epoch)
        progress = records.parse_progress(value)
        self._check(dict.fromkeys(self._settings.fixed()) | progress.settings)
        if progress.horizon_ms is not None:
            self.panes.expire(progress.horizon_ms)
        if progress.time_ms is not None:  # retention may be shorter than it was
            self.panes.expire(progress.time_ms - self._settings.retention_ms)
        if epoch >= self._progress_epoch:
            self.progress, self._progress_epoch = progress, epoch
            self._sketches_at_progress = len(self.panes)

    def _check(self, stored: dict[str, object]) -> None:
        current = self.progress.settings
        for setting, value in stored.items():
            if current.get(setting) != value:
                raise ConfigError(_mismatch(self._names, setting, value, current.get(setting)))


async def restore(
    number: int,
    settings: Settings,
    names: Names,
    connection: Connection,
    writer: Writer,
    committed: int | None,
    source_id: str | None,
) -> Partition:
    epoch = await writer.write(names.changelog, number, [records.CLAIM])
    recovery = Recovery(settings, names, epoch)
    changelog = TopicPartition(names.changelog, number)
    source = TopicPartition(settings.topic, number)
    async with AIOKafkaConsumer(
        **connection.options,
        auto_offset_reset="earliest",
        fetch_max_wait_ms=5,  # a question about offsets waits behind a fetch
        retry_backoff_ms=10,
        max_partition_fetch_bytes=_FETCH_BYTES,
    ) as consumer:
        fetch_raw(consumer)
        consumer.assign([changelog])
        await _read(consumer, changelog, recovery)
        starts = await consumer.beginning_offsets([changelog, source])
        source_end = (await consumer.end_offsets([source]))[source]

    partition = Partition(number, settings, recovery.panes, recovery.ledger, recovery.progress)
    _follow_commit(partition, committed)
    if recovery.has_lost_records(is_trimmed=starts[changelog] > 0):
        _rebuild(partition, names, starts[source])
    _fit_source(partition, source_id, starts[source], source_end)
    partition.end_offset = source_end
    return partition


def _follow_commit(partition: Partition, committed: int | None) -> None:
    """A commit behind the changelog asks for a replay.

    One ahead of it means that the changelog has been deleted since, and that no answer is whole
    until the worker is back there.
    """
    partition.committed = committed
    if committed is not None:
        partition.position = min(committed, partition.offset)
        partition.whole_from = committed if committed > partition.offset else 0


def _rebuild(partition: Partition, names: Names, source_start: int) -> None:
    """Read the source again, for the sketches that the changelog has lost."""
    if source_start > 0:
        raise ConfigError(
            f"records were deleted from partition {partition.number} of {names.changelog}, and "
            f"{partition.settings.topic} no longer has the events to rebuild them: to start again "
            "from the events that it has, delete that changelog"
        )
    log.warning("%s: partition %d lacks records; rebuilding it", names.changelog, partition.number)
    partition.position, partition.whole_from = 0, max(partition.offset, partition.committed or 0)


def _fit_source(partition: Partition, source_id: str | None, start: int, end: int) -> None:
    """Allow for a source that was made anew or truncated since the last checkpoint."""
    topic, number = partition.settings.topic, partition.number
    if source_id and partition.source_id and source_id != partition.source_id:
        log.warning("%s was made anew; reading all of partition %d", topic, number)
        partition.position = partition.offset = start
        # Kafka drops a deleted topic's commits. Any that is there came from a worker that read
        # on at its old offsets, and so skipped the new topic's first events.
        partition.whole_from = partition.committed or 0
    elif partition.offset > end:
        log.warning("%s: partition %d is shorter than it was; reading all of it", topic, number)
        partition.position = partition.offset = start
    partition.whole_from = min(partition.whole_from, end)
    partition.source_id = source_id or partition.source_id


async def _read(consumer: AIOKafkaConsumer, tp: TopicPartition, recovery: Recovery) -> None:
    # The end is asked for again, since compaction may meanwhile have replaced an unread
    # record with one that a stale writer added.
    while await consumer.position(tp) < (end := (await consumer.end_offsets([tp]))[tp]):
        while await consumer.position(tp) < end:
            for reply in (await consumer.getmany(timeout_ms=1000)).get(tp, ()):
                runs, next_offset = unpack(reply)
                consumer.seek(tp, next_offset)
                try:
                    for messages, *_ in runs:
                        recovery.apply(zip(messages.keys(), messages.values(), strict=True))
                except FormatError as error:
                    raise FormatError(f"{tp.topic}, partition {tp.partition}: {error}") from None


def _mismatch(names: Names, setting: str, stored: object, current: object) -> str:
    def show(value: object) -> str:
        return "unset" if value is None else repr(value)

    label = (
        "the pane (the greatest common divisor of window and hop)" if setting == "pane" else setting
    )
    return (
        f"{label} is {show(current)}, but {names.changelog} was written with {show(stored)}. "
        "To count again from the start of the topic, give the stream another name (--name). "
        "To carry on, restore that setting"
    )
