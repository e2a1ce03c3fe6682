"""Which reader a message needs."""

from collections.abc import Callable
from typing import Any

import msgspec

from gmstream.errors import ConfigError
from gmstream.events.batch import Reason
from gmstream.events.fields import Fields
from gmstream.events.limits import MAX_MESSAGE_BYTES
from gmstream.events.messages.arrow import Arrow
from gmstream.events.messages.documents import DocumentReader, Json, MessagePack
from gmstream.events.messages.errors import InvalidMessage, check_limit
from gmstream.events.messages.ipc import FILE_MAGIC, MARKER
from gmstream.events.messages.registry.schemas import Schemas, has_schema_id, open_body
from gmstream.events.raw import record_type

# The first byte of a MessagePack map, array or nil. No UTF-8 JSON document begins with one.
_MSGPACK_STARTS = frozenset(bytes([b]) for b in (*range(0x80, 0xA0), 0xC0, *range(0xDC, 0xE0)))


class Formats:
    """Detects a message's format by its first bytes, unless the `format` setting names it."""

    def __init__(self, fields: Fields) -> None:
        if fields.format == "sketch":
            raise ConfigError("format is 'sketch', so the messages hold no events to decode.")
        self.record = record = record_type(fields.paths())
        url = fields.schema_registry
        self.schemas = Schemas(url, "value", fields.format, fields.paths(), record) if url else None
        self._named = fields.format
        self._json = Json(record)
        self._msgpack = MessagePack(record)
        self.arrow = Arrow(fields)

    def open(self, value: bytes) -> tuple[DocumentReader | Arrow, bytes]:
        """The reader, and the bytes for it to read. Raises InvalidMessage or SchemaNeeded."""
        check_limit(len(value), MAX_MESSAGE_BYTES, "bytes")
        if has_schema_id(value) and self._named not in ("msgpack", "arrow"):
            return open_body(self.schemas, value)
        match self._named or self._detect(value):
            case "json":
                return self._json, value
            case "msgpack":
                return self._msgpack, value
            case "arrow":
                return self.arrow, value
        detail = f"The format is {self._named}, but the message has no schema id before it."
        raise InvalidMessage(Reason.MALFORMED, detail)

    def single_reader(self, values: list[Any], kind: type[Any]) -> Callable[[Any], Any]:
        """A fast parser for single objects in the first message's format. It raises for others."""
        # No message may be over the limit. The sum is quicker than the maximum, so try it first.
        if any(size(map(len, filter(None, values))) <= MAX_MESSAGE_BYTES for size in (sum, max)):
            match self._named or self._detect(next(filter(None, values), b"")):
                case "json":
                    return msgspec.json.Decoder(kind).decode
                case "msgpack":
                    return msgspec.msgpack.Decoder(kind).decode
        return _read_none

    @staticmethod
    def _detect(value: bytes) -> str:
        if value.startswith((MARKER, FILE_MAGIC)):
            return "arrow"
        return "msgpack" if value[:1] in _MSGPACK_STARTS else "json"


def _read_none(value: object) -> None:
    raise ValueError
