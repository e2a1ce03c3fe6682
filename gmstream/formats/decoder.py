"""Messages to events. Each message's format is detected on its own, so a topic may mix formats."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property, partial
from operator import attrgetter
from typing import TYPE_CHECKING, Any, cast

import msgspec
import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmstream.errors import ConfigError
from gmstream.events.batch import Batch, Reason, Rejection
from gmstream.events.limits import MAX_MESSAGE_BYTES, MAX_MESSAGE_EVENTS, MAX_MESSAGE_VALUES
from gmstream.events.messages import Message, MessageLike, Messages
from gmstream.formats.arrow import Arrow
from gmstream.formats.documents import (
    PARSE_ERRORS,
    DocumentReader,
    Json,
    MessagePack,
    columns_of,
    for_json,
    record_type,
)
from gmstream.formats.errors import (
    InvalidMessage,
    SchemaId,
    SchemaNeeded,
    check_limit,
    check_values,
)
from gmstream.formats.ipc import FILE_MAGIC, MARKER, StreamInfo
from gmstream.formats.metadata import Metadata, MetadataReader
from gmstream.formats.plans import NO_PLAN, Wanted
from gmstream.formats.registry.schemas import Schemas, advise_registry, has_schema_id, open_body
from gmstream.formats.scanner import Scanner
from gmstream.pipeline.arrays import mask
from gmstream.pipeline.columns import Column, all_rows
from gmstream.pipeline.pipeline import Pipeline
from gmstream.pipeline.table import Table, names_in

if TYPE_CHECKING:
    from gmstream.formats.text.messages import TextReader

Transcoder = Callable[[Message], Message]
"""Rewrites a message from an encoding of the user's own to one that is read here."""

_MAX_SCHEMAS_SCANNED = 16  # in one batch, since each takes a pass over the rest
_MAX_CAUSE_CHARACTERS = 200
# The first byte of a MessagePack map, array or nil. No UTF-8 JSON document begins with one.
_MSGPACK_STARTS = frozenset(bytes([b]) for b in (*range(0x80, 0xA0), 0xC0, *range(0xDC, 0xE0)))
# Text begins with a tab, a line end or a printable character, and not as MessagePack does.
_TEXT_STARTS = np.array(
    [b >= 9 and b != 0xFF and bytes([b]) not in _MSGPACK_STARTS for b in range(256)]
)
# JSON and Arrow files. Where settings describe lines, a line may begin with a bracket too.
_NOT_TEXT = r"^(?:ARROW1\x00|(?:\xef\xbb\xbf)?\s*(?:null\s*$|%s))"
_OTHER_STARTS = {False: _NOT_TEXT % r"[{\[]|$", True: _NOT_TEXT % r'\{\s*["}]|\[\s*[{\]]'}


class MessageDecoder:
    """Bad input never raises, and decoding does no I/O.

    One thread may decode while another fetches schemas. `transcoders` are by topic.
    """

    def __init__(
        self, pipeline: Pipeline, transcoders: Mapping[str, Transcoder] | None = None
    ) -> None:
        fields, paths = pipeline.fields, pipeline.paths
        if fields.format == "sketch":
            raise ConfigError("format is 'sketch', so the messages hold no events to decode.")
        self._pipeline, self._format, self._transcoders = pipeline, fields.format, transcoders or {}
        self._describes_lines = bool(fields.columns or fields.pattern)
        self._record = record = record_type(paths)
        self._json, self._msgpack, self._arrow = Json(record), MessagePack(record), Arrow(pipeline)
        self._schemas = Schemas(fields, "value", paths, record) if fields.schema_registry else None
        self._metadata = MetadataReader(pipeline)
        # The scanners read one value of each field, so they cannot unnest.
        self._scanner = self._wanted = None
        if fields.unnest is None and self._format in (None, "json"):
            named = pipeline.named_paths
            self._scanner = Scanner(named, paths[len(named) :])
        if fields.unnest is None and self._schemas and self._format in (None, "avro", "protobuf"):
            self._wanted = Wanted(tuple(paths), pipeline.only_tested)

    def decode(self, messages: Messages | Sequence[MessageLike], topic: str | None = None) -> Batch:
        """`topic` is the value of the field kafka:topic.

        Raises SchemaNeeded: first for all the keys' unknown schemas, then for the values'.
        """
        messages = messages if isinstance(messages, Messages) else Messages.of(messages)
        rejections: list[Rejection] = []
        is_used = np.zeros(len(messages), np.bool_)

        def noting(table: Table) -> Table:
            is_used[table.rows] = True
            return table

        batch = self._pipeline.run(
            map(noting, self.tables(messages, topic, rejections)), rejections
        )
        is_used[[each.row for each in rejections]] = True
        return replace(batch, skipped=batch.skipped + len(messages) - int(is_used.sum()))

    def tables(
        self, messages: Messages, topic: str | None, rejections: list[Rejection]
    ) -> Iterator[Table]:
        """What `decode` gives the pipeline. Each message is read on its own."""
        unreadable: dict[int, Rejection] = {}
        if transcoder := self._transcoders.get(topic or ""):
            messages = _transcoded(messages, transcoder, unreadable)
        unreadable |= _with_too_many_values(messages)
        metadata = self._metadata.read(messages, topic)
        if self._schemas:
            messages = self._schemas.prepare(messages, topic)
        unreadable = {each.row: each for each in metadata.rejections()} | unreadable
        rejections += unreadable.values()
        rows = np.delete(all_rows(len(messages)), list(unreadable))
        for table in self._read(messages, rows, rejections):
            if len(table.rows):
                names = partial(_with_metadata_names, table, metadata)
                yield table._replace(names=names, metadata=metadata.column)
        if rejections and not self._all_schemas:
            rejections.sort(key=attrgetter("row"))
            advise_registry(messages, rejections)
        for schemas in self._all_schemas:
            schemas.forget_unusable()

    def fetch_schemas(self, needed: SchemaNeeded) -> None:
        """Blocks. Raises UnavailableError in an outage, and ConfigError if a library is missing."""
        for schemas in self._all_schemas:
            schemas.fetch(needed)

    @property
    def _all_schemas(self) -> list[Schemas]:
        keys = self._metadata.keys
        return list(filter(None, [self._schemas, keys.schemas if keys else None]))

    @cached_property
    def _text(self) -> "TextReader":
        from gmstream.formats.text.messages import TextReader  # Most topics never need it.

        return TextReader(self._pipeline.fields, self._pipeline.paths)

    def _read(
        self, messages: Messages, left: NDArray[np.intp], rejections: list[Rejection]
    ) -> Iterator[Table]:
        """The scanners take what they can of the rows that are `left`, and the parsers the rest."""

        def table(rows: NDArray[np.intp], column: Callable[[str], Column]) -> Table:
            return Table(rows, column, partial(self._names, messages, rows))

        def remaining() -> Messages:
            return messages if len(left) == len(messages) else messages.take(left)

        if self._wanted:
            is_left = np.ones(len(left), np.bool_)
            for places, column in self._scan_by_schema(remaining(), self._wanted):
                is_left[places] = False
                yield table(left[places], column)
            left = left[is_left]
        if self._scanner and len(left):
            counts, column = self._scanner.scan(remaining())
            yield table(np.repeat(left, counts), column)
            left = left[counts == 0]
        if len(left) and (is_text := self._are_text(remaining())).any():
            rows, left = left[is_text], left[~is_text]
            yield from self._text.tables(messages.take(rows).value_array(), rows, rejections)
        if len(left):
            streams: dict[int, StreamInfo] = {}
            records, counts = self._parse(remaining().values(), left, streams, rejections)
            yield from self._arrow.tables(streams, rejections)
            yield table(np.repeat(left, counts), columns_of(records))

    def _scan_by_schema(
        self, messages: Messages, wanted: Wanted
    ) -> Iterator[tuple[NDArray[np.intp], Callable[[str], Column]]]:
        """The rows that the plan of one schema after another takes, and their columns."""
        rows, data = np.flatnonzero(messages.value_sizes), np.frombuffer(messages.data, np.uint8)
        for _ in range(_MAX_SCHEMAS_SCANNED):
            if len(rows) and not has_schema_id(messages[rows.item(0)].value or b""):
                rows = rows[data[messages.table["value_start"][rows]] <= 1]
            if not len(rows):
                return
            value = messages[rows.item(0)].value or b""
            try:
                reader, body = self._open(value)
            except (InvalidMessage, SchemaNeeded):  # the parsers will raise it again
                rows = rows[1:]
                continue
            assert isinstance(reader, DocumentReader)
            plan, size = reader.plan(body, wanted)
            some = messages if len(rows) == len(messages) else messages.take(rows)
            scanned = (plan or NO_PLAN).scan(some, value[: len(value) - len(body) + size])
            yield rows[scanned.is_taken], scanned.column
            rows = rows[scanned.is_other]

    def _parse(
        self,
        values: list[Any],
        rows: NDArray[np.intp],
        streams: dict[int, StreamInfo],
        rejections: list[Rejection],
    ) -> tuple[list[Any], NDArray[np.int64]]:
        """The messages' records, and how many each has. Arrow messages go to `streams`.

        Most messages are one object each. `map` parses a run of those without a Python loop, and
        stops at any other message.
        """
        records: list[Any] = []
        counts, needed = np.ones(len(values), np.int64), set[SchemaId]()
        read_one, remaining, place = self._single_reader(values, self._record), iter(values), 0
        while True:
            before = len(records)
            with suppress(*PARSE_ERRORS):
                records.extend(map(read_one, remaining))
                break
            place += len(records) - before  # extend keeps what came before the failure
            row, value, before = rows.item(place), values[place], len(records)
            try:
                reader, body = (None, b"") if value is None else self._open(value)
                if isinstance(reader, Arrow):
                    streams[row] = reader.measure(body)
                elif reader:
                    check_limit(len(own := reader.read(body)), MAX_MESSAGE_EVENTS, "events")
                    records += own
            except InvalidMessage as error:
                rejections.append(error.rejection(row))
            except SchemaNeeded as error:
                needed |= error.ids
            counts[place] = len(records) - before
            place += 1
        if needed:
            raise SchemaNeeded(needed)
        return records, counts

    def _open(self, value: bytes) -> tuple[DocumentReader | Arrow, bytes]:
        """The reader, and the bytes for it to read. Raises InvalidMessage or SchemaNeeded."""
        check_limit(len(value), MAX_MESSAGE_BYTES, "bytes")
        if has_schema_id(value) and self._format not in ("msgpack", "arrow"):
            return open_body(self._schemas, value)
        match self._format or _detect(value):
            case "json":
                return self._json, value
            case "msgpack":
                return self._msgpack, value
            case "arrow":
                return self._arrow, value
        detail = f"The format is {self._format}, but the message has no schema id before it."
        raise InvalidMessage(Reason.MALFORMED, detail)

    def _are_text(self, messages: Messages) -> NDArray[np.bool_]:
        sizes = messages.table["value_size"]
        is_text: NDArray[np.bool_] = (sizes >= 0) & (sizes <= MAX_MESSAGE_BYTES)
        if self._format:
            return is_text & (self._format == "text")
        filled = is_text & (sizes > 0)
        starts = np.frombuffer(messages.data, np.uint8)[messages.table["value_start"][filled]]
        is_text[filled] = _TEXT_STARTS[starts] & (self._describes_lines | (starts != ord("{")))
        if is_text.any():
            values = messages.take(is_text).value_array()
            others = pc.match_substring_regex(values, _OTHER_STARTS[self._describes_lines])
            is_text[is_text] = ~mask(others)
        return is_text

    def _single_reader(self, values: list[Any], kind: type[Any]) -> Callable[[Any], Any]:
        """A fast parser for single objects in the first message's format. It raises for others."""
        # No message may need its values counted. The sum is quicker than the maximum.
        if any(size(map(len, filter(None, values))) <= MAX_MESSAGE_VALUES for size in (sum, max)):
            match self._format or _detect(next(filter(None, values), b"")):
                case "json":
                    return msgspec.json.Decoder(for_json(cast(Hashable, kind))).decode
                case "msgpack":
                    return msgspec.msgpack.Decoder(kind).decode
        return _read_none

    def _names(
        self, messages: Messages, rows: NDArray[np.intp], places: NDArray[np.intp]
    ) -> list[tuple[str, ...]]:
        """Only the wanted fields were kept, so these events' messages are parsed again."""
        distinct = np.unique(rows[places])
        values: list[Any] = messages.take(distinct).values()
        read_one = self._single_reader(values, dict)
        value_of = dict(zip(distinct.tolist(), values, strict=True))
        within = (places - np.searchsorted(rows, rows[places])).tolist()
        names, last, objects = [], None, list[Any]()
        for row, place in zip(rows[places].tolist(), within, strict=True):
            if row != last:
                try:
                    last, objects = row, [read_one(value_of[row])]
                except PARSE_ERRORS:
                    reader, body = self._open(value_of[row])
                    assert isinstance(reader, DocumentReader)
                    last, objects = row, reader.objects(body)
            names.append(names_in(objects[place]) if objects else ("(unreadable)",))
        return names


def _with_metadata_names(
    table: Table, metadata: Metadata, places: NDArray[np.intp]
) -> list[tuple[str, ...]]:
    more = cache(lambda row: tuple(metadata.names(row)))
    pairs = zip(table.names(places), table.rows[places].tolist(), strict=True)
    return [names + more(row) for names, row in pairs]


def _transcoded(
    messages: Messages, transcoder: Transcoder, rejections: dict[int, Rejection]
) -> Messages:
    rewritten = []
    for row, message in enumerate(messages):
        try:
            rewritten.append(message if message.value is None else transcoder(message))
        except Exception as error:
            cause = repr(error)[:_MAX_CAUSE_CHARACTERS]
            rejections[row] = Rejection(row, Reason.MALFORMED, f"The codec raised {cause}.")
            rewritten.append(message._replace(value=None))
    return Messages.of(rewritten, messages.offsets.tolist())


def _with_too_many_values(messages: Messages) -> dict[int, Rejection]:
    """Checked first, since the scanners and the reader of text also leave JSON to be parsed."""
    rejections, sizes = {}, messages.value_sizes
    for row in np.flatnonzero(sizes > MAX_MESSAGE_VALUES).tolist():
        try:
            check_limit(sizes.item(row), MAX_MESSAGE_BYTES, "bytes")
            check_values(messages[row].value or b"")
        except InvalidMessage as error:
            rejections[row] = error.rejection(row)
    return rejections


def _detect(value: bytes) -> str:
    if value.startswith((MARKER, FILE_MAGIC)):
        return "arrow"
    return "msgpack" if value[:1] in _MSGPACK_STARTS else "json"


def _read_none(value: object) -> None:
    raise ValueError
