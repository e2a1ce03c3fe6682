"""Which reader a message needs."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import msgspec
import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmstream.errors import ConfigError
from gmstream.events.batch import Reason
from gmstream.events.columns import mask
from gmstream.events.fields import Fields
from gmstream.events.limits import MAX_MESSAGE_BYTES, MAX_MESSAGE_VALUES
from gmstream.events.messages.arrow import Arrow
from gmstream.events.messages.documents import DocumentReader, Json, MessagePack
from gmstream.events.messages.errors import InvalidMessage, check_limit
from gmstream.events.messages.ipc import FILE_MAGIC, MARKER
from gmstream.events.messages.packed import Messages
from gmstream.events.messages.registry.schemas import Schemas, has_schema_id, open_body
from gmstream.events.nested import Expander
from gmstream.events.raw import for_json, record_type

if TYPE_CHECKING:
    from gmstream.events.messages.text import TextReader

# The first byte of a MessagePack map, array or nil. No UTF-8 JSON document begins with one.
_MSGPACK_STARTS = frozenset(bytes([b]) for b in (*range(0x80, 0xA0), 0xC0, *range(0xDC, 0xE0)))
# Text begins with a tab, a line end or a printable character, and not as MessagePack does.
_TEXT_STARTS = np.array(
    [b >= 9 and b != 0xFF and bytes([b]) not in _MSGPACK_STARTS for b in range(256)]
)
# JSON and Arrow files. Where settings describe lines, a line may begin with a bracket too.
_NOT_TEXT = r"^(?:ARROW1\x00|(?:\xef\xbb\xbf)?\s*(?:null\s*$|%s))"
_OTHER_STARTS = {False: _NOT_TEXT % r"[{\[]|$", True: _NOT_TEXT % r'\{\s*["}]|\[\s*[{\]]'}


class Formats:
    """Detects a message's format by its first bytes, unless the `format` setting names it."""

    def __init__(self, fields: Fields) -> None:
        if fields.format == "sketch":
            raise ConfigError("format is 'sketch', so the messages hold no events to decode.")
        self.expander = Expander(fields)
        paths = self.expander.paths
        self.record = record = record_type(paths)
        url = fields.schema_registry
        self.schemas = Schemas(fields, "value", paths, record) if url else None
        self._named = fields.format
        self._describes_lines = bool(fields.columns or fields.pattern)
        self._json = Json(record)
        self._msgpack = MessagePack(record)
        self.arrow = Arrow(fields, paths)
        self._fields = fields

    @cached_property
    def text(self) -> "TextReader":
        from gmstream.events.messages.text import TextReader  # Most topics never need it.

        return TextReader(self._fields, self.expander.paths)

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

    def are_text(self, messages: Messages) -> NDArray[np.bool_]:
        """Which messages are lines of text. `open` is for the others."""
        sizes = messages.table["value_size"]
        found: NDArray[np.bool_] = (sizes >= 0) & (sizes <= MAX_MESSAGE_BYTES)
        if self._named:
            return found & (self._named == "text")
        filled = found & (sizes > 0)
        starts = np.frombuffer(messages.data, np.uint8)[messages.table["value_start"][filled]]
        found[filled] = _TEXT_STARTS[starts] & (self._describes_lines | (starts != ord("{")))
        if found.any():
            values = messages.take(found).value_array()
            others = pc.match_substring_regex(values, _OTHER_STARTS[self._describes_lines])
            found[found] = ~mask(others)
        return found

    def single_reader(self, values: list[Any], kind: type[Any]) -> Callable[[Any], Any]:
        """A fast parser for single objects in the first message's format. It raises for others."""
        # No message may need its values counted. The sum is quicker than the maximum.
        if any(size(map(len, filter(None, values))) <= MAX_MESSAGE_VALUES for size in (sum, max)):
            match self._named or self._detect(next(filter(None, values), b"")):
                case "json":
                    return msgspec.json.Decoder(for_json(kind)).decode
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
