"""Formats that parse to objects. JSON and MessagePack are here; those with a schema build on it."""

import re
from abc import ABC, abstractmethod
from codecs import BOM_UTF8
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cache, lru_cache, partial
from itertools import groupby
from operator import attrgetter
from typing import Any, cast

import msgspec

from gmstream.errors import ConfigError
from gmstream.events._ingest import lib
from gmstream.events.limits import MAX_MESSAGE_VALUES
from gmstream.formats.errors import InvalidMessage, check_values
from gmstream.formats.plans import Plan, Wanted
from gmstream.pipeline.columns import ABSENT, Column
from gmstream.pipeline.json_strings import LENIENT_JSON, parse_schema
from gmstream.pipeline.names import PAYLOAD, SCHEMA
from gmstream.pipeline.table import follow, splits

PARSE_ERRORS = (msgspec.DecodeError, ValueError, TypeError, OverflowError, RecursionError)
"""What msgspec raises for bad bytes, or for None in their place."""


_NOT_SPACE = re.compile(r"[^ \t\r\n]")


def record_type(paths: Iterable[str]) -> type[Any]:
    """A struct of the top-level fields that the paths may need, so a parser skips the others."""
    names = list(dict.fromkeys(name for path in paths for name, _ in splits(path)))
    members = {f"f{place}": name for place, name in enumerate(names)}
    try:
        return msgspec.defstruct(
            "Record", [(member, Any, ABSENT) for member in members], rename=members, gc=False
        )
    except ValueError:
        raise ConfigError(
            f"One of the fields {names} has a double quote, a backslash or a control character "
            "in its name. Such a field can be read only from CSV and Parquet files."
        ) from None


@lru_cache(maxsize=16)
def for_json(record: Any) -> Any:
    """A `record_type` that leaves Connect's schema as text, since most messages repeat one."""
    if record is dict:
        return record
    members = dict(zip(record.__struct_encode_fields__, record.__struct_fields__, strict=True))
    if SCHEMA not in members or PAYLOAD not in members:
        return record
    schema = members[SCHEMA], msgspec.Raw, msgspec.field(default=ABSENT, name=SCHEMA)
    return msgspec.defstruct("Record", [schema], bases=(record,), gc=False)


def columns_of(records: Sequence[Any]) -> Callable[[str], Column]:
    """The column at each path of some instances of one `record_type`."""

    @cache
    def field(name: str) -> Column:
        kind = type(records[0])
        member = kind.__struct_fields__[kind.__struct_encode_fields__.index(name)]
        values = list(map(attrgetter(member), records))
        return Column.of(_with_schemas_parsed(values) if name == SCHEMA else values)

    return partial(follow, field)


def _with_schemas_parsed(values: list[Any]) -> list[Any]:
    parsed: list[Any] = []
    for value, same in groupby(values):  # Comparing with the one before is quicker than hashing.
        run = list(same)
        parsed += [parse_schema(bytes(value))] * len(run) if type(value) is msgspec.Raw else run
    return parsed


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
        self.read_one = msgspec.json.Decoder(for_json(cast(Hashable, record))).decode
        self._decoders = {
            kind: msgspec.json.Decoder(_one_or_many(for_json(cast(Hashable, kind)))).decode_lines
            for kind in (record, dict)
        }

    def _parse(self, value: bytes, kind: type[Any]) -> list[Any]:
        value = value.removeprefix(BOM_UTF8)
        try:
            documents = self._decoders[kind](value)
        except (msgspec.DecodeError, UnicodeDecodeError) as error:
            return _parse_leniently(value, kind, error)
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


def _parse_leniently(value: bytes, kind: type[Any], error: Exception) -> list[Any]:
    """msgspec refuses what Python's json module writes, such as NaN. Raises `error` if both do."""
    text = value.decode(
        errors="surrogateescape"
    )  # A bad byte matters only in a field that is used.
    objects, at = [], 0
    while start := _NOT_SPACE.search(text, at):
        try:
            document, at = LENIENT_JSON.raw_decode(text, start.start())
        except ValueError:
            raise error from None
        objects += _listed(document)
    if not all(type(each) is dict for each in objects):
        raise error
    return objects if kind is dict else [_as_record(each, kind) for each in objects]


def _as_record(fields: dict[str, Any], kind: type[Any]) -> Any:
    return kind(*(fields.get(name, ABSENT) for name in kind.__struct_encode_fields__))


def convert(parsed: object, kind: type[Any]) -> list[Any]:
    """What another library parsed, as `DocumentReader._parse` gives it."""
    return msgspec.convert(_listed(parsed), list[kind])  # type: ignore[valid-type]


def _one_or_many(kind: Any) -> Any:
    return kind | list[kind]


def _listed(document: Any) -> list[Any]:
    if document is None:
        return []
    return document if type(document) is list else [document]
