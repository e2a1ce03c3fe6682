"""Formats that parse to objects. JSON and MessagePack are here; those with a schema build on it."""

from abc import ABC, abstractmethod
from codecs import BOM_UTF8
from typing import Any

import msgspec

from gmstream.events._ingest import lib
from gmstream.events.limits import MAX_MESSAGE_VALUES
from gmstream.events.messages.errors import InvalidMessage, check_values
from gmstream.events.messages.plans import Plan, Wanted
from gmstream.events.raw import for_json
from gmstream.events.repair import parse_repaired

PARSE_ERRORS = (msgspec.DecodeError, ValueError, TypeError, OverflowError, RecursionError)
"""What msgspec raises for bad bytes, or for None in their place."""


class DocumentReader(ABC):
    """Reads a message of one or many objects as instances of a `record_type`."""

    name: str

    def __init__(self, record: type[Any]) -> None:
        self._record = record

    def read(self, value: bytes) -> list[Any]:
        """The message's records. Raises InvalidMessage."""
        try:
            return self._parse(value, self._record)
        except InvalidMessage:
            raise
        except Exception as error:  # Parsers raise nearly every kind for bad bytes.
            raise InvalidMessage.unreadable(self.name, error) from None

    def objects(self, value: bytes) -> list[dict[Any, Any]]:
        """Each record of a message with all its fields, or nothing if it cannot be read in full."""
        try:
            return self._parse(value, dict)
        except Exception:  # This parses every field, so it can fail where `read` did not.
            return []

    def plan(self, body: bytes, wanted: Wanted) -> tuple[Plan | None, int]:
        """How to scan bodies that begin as this one does, and how many bytes that beginning has."""
        return None, 0

    @abstractmethod
    def _parse(self, value: bytes, kind: type[Any]) -> list[Any]:
        """The message's objects as records or, with all their fields, as dicts."""


class Json(DocumentReader):
    """An object, an array of objects, or JSON Lines."""

    name = "JSON"

    def __init__(self, record: type[Any]) -> None:
        super().__init__(record)
        self.read_one = msgspec.json.Decoder(for_json(record)).decode
        self._decoders = {
            kind: msgspec.json.Decoder(_one_or_many(for_json(kind))).decode_lines
            for kind in (record, dict)
        }

    def _parse(self, value: bytes, kind: type[Any]) -> list[Any]:
        value = value.removeprefix(BOM_UTF8)
        try:
            documents = self._decoders[kind](value)
        except (msgspec.DecodeError, UnicodeDecodeError):
            if value.strip() == b"null":
                return []
            documents = parse_repaired(value, self._decoders[kind])
        if not documents:
            raise ValueError("it is empty")
        if list not in set(map(type, documents)):
            return documents
        return [record for document in documents for record in _listed(document)]


class MessagePack(DocumentReader):
    """A map, or an array of maps."""

    name = "MessagePack"

    def __init__(self, record: type[Any]) -> None:
        super().__init__(record)
        self._decoders = {
            kind: msgspec.msgpack.Decoder(_one_or_many(kind) | None).decode
            for kind in (record, dict)
        }

    def _parse(self, value: bytes, kind: type[Any]) -> list[Any]:
        if len(value) > MAX_MESSAGE_VALUES:
            check_values(value, lib.gm_count_msgpack(value, len(value)))
        return _listed(self._decoders[kind](value))


def convert(parsed: object, kind: type[Any]) -> list[Any]:
    """What another library parsed, as `DocumentReader._parse` gives it."""
    return msgspec.convert(_listed(parsed), list[kind])  # type: ignore[valid-type]


def _one_or_many(kind: Any) -> Any:
    return kind | list[kind]


def _listed(document: Any) -> list[Any]:
    if document is None:
        return []
    return document if type(document) is list else [document]
