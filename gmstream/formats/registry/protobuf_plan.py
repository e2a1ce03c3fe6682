"""Compiling a Protobuf message type into a plan."""

from typing import Any

import pyarrow as pa
from google.protobuf.descriptor import FieldDescriptor

from gmstream.events._ingest import lib
from gmstream.formats.plans import LEAVE, Place, Plan, PlanBuilder, Step, UnsuitedSchema, Wanted

_NUMBERS = ("INT32", "UINT32", "SINT32", "FIXED32", "SFIXED32", "FLOAT")
_SCALARS = {FieldDescriptor.TYPE_BOOL: lib.GM_OP_BOOLEAN} | {
    getattr(FieldDescriptor, f"TYPE_{name}"): getattr(lib, f"GM_OP_{name}")
    for name in (*_NUMBERS, "INT64", "UINT64", "SINT64", "FIXED64", "SFIXED64", "DOUBLE")
}
_MAX_BITS = 64


def compile_protobuf(message: Any, wanted: Wanted) -> Plan | None:
    return Plan.compile(
        lib.gm_scan_protobuf, lambda b: _ProtobufCompiler(b).message(message, Place(wanted))
    )


class _ProtobufCompiler:
    def __init__(self, builder: PlanBuilder) -> None:
        self._builder = builder
        self._skipped: dict[str, Step] = {}
        """The step of each type in which nothing is wanted. Such a type may hold itself."""

    def message(self, message: Any, place: Place) -> Step:
        if place.path is None and message.full_name in self._skipped:
            return self._skipped[message.full_name]
        fields = sorted(message.fields, key=lambda field: field.number)
        own = self._builder.reserve(len(fields))
        step = {"op": lib.GM_OP_RECORD} | own
        if place.path is None:
            self._skipped[message.full_name] = step
        places = [place.inside(field.name) for field in fields]
        groups = [(field.containing_oneof or field).full_name for field in fields]
        wanted = sorted({g for g, at in zip(groups, places, strict=True) if at.path is not None})
        if len(wanted) > _MAX_BITS:
            raise UnsuitedSchema
        bits = {group: 1 << index for index, group in enumerate(wanted)}
        steps = [
            self._field(field, at) | {"bit": bits.get(group, 0)}
            for field, at, group in zip(fields, places, groups, strict=True)
        ]
        self._builder.fill(own, steps)
        return step

    def _field(self, field: Any, place: Place) -> Step:
        if field.is_repeated and place.is_column:  # even one that is not set is a list
            raise UnsuitedSchema
        is_left = field.type == field.TYPE_GROUP or (field.is_repeated and place.path is not None)
        flags = {"is_repeated": field.is_repeated, "has_presence": field.has_presence}
        step = LEAVE if is_left else self._value(field, place)
        return step | self._builder.column(place) | flags | {"number": field.number}

    def _value(self, field: Any, place: Place) -> Step:
        builder, message = self._builder, field.message_type
        if field.type in _SCALARS:
            return {"op": _SCALARS[field.type]} | builder.value(place)
        if message is not None and message.full_name == "google.protobuf.Timestamp":
            return {"op": lib.GM_OP_TIMESTAMP} | builder.value(place, pa.timestamp("us", "UTC"))
        if message is not None:
            return self._inner(message, place)
        if place.is_entered:  # its text may be JSON
            return LEAVE
        if field.enum_type:
            known = field.enum_type.values_by_number if place.is_column else {}
            symbols = builder.symbols([(number, each.name) for number, each in known.items()])
            return {"op": lib.GM_OP_ENUM} | symbols | builder.value(place)
        if field.type == field.TYPE_BYTES:
            return {"op": lib.GM_OP_BYTES} | builder.value(place, pa.binary())
        return {"op": lib.GM_OP_STRING} | builder.value(place)

    def _inner(self, message: Any, place: Place) -> Step:
        if place.path is None:
            return self.message(message, place)
        if message.file.name == "google/protobuf/wrappers.proto":
            value = self._field(message.fields_by_name["value"], place) | {"bit": 1}
            return {"op": lib.GM_OP_RECORD} | self._builder.add([value])
        is_read_whole = place.is_column and place.path not in place.wanted.only_tested
        if is_read_whole or message.full_name == "google.protobuf.Struct":
            return LEAVE
        return self.message(message, place)
