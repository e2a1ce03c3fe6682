"""Decoding a source's messages and folding them into its partition, with no Kafka client."""

import threading
from collections.abc import Mapping

from gmstream.events import Batch, Messages
from gmstream.formats.decoder import MessageDecoder, Transcoder
from gmstream.formats.errors import SchemaNeeded
from gmstream.processing.event_log import EventLog
from gmstream.processing.sketch_messages import SketchBatch, decode_sketches
from gmstream.state.assignment import AssignedPartitions
from gmstream.state.partition import Partition
from gmstream.state.source import SourcePartition


class Aggregator:
    """Decodes a stream's messages, and adds their events to a partition."""

    def __init__(self, assigned: AssignedPartitions, transcoders: Mapping[str, Transcoder]) -> None:
        self._settings, self._log = assigned.settings, EventLog(assigned)
        self.is_thread_safe = not transcoders
        """Whether any thread may `decode`. A codec of the user's own may not allow that."""
        self._decoder, self._decoding = None, threading.Lock()
        if self._settings.fields.format != "sketch":
            self._decoder = MessageDecoder(self._settings.new_pipeline(), transcoders)

    def decode(self, messages: Messages, topic: str) -> Batch:
        """Raises SchemaNeeded."""
        if self._decoder is None:
            return decode_sketches(messages, self._settings)
        with self._decoding:
            return self._decoder.decode(messages, topic)

    def fetch_schemas(self, needed: SchemaNeeded) -> None:
        assert self._decoder is not None
        self._decoder.fetch_schemas(needed)

    def fold(
        self, partition: Partition, source: SourcePartition, messages: Messages, batch: Batch
    ) -> None:
        """Nothing here awaits, so a checkpoint sees these messages wholly or not at all."""
        rejections = partition.count(source, messages, batch)
        if isinstance(batch, SketchBatch):
            batch.merge_into(partition.panes, source.erased(messages, batch.events))
            for progress in batch.upstream:
                source.left_out.saw_upstream(progress)
        else:
            source.fold(messages, batch.events, partition.panes)
        source.advance(int(messages.offsets[-1]) + 1)
        self._log.report_rejected(source.tp, messages, rejections)
        self._log.report_filtered(source.tp.topic, batch)
        self._log.report_changes(source.tp.topic, batch)
