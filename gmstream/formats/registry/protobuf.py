"""Protobuf bodies: the indexes of a message type in its .proto file, then such a message."""

import binascii
import datetime as dt
import json
import re
from collections.abc import Iterable, Iterator, Mapping, Set
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, json_format, message_factory
from google.protobuf.empty_pb2 import Empty
from google.protobuf.unknown_fields import UnknownFieldSet

from gmstream.events.batch import Reason
from gmstream.events.messages import zigzag
from gmstream.formats.documents import DocumentReader, convert
from gmstream.formats.errors import InvalidMessage
from gmstream.formats.plans import Plan, Wanted, check_by_plan
from gmstream.formats.registry.encryption import TAGS, Encryption, Outline
from gmstream.formats.registry.protobuf_plan import compile_protobuf

# Registries have the files of these packages built in, so producers need not register them.
_BUILT_IN_TYPES = re.compile(r"\.?(confluent|google\.(?!protobuf)\w+|buf\.validate)\.")
_FIELD_META, _META_TAGS = 1088, 3  # the numbers of the option confluent.field_meta, and of its tags


class Protobuf(DocumentReader):
    name = "Protobuf"

    def __init__(
        self,
        record: type[Any],
        wanted: Set[str],
        text: str,
        references: Mapping[str, str],
        encryption: Encryption,
    ) -> None:
        super().__init__(record)
        self._wanted = wanted
        self._pool = descriptor_pool.DescriptorPool()
        self._files: dict[str, descriptor_pb2.FileDescriptorProto] = {}
        for name, reference in references.items():
            self._add(name, _serialised(reference))
        self._classes: dict[bytes, type[Any]] = {}
        self._plans: dict[tuple[type[Any], Wanted], Plan | None] = {}
        file = self._add("(schema)", _serialised(text))
        while not file.message_type and file.public_dependency:
            file = self._files[file.dependency[file.public_dependency[0]]]
        self._index(file.message_type, f"{file.package}." if file.package else "", ())
        records = [r for each in self._files.values() for r in _records(each.message_type)]
        # Two bytes make an empty message, which has room for every field.
        self._values_per_byte = 2 + max((len(r["fields"]) for r in records), default=0) // 2
        self._refusals: dict[type[Any], str | None] = {}
        if encryption.rules:
            outline = Outline(json.dumps(records), {})
            for each in self._classes.values():
                self._refusals[each] = encryption.refusal(outline, each.DESCRIPTOR.name)

    def plan(self, body: bytes, wanted: Wanted) -> tuple[Plan | None, int]:
        try:
            message_class, end = self._class_of(body)
        except (ValueError, IndexError, InvalidMessage):
            return None, 0
        if (message_class, wanted) not in self._plans:
            self._plans[message_class, wanted] = compile_protobuf(message_class.DESCRIPTOR, wanted)
        return self._plans[message_class, wanted], end

    def _parse(self, value: bytes, kind: type[Any]) -> list[Any]:
        message_class, end = self._class_of(value)
        check_by_plan(value[end:], self._values_per_byte, lambda: self.plan(value, Wanted(()))[0])
        message = message_class.FromString(value[end:])
        return convert(_fields(message, None if kind is dict else self._wanted), kind)

    def _class_of(self, value: bytes) -> tuple[type[Any], int]:
        """The type that a body's indexes name, and where they end."""
        # One varint counts those that follow, and a count of 0 is short for the first type.
        end = 1
        for _ in range(value[0] >> 1):
            while value[end] >= 0x80:
                end += 1
            end += 1
        message_class = self._classes.get(value[1:end] or b"\0")
        if message_class is None or value[0] & 1:  # odd is negative
            raise ValueError("its message indexes name no type of its schema")
        if refusal := self._refusals.get(message_class):
            detail = f"The message has a schema which is unusable: {refusal}."
            raise InvalidMessage(Reason.UNKNOWN_SCHEMA, detail)
        return message_class, end

    def _add(self, name: str, serialised: bytes) -> descriptor_pb2.FileDescriptorProto:
        file = descriptor_pb2.FileDescriptorProto.FromString(serialised)
        file.name = name
        for place, needed in enumerate(file.dependency):
            if needed in self._files:
                continue
            shipped = re.fullmatch(r"google/protobuf/(\w+)\.proto", needed)
            if shipped and find_spec(module := f"google.protobuf.{shipped[1]}_pb2"):
                self._add(needed, import_module(module).DESCRIPTOR.serialized_pb)
            else:  # It may hold only options. If a type is missing, the pool names it.
                file.dependency[place] = f"(empty)/{needed}"
                self._add(file.dependency[place], b"")
                _make_opaque(file.message_type, self._pool, file.package)
        if name not in self._files:
            self._pool.Add(file)
            self._files[name] = file
        return file

    def _index(
        self, types: Iterable[descriptor_pb2.DescriptorProto], prefix: str, path: tuple[int, ...]
    ) -> None:
        for place, found in enumerate(types):
            descriptor = self._pool.FindMessageTypeByName(prefix + found.name)
            indexes = b"".join(map(zigzag, (*path, place)))
            self._classes[indexes] = message_factory.GetMessageClass(descriptor)
            self._index(found.nested_type, f"{prefix}{found.name}.", (*path, place))


def _serialised(text: str) -> bytes:
    """A registry gives a descriptor in base 64 if it can, and otherwise the .proto file."""
    try:
        return binascii.a2b_base64(text, strict_mode=True)
    except ValueError:
        # Imported late, since its grammar is slow to load.
        from gmstream.formats.registry.proto_text import parse_proto

        return parse_proto(text).SerializeToString()


def _make_opaque(types: Iterable[descriptor_pb2.DescriptorProto], pool: Any, package: str) -> None:
    """Turn the fields whose types are not at hand into bytes, so that the others can be read."""
    for found in types:
        for field in found.field:
            name = field.type_name.removeprefix(".")
            if not _BUILT_IN_TYPES.match(name) or name.startswith(f"{package}."):
                continue
            try:
                pool.FindFileContainingSymbol(name)
            except KeyError:
                field.type = field.TYPE_BYTES
                field.ClearField("type_name")
        _make_opaque(found.nested_type, pool, package)


def _records(types: Iterable[descriptor_pb2.DescriptorProto]) -> Iterator[dict[str, Any]]:
    """Message types in Avro's form, for an Outline."""
    for message in types:
        fields = [{"name": f.name, "type": f.type_name, TAGS: _tags(f)} for f in message.field]
        if message.options.map_entry:
            yield {"name": message.name, "fields": [], "values": fields[-1]["type"]}
        else:
            yield {"name": message.name, "fields": fields}
        yield from _records(message.nested_type)


def _tags(field: descriptor_pb2.FieldDescriptorProto) -> list[str]:
    def members(data: bytes, number: int) -> list[bytes]:
        unknown: Any = UnknownFieldSet(Empty.FromString(data))
        return [each.data for each in unknown if each.field_number == number]

    meta = b"".join(members(field.options.SerializeToString(), _FIELD_META))
    written = [option.string_value for option in field.options.uninterpreted_option]  # in text
    return [tag.decode() for tag in (*members(meta, _META_TAGS), *written)]


def _fields(message: Any, wanted: Set[str] | None, *, whole: bool = False) -> dict[str, Any]:
    """The wanted fields of a message, or all. Those that are optional and not set are null."""
    fields = message.DESCRIPTOR.fields_by_name
    found = {}
    for name in fields if wanted is None or whole else wanted:
        if field := fields.get(name):
            unset = field.has_presence and not message.HasField(name)
            found[name] = None if unset else _value(field, getattr(message, name), wanted)
    return found


def _value(field: Any, value: Any, wanted: Set[str] | None) -> Any:
    kind = field.message_type
    if field.is_repeated:
        if not (kind and kind.GetOptions().map_entry):
            # An element keeps all its own fields, to tell a user who misnames one.
            is_wanted = wanted is not None and field.name in wanted
            return [_single(field, each, wanted, whole=True) for each in value] if is_wanted else []
        entry = kind.fields_by_name["value"]
        return {str(key): _value(entry, value[key], wanted) for key in value}
    return _single(field, value, wanted, whole=False)


def _single(field: Any, value: Any, wanted: Set[str] | None, *, whole: bool) -> Any:
    kind = field.message_type
    if field.enum_type:
        known = field.enum_type.values_by_number.get(value)
        return known.name if known else value
    if kind is None:
        return value
    if kind.full_name == "google.protobuf.Timestamp":
        return value.ToDatetime(dt.UTC)
    if kind.file.name == "google/protobuf/wrappers.proto":
        return value.value
    if kind.full_name == "google.protobuf.Struct":
        return json_format.MessageToDict(value)
    return _fields(value, wanted, whole=whole)
