"""Message keys that have fields: JSON, or Avro, Protobuf or JSON Schema from a registry."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from gmstream.events.batch import Reason, RejectedRow
from gmstream.events.fields import Fields
from gmstream.events.limits import MAX_MESSAGE_BYTES, MAX_MESSAGE_VALUES
from gmstream.events.messages.documents import PARSE_ERRORS, DocumentReader, Json
from gmstream.events.messages.errors import InvalidMessage, SchemaNeeded, check_limit, check_values
from gmstream.events.messages.packed import Messages
from gmstream.events.messages.registry.schemas import Schemas, has_schema_id, open_body
from gmstream.events.names import KEY_FIELD
from gmstream.events.nested.connect import unmarked
from gmstream.events.raw import RawRecords, names_in, record_type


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
        """Of each message's key, in the lists that `column` gives."""
        self.rejections: list[RejectedRow] = []
        with suppress(*PARSE_ERRORS):
            if max(map(len, self._keys), default=0) <= MAX_MESSAGE_VALUES:
                self._records = list(map(parser.json.read_one, self._keys))
                return
        self._records = self._parse_each()

    def column(self, path: str) -> list[Any]:
        found = RawRecords(self._records, lambda where: []).column(path)
        assert isinstance(found, list)
        return unmarked(found)[0]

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
            self.rejections.append(RejectedRow(row, *failures[self.places.item(row)]))
        return records

    def _parse_one(self, key: bytes) -> Any:
        if not key:
            return None
        reader, body = self._parser.open(key)
        records = reader.read(body)
        if len(records) > 1:
            raise InvalidMessage(Reason.MALFORMED, "The message holds several objects, not one.")
        return records[0] if records else None
