"""A workload's events as access-log records of 15 fields, in each format with a schema, and JSON.

In each, a message is its fields' bytes one after another. So each distinct value is encoded once,
by the format's own library, and messages are joined from those.
"""

import functools
import json
import random
from collections.abc import Callable
from io import BytesIO
from typing import Any, NamedTuple

import fastavro
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from google.protobuf import descriptor_pb2

from benchmarks.worker.workloads import Events
from gmstream.sketch.columns import validate_ids
from tests.formats.messages.writing import avro_record, framed, proto_class, serialised

_VARIANTS = 4096  # of the fields other than time, host, path and bytes


@functools.cache
def _others(variant: int) -> dict[str, Any]:
    draw = random.Random(variant)
    return {
        "client": ".".join(str(draw.randrange(256)) for _ in range(4)),
        "method": draw.choice(["GET", "GET", "HEAD", "POST"]),
        "status": draw.choice([200, 200, 200, 206, 304, 404]),
        "protocol": draw.choice(["HTTP/1.1", "HTTP/2.0"]),
        "country": draw.choice(["FR", "DE", "US", "JP", "BR"]),
        "referer": f"https://www.example.com/articles/{draw.randrange(10**6)}",
        "agent": f"Mozilla/5.0 (X11; Linux x86_64; rv:{draw.randrange(99)}.0) Gecko/20100101",
        "cache": draw.choice(["hit", "miss"]),
        "is_tls": draw.random() < 0.9,
        "seconds": round(draw.expovariate(20), 4),
        "request": f"{draw.getrandbits(128):032x}",
    }


def _path(id: int) -> str:
    return f"/assets/{id % 97}/object-{id}.jpg"


_TYPES = {"time": int, "host": str, "path": str, "bytes": int} | {
    name: type(value) for name, value in _others(0).items()
}


def counted(events: Events) -> Events:
    """The events with their paths' codes as ids."""
    distinct, index = np.unique(events.ids, return_inverse=True)
    return events._replace(ids=validate_ids(list(map(_path, distinct.tolist())))[0][index])


def _variants(events: Events) -> np.ndarray:
    return (events.times_ms + events.ids) % _VARIANTS


def _column(name: str, events: Events) -> np.ndarray:
    return np.array([_others(variant)[name] for variant in range(_VARIANTS)])[_variants(events)]


def count_errors(events: Events) -> int:
    return np.count_nonzero(_column("status", events) >= 400)


def count_clients(events: Events) -> int:
    return len(np.unique(_column("client", events)))


class Format(NamedTuple):
    field: Callable[[str, Any], bytes]
    before: bytes = b""
    after: bytes = b""
    schema: tuple[Any, str | None] | None = None
    """What to register under the id that `before` has."""
    row: str = ""
    """What the settings' paths begin with."""

    def settings(self) -> dict[str, str]:
        names = {"key": "host", "id": "path", "weight": "bytes", "time": "time"}
        return {setting: self.row + name for setting, name in names.items()}


def _json() -> Format:
    def field(name: str, value: Any) -> bytes:
        return f'{"{" if name == "time" else ","}"{name}":{json.dumps(value)}'.encode()

    return Format(field, after=b"}")


def _avro_bytes(schema: Any, value: Any) -> bytes:
    fastavro.schemaless_writer(body := BytesIO(), schema, value)
    return body.getvalue()


def _avro(schema_id: int, *, is_nullable: bool = False) -> Format:
    names = {int: "long", str: "string", bool: "boolean", float: "double"}
    types = {name: ["null", names[t]] if is_nullable else names[t] for name, t in _TYPES.items()}
    schema = avro_record("Request", **types), None
    return Format(
        lambda name, v: _avro_bytes(types[name], v), framed(schema_id, b""), schema=schema
    )


def _debezium(schema_id: int) -> Format:
    row = _avro(schema_id, is_nullable=True)
    source = {"version": "3.2.0.Final", "connector": "postgresql", "name": "logs", "ts_ms": 2**40}
    source |= {"snapshot": "false", "db": "cdn", "schema": "public", "table": "requests"}
    source |= {"txId": 123_456, "lsn": 2**33}
    members = {name: "string" if isinstance(v, str) else "long" for name, v in source.items()}
    rest = {"source": avro_record("Source", **members), "op": "string", "ts_ms": ["null", "long"]}
    envelope = avro_record(
        "Envelope", before=["null", row.schema[0]], after=["null", "Request"], **rest
    )
    after = _avro_bytes(avro_record("Rest", **rest), {"source": source, "op": "c", "ts_ms": 2**40})
    return Format(row.field, row.before + b"\0\2", after, (envelope, None), "after.")


def _protobuf(schema_id: int) -> Format:
    names = {int: "TYPE_INT64", str: "TYPE_STRING", bool: "TYPE_BOOL", float: "TYPE_DOUBLE"}
    fields = [
        {"name": name, "number": number, "type": names[kind]}
        for number, (name, kind) in enumerate(_TYPES.items(), 1)
    ]
    types = [{"name": "Request", "field": fields}]
    file = descriptor_pb2.FileDescriptorProto(name="r.proto", syntax="proto3", message_type=types)
    request = proto_class("Request", file)
    return Format(
        lambda name, value: request(**{name: value}).SerializeToString(),
        framed(schema_id, b"\0"),
        schema=(serialised(file), "PROTOBUF"),
    )


FORMATS = {
    "JSON": _json(),
    "Avro": _avro(1),
    "Avro, every field nullable": _avro(2, is_nullable=True),
    "Avro, in Debezium's envelope": _debezium(3),
    "Protobuf": _protobuf(4),
}


@functools.cache
def _encoded(format: str, name: str, number: int) -> bytes:
    field = FORMATS[format].field
    if name == "others":
        return b"".join(field(*each) for each in _others(number).items())
    return field(name, {"host": "key-{}".format, "path": _path}.get(name, int)(number))


def values(format: str, events: Events) -> pa.Array:
    columns = {"time": events.times_ms, "host": events.keys, "path": events.ids}
    columns |= {"bytes": events.weights, "others": _variants(events)}
    parts = []
    for name, numbers in columns.items():
        distinct, index = np.unique(numbers, return_inverse=True)
        parts.append(pa.array([_encoded(format, name, n) for n in distinct.tolist()]).take(index))
    return pc.binary_join_element_wise(FORMATS[format].before, *parts, FORMATS[format].after, b"")
