"""Avro bodies, each read with the schema that wrote it, so that any evolution works."""

import json
import math
from collections.abc import Mapping, Set
from io import BytesIO
from typing import Any

import fastavro
import fastavro._read_py

from gmstream.events.messages.documents import DocumentReader, convert

_NAMED = ("record", "error", "enum", "fixed")
_NUMBER = "gmstream-number"


def _read_number(data: bytes, schema: Any, reader_schema: object) -> int | float:
    """A decimal as JSON would give it. Making a Decimal takes time quadratic in its length."""
    unscaled = int.from_bytes(data, signed=True)
    unit: int = 10 ** schema.get("scale", 0)
    if unscaled.bit_length() > 1000:
        return math.inf
    return unscaled / unit if unscaled % unit else unscaled // unit


fastavro.read.LOGICAL_READERS[f"bytes-{_NUMBER}"] = _read_number
fastavro.read.LOGICAL_READERS[f"fixed-{_NUMBER}"] = _read_number


class Avro(DocumentReader):
    name = "Avro"

    def __init__(
        self, record: type[Any], wanted: Set[str], text: str, references: Mapping[str, str]
    ) -> None:
        super().__init__(record)
        named: dict[str, Any] = {}
        for reference in references.values():
            fastavro.parse_schema(json.loads(reference), named)
        rewriter = _SchemaRewriter(named, wanted)
        schema = rewriter.rewrite(fastavro.parse_schema(json.loads(text), named), keep_logical=True)
        self._schema = fastavro.parse_schema(schema)
        # The compiled reader recurses on the C stack unchecked, so a deep value would crash it.
        reader = fastavro._read_py if rewriter.recursive else fastavro
        self._read = reader.schemaless_reader

    def _parse(self, value: bytes, kind: type[Any]) -> list[Any]:
        body = BytesIO(value)
        parsed = self._read(body, self._schema)
        if body.tell() != len(value):
            raise ValueError("it is longer than its schema describes")
        return convert(parsed, kind)


class _SchemaRewriter:
    """One walk over a parsed schema, to make it self-contained and find what is unsafe in it."""

    def __init__(self, named: Mapping[str, Any], wanted: Set[str]) -> None:
        self._named = named
        self._wanted = wanted
        self._defined: set[str] = set()
        self._open: set[str] = set()
        self.recursive = False

    def rewrite(self, schema: Any, keep_logical: bool) -> Any:
        """Drops the logical types of unwanted fields, where a bad date would fail the message."""
        if isinstance(schema, list):
            return [self.rewrite(branch, keep_logical) for branch in schema]
        if isinstance(schema, str):
            self.recursive |= schema in self._open
            if schema in self._defined or schema not in self._named:
                return schema
            schema = self._named[schema]
        schema = {key: value for key, value in schema.items() if not key.startswith("__")}
        if schema["type"] in _NAMED:
            self._defined.add(schema["name"])
        elif not keep_logical:
            schema.pop("logicalType", None)
        if schema.get("logicalType") == "decimal":
            schema["logicalType"] = _NUMBER
        if schema["type"] in ("record", "error"):
            self._open.add(schema["name"])
            schema["fields"] = [
                {"name": f["name"], "type": self.rewrite(f["type"], f["name"] in self._wanted)}
                for f in schema["fields"]
            ]
            self._open.remove(schema["name"])
        elif schema["type"] == "map":
            schema["values"] = self.rewrite(schema["values"], keep_logical)
        elif schema["type"] == "array":
            if self._takes_no_bytes(schema["items"]):
                # Ten bytes could announce 2^63 of them, and the reader would make each.
                raise ValueError("it has an array of items that take no bytes")
            schema["items"] = self.rewrite(schema["items"], keep_logical=False)
        return schema

    def _takes_no_bytes(self, schema: Any) -> bool:
        if isinstance(schema, str):
            schema = self._named.get(schema, {"type": schema})
        if isinstance(schema, list):
            return False
        if schema["type"] in ("record", "error"):
            return all(self._takes_no_bytes(field["type"]) for field in schema["fields"])
        return bool(schema["type"] == "null" or (schema["type"] == "fixed" and not schema["size"]))
