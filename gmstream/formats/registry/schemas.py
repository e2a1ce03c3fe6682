"""Confluent's wire format: a schema id, then a body of that schema.

The id is a byte 0 and a big-endian number, or a byte 1 and a GUID. Newer serialisers can put it in
a header instead, and then the header and the body together are a message in the same format.
"""

from collections.abc import Sequence
from importlib import import_module
from itertools import compress
from typing import Any
from uuid import UUID

import numpy as np

from gmstream.errors import ConfigError, GmstreamError
from gmstream.events.batch import Reason, Rejection
from gmstream.events.messages import Messages
from gmstream.formats.documents import DocumentReader, Json
from gmstream.formats.errors import InvalidMessage, SchemaId, SchemaNeeded
from gmstream.formats.registry.client import NotPermitted, NotRegistered, Registry
from gmstream.formats.registry.encryption import Encryption, Outline
from gmstream.pipeline.fields import Fields
from gmstream.pipeline.table import steps

_NUMBER_BYTES, _GUID_BYTES = 5, 17  # with the byte before them


def has_schema_id(data: bytes) -> bool:
    return data.startswith((b"\0", b"\1"))


def open_body(schemas: "Schemas | None", data: bytes) -> tuple[DocumentReader, bytes]:
    """The reader, and the bytes after the schema id. Raises InvalidMessage or SchemaNeeded."""
    if schemas is None:
        detail = "The message begins like Confluent's wire format. Set schema_registry."
        raise InvalidMessage(Reason.MALFORMED, detail)
    size = _GUID_BYTES if data[0] else _NUMBER_BYTES
    return schemas.reader(data[:size]), data[size:]


def advise_registry(messages: Messages, rejections: list[Rejection]) -> None:
    """With no registry set, explain each malformed message that has a schema id in a header."""
    places = [n for n, each in enumerate(rejections) if each.reason == Reason.MALFORMED]
    malformed = messages.take(np.array([rejections[n].row for n in places], np.intp))
    detail = "The message has a schema id in a header. Set schema_registry."
    for place in compress(places, malformed.header_array("__value_schema_id").to_pylist()):
        rejections[place] = Rejection(rejections[place].row, Reason.MALFORMED, detail)


class Schemas:
    """A reader for each schema that has been fetched, for either keys or values."""

    def __init__(self, fields: Fields, part: str, paths: Sequence[str], record: type[Any]) -> None:
        """`part` is "key" or "value". The setting `format` limits only values."""
        self._registry = Registry(fields.schema_registry or "")
        self._fields = fields
        self._part = part
        self._format = fields.format if part == "value" else None
        self._record = record
        self._wanted = steps(paths)
        self._topic: str | None = None
        self._readers: dict[SchemaId, DocumentReader] = {}
        self._by_prefix: dict[bytes, DocumentReader] = {}  # those of the batch in hand
        self._unusable: dict[SchemaId, str] = {}
        self._reported: set[SchemaId] = set()  # the unusable ones of the batch in hand
        if self._format in ("avro", "protobuf"):
            _reader_type(self._format)

    def prepare(self, messages: Messages, topic: str | None) -> Messages:
        """Begin a batch. Returns it with each schema id that was in a header before its body."""
        self._topic, self._by_prefix, self._reported = topic, {}, set()
        prefixes = messages.header_array(f"__{self._part}_schema_id")
        if prefixes.null_count == len(prefixes):
            return messages
        joined = []
        for message, prefix in zip(messages, prefixes.to_pylist(), strict=True):
            body = getattr(message, self._part)
            is_framed = body is not None and prefix and has_schema_id(prefix)
            joined.append(message._replace(**{self._part: prefix + body}) if is_framed else message)
        return Messages.of(joined, messages.offsets.tolist())

    def reader(self, prefix: bytes) -> DocumentReader:
        if reader := self._by_prefix.get(prefix):
            return reader
        schema_id = SchemaId(_parse_id(prefix), self._topic, self._part)
        if detail := self._unusable.get(schema_id):
            self._reported.add(schema_id)
            raise InvalidMessage(Reason.UNKNOWN_SCHEMA, detail)
        if schema_id not in self._readers:
            raise SchemaNeeded([schema_id])
        return self._by_prefix.setdefault(prefix, self._readers[schema_id])

    def fetch(self, needed: SchemaNeeded) -> None:
        refused = None
        for schema_id in sorted(needed.ids - self._readers.keys() - self._unusable.keys(), key=str):
            if schema_id.part != self._part:
                continue
            start = f"The message has the schema {schema_id.id}"
            try:
                self._readers[schema_id] = self._load(schema_id)
            except NotRegistered as error:
                self._unusable[schema_id] = f"{start}, and the registry {error}."
            except NotPermitted as error:
                refused = error  # Go on, since the other schemas show what the credential may read.
            except ImportError as error:  # of the parser of .proto text
                raise _not_installed("protobuf", error) from None
            except GmstreamError:
                raise
            except Exception as error:  # Schema parsers raise nearly every kind.
                self._unusable[schema_id] = f"{start}, which is unusable: {error!s:.200}."
        if refused:
            raise refused

    def forget_unusable(self) -> None:
        """An unknown id may be registered later, so forget it once a batch has reported it."""
        for schema_id in self._reported:
            del self._unusable[schema_id]

    def _load(self, schema_id: SchemaId) -> DocumentReader:
        schema = self._registry.schema(schema_id)
        kind = (schema.kind or "avro").lower()
        allowed = (self._format,) if self._format else ("avro", "protobuf", "json")
        if kind not in allowed:
            raise ValueError(f"its type is {kind}, not {' or '.join(allowed)}")
        encryption = Encryption(schema, self._fields, self._part)
        if kind == "json" and not encryption.rules:
            return Json(self._record)
        references = {name: found.text for name, found in self._registry.references(schema).items()}
        arguments: list[Any] = [self._record, self._wanted, schema.text, references]
        if kind == "protobuf":  # whose messages each name one of the schema's types
            arguments.append(encryption)
        elif encryption.rules:
            outline = Outline(schema.text, references)
            if refusal := encryption.refusal(outline, outline.root):
                raise ValueError(refusal)
        reader: DocumentReader
        reader = Json(self._record) if kind == "json" else _reader_type(kind)(*arguments)
        return reader


def _parse_id(prefix: bytes) -> int | str:
    if len(prefix) == _GUID_BYTES:
        return str(UUID(bytes=prefix[1:]))
    if prefix[0] or len(prefix) < _NUMBER_BYTES or prefix[1] >= 0x80:
        detail = f"The message begins with the byte {prefix[0]} but no schema id."
        raise InvalidMessage(Reason.MALFORMED, detail)
    return int.from_bytes(prefix[1:])


def _reader_type(kind: str) -> Any:
    try:
        return getattr(import_module(f"gmstream.formats.registry.{kind}"), kind.title())
    except ImportError as error:
        raise _not_installed(kind, error) from None


def _not_installed(kind: str, error: ImportError) -> ConfigError:
    return ConfigError(
        f"{kind.title()} messages need a library that is not installed ({error}). "
        f"Run: pip install 'gmstream[{kind}]'"
    )
