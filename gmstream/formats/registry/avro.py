"""Avro bodies, each read with the schema that wrote it, so that any evolution works.

Registries accept schemas that fastavro refuses: a default of the wrong type, a hyphen in an enum's
symbol, a decimal with a negative scale. None of that changes a message's bytes, so fastavro is
given a copy of the schema with only what decides the encoding.
"""

import json
import math
import re
from collections.abc import Mapping, Set
from functools import cache, partial
from io import BytesIO
from typing import Any, cast
from uuid import UUID

import fastavro
import fastavro._read_py

from gmstream.formats.documents import DocumentReader, convert
from gmstream.formats.plans import Plan, Wanted, check_by_plan
from gmstream.formats.registry.avro_plan import (
    MARKED,
    NUMBER,
    UUID_TEXT,
    compile_avro,
    compile_counter,
)
from gmstream.pipeline.columns import LogicalType, Marked
from gmstream.pipeline.connect import AVRO_TIMES, logical_type
from gmstream.pipeline.decimals import to_number

_PRIMITIVES = ("null", "boolean", "int", "long", "float", "double", "bytes", "string")
_NAMED = ("record", "error", "enum", "fixed")
_BUILT_IN = frozenset(fastavro.read.LOGICAL_READERS)
_BIG_DECIMAL = "gmstream-big-decimal"


def _read_number(data: bytes, schema: Any, reader_schema: object) -> int | float:
    return to_number(data, schema["scale"])


def _read_big_decimal(data: bytes, schema: object, reader_schema: object) -> int | float:
    """Its bytes hold two more Avro values: the unscaled number's bytes, and the scale."""
    body, read = BytesIO(data), cast(Any, fastavro.schemaless_reader)
    try:
        return to_number(read(body, "bytes"), read(body, "int"))
    except (EOFError, IndexError, ValueError):
        return math.inf


def _read_marked(value: object, schema: Any, reader_schema: object) -> Marked:
    return Marked(value, schema["mark"])


def _read_uuid(value: str | bytes, schema: object, reader_schema: object) -> UUID | str | bytes:
    """Java's writers do not check that the text is a UUID."""
    try:
        return UUID(value) if isinstance(value, str) else UUID(bytes=value)
    except ValueError:
        return value


fastavro.read.LOGICAL_READERS[f"bytes-{NUMBER}"] = _read_number
fastavro.read.LOGICAL_READERS[f"fixed-{NUMBER}"] = _read_number
fastavro.read.LOGICAL_READERS[f"string-{UUID_TEXT}"] = _read_uuid
fastavro.read.LOGICAL_READERS[f"fixed-{UUID_TEXT}"] = _read_uuid
fastavro.read.LOGICAL_READERS[f"bytes-{_BIG_DECIMAL}"] = _read_big_decimal
for _kind in ("bytes", "fixed", "int", "long", "string"):
    fastavro.read.LOGICAL_READERS[f"{_kind}-{MARKED}"] = _read_marked


class Avro(DocumentReader):
    name = "Avro"

    def __init__(
        self, record: type[Any], wanted: Set[str], text: str, references: Mapping[str, str]
    ) -> None:
        super().__init__(record)
        rewriter = _SchemaRewriter(wanted)
        for reference in references.values():
            rewriter.declare(json.loads(reference))
        self._schema = rewriter.parse(json.loads(text))
        # The compiled reader recurses on the C stack unchecked, so a deep value would crash it.
        reader = fastavro._read_py if rewriter.recursive else fastavro
        self._read: Any = reader.schemaless_reader
        self._plans: dict[Wanted, Plan | None] = {}
        self._values_per_byte = 1 + max(rewriter.implied.values(), default=0)
        self._counter = cache(partial(compile_counter, self._schema))

    def plan(self, body: bytes, wanted: Wanted) -> tuple[Plan | None, int]:
        if wanted not in self._plans:
            self._plans[wanted] = compile_avro(self._schema, wanted)
        return self._plans[wanted], 0

    def _parse(self, value: bytes, kind: type[Any]) -> list[Any]:
        check_by_plan(value, self._values_per_byte, self._counter)
        body = BytesIO(value)
        parsed = self._read(body, self._schema)
        if body.tell() != len(value):
            raise ValueError("it is longer than its schema describes")
        # A single value, as many keys are, is an object with the one field `value`.
        is_single = not isinstance(parsed["value"], dict | list | None)
        return convert(parsed if is_single else parsed["value"], kind)


class _SchemaRewriter:
    """Makes a schema self-contained and minimal, and finds what is unsafe in it."""

    def __init__(self, wanted: Set[str]) -> None:
        self._wanted = wanted
        self._declared: dict[str, tuple[Any, str]] = {}  # each named type, and its outer namespace
        self._new_names: dict[int, str] = {}  # by the id() of a type's definition
        self._open: set[str] = set()
        self._empty = {"null"}  # the types that take no bytes
        self._symbols: list[tuple[list[str], list[str]]] = []
        self.recursive = False
        self.implied: dict[str, int] = {"null": 1}
        """For each type, the values in it that take no bytes: records and nulls."""

    def declare(self, schema: Any, namespace: str = "") -> None:
        """Note the named types of a referenced schema, to be rewritten where they are used."""
        if isinstance(schema, list):
            for part in schema:
                self.declare(part, namespace)
        elif isinstance(schema, dict):
            if schema.get("type") in _NAMED:
                namespace = self._declare_one(schema, namespace)
            for part in ("type", "fields", "items", "values"):
                self.declare(schema.get(part), namespace)

    def parse(self, schema: Any) -> Any:
        """A record whose one field, `value`, has this schema.

        fastavro would parse any schema but a record's again for each message.
        """
        field = {"name": "value", "type": self._rewrite(schema, "", is_wanted=True)}
        parsed = fastavro.parse_schema({"type": "record", "name": "Message", "fields": [field]})
        for checked, symbols in self._symbols:
            checked[:] = symbols
        return parsed

    def _rewrite(self, schema: Any, namespace: str, is_wanted: bool) -> Any:
        if isinstance(schema, list):
            return [self._rewrite(branch, namespace, is_wanted) for branch in schema]
        if schema == "bytes" and is_wanted:
            schema = {"type": schema}
        if schema in _PRIMITIVES:
            return schema
        if isinstance(schema, str):
            return self._named(*self._find(schema, namespace))
        match kind := schema["type"]:
            case "map":
                values = self._rewrite(schema["values"], namespace, is_wanted)
                return {"type": kind, "values": values}
            case "array":
                items = self._rewrite(schema["items"], namespace, is_wanted)
                if _name(items) in self._empty:
                    # Ten bytes could announce 2^63 of them, and the reader would make each.
                    raise ValueError("it has an array of items that take no bytes")
                return {"type": kind, "items": items}
        if kind in _NAMED:
            return self._named(schema, namespace)
        # An unwanted field loses its logical type, where a bad date would fail the message.
        if kind in _PRIMITIVES and is_wanted:
            return {"type": kind} | _logical_type(schema)
        return self._rewrite(kind, namespace, is_wanted)

    def _named(self, schema: Any, namespace: str) -> Any:
        """The type's definition at its first use, and after that its new name."""
        if name := self._new_names.get(id(schema)):
            self.recursive |= name in self._open
            return name
        name = self._new_names[id(schema)] = f"Type{len(self._new_names)}"
        namespace = self._declare_one(schema, namespace)
        if schema["type"] == "enum":
            # fastavro checks these stand-ins, and `parse` then puts the symbols in their place.
            self._symbols.append((["S"], list(map(str, schema["symbols"]))))
            return {"type": "enum", "name": name, "symbols": self._symbols[-1][0]}
        if schema["type"] == "fixed":
            if (size := int(schema["size"])) <= 0:
                self._empty.add(name)
                self.implied[name] = 1
            return {"type": "fixed", "name": name, "size": size} | _logical_type(schema)
        self._open.add(name)
        fields = [
            {
                "name": field["name"],
                "type": self._rewrite(field["type"], namespace, field["name"] in self._wanted),
            }
            for field in schema.get("fields", ())
        ]
        self._open.remove(name)
        self.implied[name] = 1 + sum(self.implied.get(_name(f["type"]), 0) for f in fields)
        if all(_name(field["type"]) in self._empty for field in fields):
            self._empty.add(name)
        return {"type": "record", "name": name, "fields": fields}

    def _declare_one(self, schema: Any, outer: str) -> str:
        """Returns the namespace of the types inside this one."""
        namespace, dot, name = schema["name"].rpartition(".")
        if not dot:
            namespace = outer if schema.get("namespace") is None else schema["namespace"]
        self._declared[f"{namespace}.{name}"] = schema, outer
        return str(namespace)

    def _find(self, name: str, namespace: str) -> tuple[Any, str]:
        """As Java does, look for a short name in the enclosing namespace and then in none."""
        for full_name in [name] if "." in name else [f"{namespace}.{name}", f".{name}"]:
            if full_name in self._declared:
                return self._declared[full_name]
        raise ValueError(f"it uses the type {name!r} and does not define it")


def _name(rewritten: Any) -> str:
    if isinstance(rewritten, dict):
        rewritten = rewritten.get("name", rewritten["type"])
    return rewritten if isinstance(rewritten, str) else "union"


def _logical_type(schema: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes that make fastavro convert a value, or mark it with its Connect type."""
    match schema.get("logicalType"):
        case "decimal":
            scale = str(schema.get("scale", 0))
            is_usable = re.fullmatch(r"-?[0-9]{1,3}", scale)
            return {"logicalType": NUMBER, "scale": int(scale) if is_usable else None}
        case "big-decimal" if schema["type"] == "bytes":
            return {"logicalType": _BIG_DECIMAL}
        case "uuid" if schema["type"] in ("string", "fixed"):
            return {"logicalType": UUID_TEXT}
        case str(name) if name in AVRO_TIMES and schema["type"] == "long":
            return {"logicalType": MARKED, "mark": LogicalType(name)}
        case str(name) if f"{schema['type']}-{name}" in _BUILT_IN:
            return {"logicalType": name}
    attributes = schema["type"], schema.get("connect.name"), schema.get("connect.parameters")
    return {"logicalType": MARKED, "mark": mark} if (mark := logical_type(*attributes)) else {}
