"""A fetched batch of messages to a Batch of events."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gmstream.events.batch import Batch, RejectedRow
from gmstream.events.fields import Fields
from gmstream.events.limits import MAX_MESSAGE_BYTES, MAX_MESSAGE_EVENTS, MAX_MESSAGE_VALUES
from gmstream.events.lookup import RawEvents
from gmstream.events.messages.arrow import Arrow
from gmstream.events.messages.documents import PARSE_ERRORS, DocumentReader
from gmstream.events.messages.errors import (
    InvalidMessage,
    SchemaId,
    SchemaNeeded,
    check_limit,
    check_values,
)
from gmstream.events.messages.formats import Formats
from gmstream.events.messages.ipc import StreamInfo
from gmstream.events.messages.metadata import Metadata, MetadataReader
from gmstream.events.messages.packed import MessageLike, Messages
from gmstream.events.messages.plans import NO_PLAN, Wanted
from gmstream.events.messages.registry.schemas import advise_registry
from gmstream.events.messages.scanner import Scanner
from gmstream.events.messages.transcoding import Transcoder, transcode
from gmstream.events.nested.expander import NOTHING_LEFT_OUT
from gmstream.events.raw import RawColumns, RawRecords, names_in
from gmstream.events.validation import validate

_MAX_SCHEMAS_SCANNED = 16  # in one batch, since each takes a pass over the rest


class MessageDecoder:
    """Turns messages into events. Bad input never raises, and decoding does no I/O.

    One thread may decode while another fetches schemas. `validator` is called in the place of
    `validate`, by a caller that wants to see the raw events. `transcoders` are by topic.
    """

    def __init__(
        self,
        fields: Fields,
        validator: Callable[..., Batch] = validate,
        transcoders: Mapping[str, Transcoder] | None = None,
    ) -> None:
        self._fields = fields
        self._transcoders = transcoders or {}
        self._validator = validator
        self._formats = Formats(fields)
        self._metadata = MetadataReader(fields)
        parsers = self._formats, self._metadata.keys
        self._schemas = [parser.schemas for parser in parsers if parser and parser.schemas]
        # The scanners read one value of each field, so they cannot unnest.
        scans = fields.format in (None, "json") and fields.unnest is None
        expander = self._formats.expander
        self._scanner = Scanner(expander.named, expander.more) if scans else None
        self._wanted = None
        has_plans = self._formats.schemas and fields.format in (None, "avro", "protobuf")
        if has_plans and fields.unnest is None:
            self._wanted = Wanted(tuple(expander.paths), frozenset(expander.only_tested))

    def decode(self, messages: Messages | Sequence[MessageLike], topic: str | None = None) -> Batch:
        """`topic` is the value of the field kafka:topic.

        Raises SchemaNeeded: first for all the keys' unknown schemas, then for the values'.
        """
        packed = messages if isinstance(messages, Messages) else Messages.of(messages)
        unreadable: dict[int, RejectedRow] = {}
        if transcoder := self._transcoders.get(topic or ""):
            packed, unreadable = transcode(packed, transcoder)
        unreadable |= _too_many_values(packed)
        metadata = self._metadata.read(packed, topic)
        if self._formats.schemas:
            packed = self._formats.schemas.prepare(packed, topic)
        decoding = _Decoding(packed, metadata, self._fields, self._formats, self._validator)
        if rejections := {each.row: each for each in metadata.rejections()} | unreadable:
            decoding.reject(list(rejections.values()))
        batch = decoding.run(self._scanner, self._wanted)
        if batch.rejections and not self._schemas:
            advise_registry(packed, batch.rejections)
        for schemas in self._schemas:
            schemas.forget_unusable()
        return batch

    def fetch_schemas(self, needed: SchemaNeeded) -> None:
        """Blocks. Raises UnavailableError in an outage, and ConfigError if a library is missing."""
        for schemas in self._schemas:
            schemas.fetch(needed)


def _too_many_values(messages: Messages) -> dict[int, RejectedRow]:
    """Checked first, since the scanners and the reader of text also leave JSON to be parsed."""
    rejections, sizes = {}, messages.value_sizes
    for row in np.flatnonzero(sizes > MAX_MESSAGE_VALUES).tolist():
        try:
            check_limit(sizes.item(row), MAX_MESSAGE_BYTES, "bytes")
            check_values(messages[row].value or b"")
        except InvalidMessage as error:
            rejections[row] = RejectedRow(row, error.reason, str(error))
    return rejections


class _Decoding:
    """One batch. Each message is parsed on its own, so a bad one affects no other."""

    def __init__(
        self,
        messages: Messages,
        metadata: Metadata,
        fields: Fields,
        formats: Formats,
        validator: Callable[..., Batch],
    ) -> None:
        self._validator = validator
        self._metadata = metadata
        self._messages = messages
        self._fields = fields
        self._formats = formats
        self._records: list[Any] = []
        self._streams: dict[int, StreamInfo] = {}
        self._parts: list[Batch] = []
        self._rejections: list[RejectedRow] = []
        self._skipped = 0
        self._needed: set[SchemaId] = set()

    def reject(self, rejections: list[RejectedRow]) -> None:
        """Reject some messages unread, by hiding their values from `run`."""
        table = self._messages.table.copy()
        table["value_size"][[each.row for each in rejections]] = -1
        self._messages = Messages(self._messages.data, table)
        self._rejections += rejections
        self._skipped -= len(rejections)  # `run` will count them as null

    def run(self, scanner: Scanner | None, wanted: Wanted | None) -> Batch:
        """The scanners take what they can, and the parsers the rest."""
        left = self._scan_by_schema(wanted) if wanted else np.arange(len(self._messages))
        if scanner and len(left):
            is_all = len(left) == len(self._messages)
            counts, column = scanner.scan(self._messages if is_all else self._messages.take(left))
            rows, left = np.repeat(left, counts), left[counts == 0]
            self._validate(RawColumns(column, partial(self._names, rows)), rows)
        if len(left) and (is_text := self._formats.are_text(self._messages.take(left))).any():
            self._read_text(left[is_text])
            left = left[~is_text]
        if len(left):
            rows = np.repeat(left, self._parse(left))
            if self._needed:
                raise SchemaNeeded(self._needed)
            self._validate_streams()
            self._validate(RawRecords(self._records, partial(self._names, rows)), rows)
        return Batch.join([*self._parts, Batch(rejections=self._rejections, skipped=self._skipped)])

    def _scan_by_schema(self, wanted: Wanted) -> NDArray[np.intp]:
        """Scan the messages of one schema after another. Return the rows that are left."""
        messages, is_left = self._messages, np.ones(len(self._messages), np.bool_)
        rows = np.flatnonzero(messages.table["value_size"] > 0)
        first_bytes = np.frombuffer(messages.data, np.uint8)[messages.table["value_start"][rows]]
        rows = rows[first_bytes <= 1]  # as `has_schema_id`
        for _ in range(_MAX_SCHEMAS_SCANNED):
            if not len(rows):
                break
            value = messages[rows.item(0)].value or b""
            try:
                reader, body = self._formats.open(value)
            except (InvalidMessage, SchemaNeeded):  # the parsers will raise it again
                rows = rows[1:]
                continue
            assert isinstance(reader, DocumentReader)
            plan, size = reader.plan(body, wanted)
            some = messages if len(rows) == len(messages) else messages.take(rows)
            scanned = (plan or NO_PLAN).scan(some, value[: len(value) - len(body) + size])
            if len(taken := rows[scanned.is_taken]):
                is_left[taken] = False
                names = partial(self._names, taken)
                self._validate(RawColumns(scanned.column, names, marks=scanned.marks), taken)
            rows = rows[scanned.is_other]
        return np.flatnonzero(is_left)

    def _read_text(self, rows: NDArray[np.intp]) -> None:
        values, unreadable = self._messages.take(rows).value_array(), list[RejectedRow]()
        is_used = np.zeros(len(self._messages), np.bool_)
        for table, found in self._formats.text.tables(values, rows, unreadable):
            self._validate(table, found)
            is_used[found] = True
        is_used[[each.row for each in unreadable]] = True
        self._rejections += unreadable
        self._skipped += len(rows) - int(is_used.sum())

    def _parse(self, rows: NDArray[np.intp]) -> NDArray[np.int64]:
        """Add the records of these messages, and count those of each.

        Most messages are one object each. `map` parses a run of those without a Python loop,
        and stops at any other message, which `_parse_other` then handles.
        """
        values = self._messages.take(rows).values()
        counts = np.ones(len(values), np.int64)
        read_one = self._formats.single_reader(values, self._formats.record)
        remaining = iter(values)
        place = 0
        while True:
            before = len(self._records)
            try:
                self._records.extend(map(read_one, remaining))
                return counts
            except PARSE_ERRORS:
                # extend keeps what it got before the message that failed.
                place += len(self._records) - before
            row, before = rows.item(place), len(self._records)
            try:
                self._parse_other(row, values[place])
            except InvalidMessage as error:
                self._rejections.append(RejectedRow(row, error.reason, str(error)))
            except SchemaNeeded as needed:
                self._needed |= needed.ids
            counts[place] = len(self._records) - before
            place += 1

    def _parse_other(self, row: int, value: bytes | None) -> None:
        if value is None:
            self._skipped += 1
            return
        reader, body = self._formats.open(value)
        if isinstance(reader, Arrow):
            self._streams[row] = reader.measure(body)
            return
        records = reader.read(body)
        check_limit(len(records), MAX_MESSAGE_EVENTS, "events")
        self._records += records
        self._skipped += not records

    def _validate_streams(self) -> None:
        unreadable: list[RejectedRow] = []
        for table, rows in self._formats.arrow.tables(self._streams, unreadable):
            self._validate(table, rows)
        self._rejections += unreadable
        empty = {row for row, stream in self._streams.items() if not stream.events}
        self._skipped += len(empty.difference(rejection.row for rejection in unreadable))

    def _validate(self, raw: RawEvents | RawColumns, rows: NDArray[np.int64]) -> None:
        raw, rows, left_out = self._formats.expander.expand(raw, rows)
        metadata = partial(self._metadata.column, rows)
        self._parts.append(self._validator(raw, rows, self._fields, metadata=metadata))
        if left_out is not NOTHING_LEFT_OUT:
            self._parts.append(left_out)

    def _names(self, rows: NDArray[np.int64], where: NDArray[np.intp]) -> list[tuple[str, ...]]:
        """Only the wanted fields were kept, so these events' messages are parsed again."""
        distinct = np.unique(rows[where])
        found: list[Any] = self._messages.take(distinct).values()
        read_one = self._formats.single_reader(found, dict)
        values = dict(zip(distinct.tolist(), found, strict=True))
        places = (where - np.searchsorted(rows, rows[where])).tolist()
        names, last, objects = [], None, list[Any]()
        for row, place in zip(rows[where].tolist(), places, strict=True):
            if row != last:
                try:
                    objects = [read_one(values[row])]
                except PARSE_ERRORS:
                    reader, body = self._formats.open(values[row])
                    assert isinstance(reader, DocumentReader)
                    objects = reader.objects(body)
                last, more = row, tuple(self._metadata.names(row))
            names.append((*names_in(objects[place]), *more) if objects else ("(unreadable)",))
        return names
