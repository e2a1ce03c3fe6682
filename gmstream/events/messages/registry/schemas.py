"""Confluent's wire format: a zero byte, a big-endian schema id, and a body of that schema."""

from importlib import import_module
from typing import Any

from gmstream.errors import ConfigError, GmstreamError
from gmstream.events.batch import Reason
from gmstream.events.fields import Fields
from gmstream.events.messages.documents import DocumentReader, Json
from gmstream.events.messages.errors import InvalidMessage, SchemaNeeded
from gmstream.events.messages.registry.client import NotRegistered, Registry
from gmstream.events.raw import steps

HEADER_BYTES = 5


class Schemas:
    """A reader for each schema id that has been fetched."""

    def __init__(self, url: str, fields: Fields, record: type[Any]) -> None:
        self._registry = Registry(url)
        self._format = fields.format
        self._record = record
        self._wanted = steps(fields.paths())
        self._readers: dict[int, DocumentReader] = {}
        self._unusable: dict[int, str] = {}
        if self._format in ("avro", "protobuf"):
            _reader_type(self._format)

    def reader(self, value: bytes) -> DocumentReader:
        """The reader of a message's body. Raises InvalidMessage or SchemaNeeded."""
        if len(value) < HEADER_BYTES or value[1] >= 0x80:
            raise InvalidMessage(
                Reason.MALFORMED, "The message begins with a zero byte but no schema id."
            )
        schema_id = int.from_bytes(value[1:HEADER_BYTES])
        if reader := self._readers.get(schema_id):
            return reader
        if detail := self._unusable.get(schema_id):
            raise InvalidMessage(Reason.UNKNOWN_SCHEMA, detail)
        raise SchemaNeeded([schema_id])

    def fetch(self, needed: SchemaNeeded) -> None:
        for schema_id in sorted(needed.ids - self._readers.keys() - self._unusable.keys()):
            try:
                self._readers[schema_id] = self._load(schema_id)
            except NotRegistered as error:
                self._unusable[schema_id] = (
                    f"The message has the schema {schema_id}, and the registry has no {error}."
                )
            except GmstreamError:
                raise
            except Exception as error:  # Schema parsers raise nearly every kind.
                self._unusable[schema_id] = f"The schema {schema_id} is unusable: {error!s:.200}."

    def forget_unusable(self) -> None:
        """An unknown id may be registered later, so failures are remembered for one batch only."""
        self._unusable.clear()

    def _load(self, schema_id: int) -> DocumentReader:
        schema = self._registry.schema(schema_id)
        kind = schema.kind.lower()
        allowed = (self._format,) if self._format else ("avro", "protobuf", "json")
        if kind not in allowed:
            raise ValueError(f"its type is {kind}, not {' or '.join(allowed)}")
        if kind == "json":
            return Json(self._record)
        references = {name: found.text for name, found in self._registry.references(schema).items()}
        reader: DocumentReader = _reader_type(kind)(
            self._record, self._wanted, schema.text, references
        )
        return reader


def _reader_type(kind: str) -> Any:
    try:
        return getattr(import_module(f"gmstream.events.messages.registry.{kind}"), kind.title())
    except ImportError as error:
        raise ConfigError(
            f"{kind.title()} messages need a library that is not installed ({error}). "
            f"Run: pip install 'gmstream[{kind}]'"
        ) from None
