"""The fields that come from a message and not from its events: key, headers, timestamp, topic."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmstream.events.batch import Reason, Rejection
from gmstream.events.limits import MAX_COPIED_KEY_BYTES, MAX_MESSAGE_BYTES, MAX_MESSAGE_VALUES
from gmstream.events.messages import NO_TIMESTAMP, Messages, parse_headers
from gmstream.formats.documents import PARSE_ERRORS, DocumentReader, Json, columns_of, record_type
from gmstream.formats.errors import InvalidMessage, SchemaNeeded, check_limit, check_values
from gmstream.formats.registry.schemas import Schemas, has_schema_id, open_body
from gmstream.pipeline.columns import ABSENT, Column, ErrorCode, Part, with_type
from gmstream.pipeline.fields import Fields
from gmstream.pipeline.names import (
    HEADER,
    INTEGER,
    KEY_FIELD,
    MESSAGE_KEY,
    MESSAGE_TIMESTAMP,
    MESSAGE_TOPIC,
    is_metadata,
)
from gmstream.pipeline.pipeline import Pipeline
from gmstream.pipeline.table import names_in

_MAX_LISTED_HEADERS = 100


class MetadataReader:
    """What a stream's settings need of its messages' metadata."""

    def __init__(self, pipeline: Pipeline) -> None:
        names = list(filter(is_metadata, pipeline.names))
        paths = [name.removeprefix(KEY_FIELD) for name in names if name.startswith(KEY_FIELD)]
        self.keys = KeyParser(pipeline.fields, paths) if paths else None
        self.uses_headers = any(HEADER in name for name in names)
        self.copied = [name for name in pipeline.fields.copied_metadata() if name in names]

    def read(self, messages: Messages, topic: str | None) -> "Metadata":
        """Raises SchemaNeeded."""
        keys = self.keys.parse(messages, topic) if self.keys else None
        return Metadata(self, messages, topic, keys)


class Metadata:
    """The metadata of one batch."""

    def __init__(
        self,
        reader: MetadataReader,
        messages: Messages,
        topic: str | None,
        keys: "ParsedKeys | None",
    ) -> None:
        self._reader, self._messages, self._topic, self._keys = reader, messages, topic, keys

    def rejections(self) -> list[Rejection]:
        """The messages whose key cannot be parsed, or whose key or header is too long to copy."""
        found = {each.row: each for each in self._keys.rejections} if self._keys else {}
        for name in self._reader.copied:
            sizes = pc.binary_length(_bytes(self._messages, name)).fill_null(0).to_numpy()
            detail = (
                f"The message's {'header' if name.startswith(HEADER) else 'key'} is longer than "
                f"{MAX_COPIED_KEY_BYTES:,} bytes, which is the limit where {name} is in an "
                "expression, or in an id or a time of several fields."
            )
            for row in np.flatnonzero(sizes > MAX_COPIED_KEY_BYTES).tolist():
                found[row] = Rejection(row, Reason.TOO_LARGE, detail)
        value_sizes = self._messages.table["value_size"]
        return [each for row, each in found.items() if value_sizes[row] >= 0]

    def column(self, rows: NDArray[np.int64], name: str) -> Column:
        """A value for each event, given the rows of their messages in order."""
        if name == MESSAGE_TOPIC:
            return Column.of([ABSENT if self._topic is None else self._topic]).take(rows * 0)
        if name.startswith(KEY_FIELD):
            assert self._keys is not None
            return self._keys.column(name.removeprefix(KEY_FIELD)).take(self._keys.places[rows])
        messages, places = self._messages.take(slice(rows[0], rows[-1] + 1)), rows - rows[0]
        if name == MESSAGE_TIMESTAMP:
            stamps = messages.timestamps[places]
            return Column.of(pa.array(stamps, mask=stamps == NO_TIMESTAMP))
        entries = _bytes(messages, name.removeprefix(INTEGER))
        if name.startswith(INTEGER):
            return _integers(entries).take(places)
        column = Column.of(entries)
        # A null header is absent, so that a rejection lists those that the message does have.
        return (column if name == MESSAGE_KEY else column.only(column.gaps == 0)).take(places)

    def names(self, row: int) -> Iterator[str]:
        """A message's headers and key fields, if the settings use any, to list in a rejection."""
        if self._reader.uses_headers:
            yield from header_names(self._messages[row].headers)
        if self._keys:
            yield from self._keys.names(row)


def header_names(encoded: bytes) -> list[str]:
    """The field for each header that is not null."""
    headers = dict(islice(parse_headers(encoded), _MAX_LISTED_HEADERS))
    return [HEADER + name for name, value in headers.items() if value is not None]


def _bytes(messages: Messages, name: str) -> pa.Array:
    if name.startswith(HEADER):
        return messages.header_array(name.removeprefix(HEADER))
    return messages.key_array()


def _integers(entries: pa.Array) -> Column:
    """Signed big-endian integers, as Java's Short, Integer and LongSerializer write them."""
    sizes = pc.binary_length(entries).fill_null(0).to_numpy()
    numbers = np.zeros(len(entries), np.int64)
    errors = np.where(sizes, ErrorCode.BAD, ErrorCode.EMPTY).astype(np.uint8)
    for size in (2, 4, 8):
        if len(where := np.flatnonzero(sizes == size)):
            packed = entries.take(where).cast(pa.binary(size)).buffers()[1]
            numbers[where], errors[where] = np.frombuffer(packed, f">i{size}", len(where)), 0
    rows = np.flatnonzero(errors == ErrorCode.NONE)
    return Column(errors, [Part(rows, pa.array(numbers[rows]))])


class KeyParser:
    """A key's format is told by its first byte. The `format` setting is that of values alone."""

    def __init__(self, fields: Fields, paths: Sequence[str]) -> None:
        self.record = record_type(paths)
        self.json = Json(self.record)
        url = fields.schema_registry
        self.schemas = Schemas(fields, "key", paths, self.record) if url else None

    def parse(self, messages: Messages, topic: str | None) -> "ParsedKeys":
        """Raises SchemaNeeded."""
        if self.schemas:
            messages = self.schemas.prepare(messages, topic)
        return ParsedKeys(self, messages.key_array())

    def open(self, key: bytes) -> tuple[DocumentReader, bytes]:
        check_limit(len(key), MAX_MESSAGE_BYTES, "bytes")
        check_values(key)
        return open_body(self.schemas, key) if has_schema_id(key) else (self.json, key)


class ParsedKeys:
    """The keys of one batch. Each distinct one is parsed once."""

    def __init__(self, parser: KeyParser, keys: pa.Array) -> None:
        self._parser = parser
        encoded = keys.fill_null(b"").dictionary_encode()
        self._keys: list[bytes] = encoded.dictionary.to_pylist()
        self.places = encoded.indices.to_numpy().astype(np.intp)
        """Of each message's key, in the columns that `column` gives."""
        self.rejections: list[Rejection] = []
        with suppress(*PARSE_ERRORS):
            if max(map(len, self._keys), default=0) <= MAX_MESSAGE_VALUES:
                self._records = list(map(parser.json.read_one, self._keys))
                return
        self._records = self._parse_each()

    def column(self, path: str) -> Column:
        """Its values are as they were written, whatever their logical types."""
        return with_type(columns_of(self._records)(path), None)

    def names(self, row: int) -> list[str]:
        """The fields of a message's key, as settings name them."""
        try:
            reader, body = self._parser.open(self._keys[self.places[row]])
        except InvalidMessage:
            return []
        return [KEY_FIELD + name for key in reader.objects(body)[:1] for name in names_in(key)]

    def _parse_each(self) -> list[Any]:
        records = [self._parser.record()] * len(self._keys)  # which lacks every field
        failures: dict[int, tuple[Reason, str]] = {}
        needed: set[Any] = set()
        for place, key in enumerate(self._keys):
            try:
                records[place] = self._parse_one(key) or records[place]
            except InvalidMessage as error:
                detail = str(error).replace("The message", "The message's key", 1)
                failures[place] = error.reason, detail
            except SchemaNeeded as error:
                needed |= error.ids
        if needed:
            raise SchemaNeeded(needed)
        for row in np.flatnonzero(np.isin(self.places, list(failures))).tolist():
            self.rejections.append(Rejection(row, *failures[self.places.item(row)]))
        return records

    def _parse_one(self, key: bytes) -> Any:
        if not key:
            return None
        reader, body = self._parser.open(key)
        records = reader.read(body)
        if len(records) > 1:
            raise InvalidMessage(Reason.MALFORMED, "The message holds several objects, not one.")
        return records[0] if records else None
