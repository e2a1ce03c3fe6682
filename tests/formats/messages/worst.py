"""The messages that cost most to decode, and a program that decodes one under a cap on memory.

`python -m tests.formats.messages.worst PICKLE` prints the megabytes that it took, and then
how many events it counted and the first reason for a rejection.
"""

import pickle
import re
import resource
import sys
from pathlib import Path

import pyarrow as pa

from gmstream.events.limits import MAX_MESSAGE_BYTES as BYTES
from gmstream.events.limits import MAX_MESSAGE_EVENTS as EVENTS
from gmstream.events.limits import MAX_MESSAGE_VALUES, MAX_TEXT_SEPARATORS, MAX_UNPACKED_BYTES
from gmstream.events.messages import zigzag
from gmstream.formats.decoder import MessageDecoder
from gmstream.formats.errors import SchemaNeeded
from gmstream.pipeline.fields import Fields
from gmstream.pipeline.pipeline import Pipeline
from tests.formats.decoding import Message
from tests.formats.messages.writing import arrow, avro_record, framed

VALUES = MAX_MESSAGE_VALUES - 1000
MARKS = MAX_TEXT_SEPARATORS - 1000
UNNEST = {"unnest": "x"}


def filled(start, unit, end=b""):
    return start + unit * ((BYTES - 100) // len(unit)) + end


def numbered(unit, count=EVENTS - 1, separator=b","):
    return separator.join(unit % number for number in range(count))


def packed(unit, count):
    return b"\xdd" + count.to_bytes(4) + unit * count


def avro_items(items, unit, count):
    schema = avro_record("Event", id="long", x={"type": "array", "items": items})
    return framed(1, b"\2" + zigzag(count) + unit * count + b"\0"), schema, None


def proto_items(fields, count):
    members = "".join(f"string f{number} = {number};" for number in range(1, fields + 1))
    text = f'syntax = "proto3"; message A {{ repeated B x = 1; }} message B {{ {members} }}'
    return framed(1, b"\0" + b"\x0a\0" * count), text, "PROTOBUF"


def compressed(**columns):
    """With bytes after its end that a file may have, so that the limit by ratio allows it."""
    return arrow(columns, writer=pa.ipc.new_file, compression="zstd") + bytes(1 << 20)


def long_texts():
    return [f"{number:0{MAX_UNPACKED_BYTES // EVENTS - 16}}x" for number in range(EVENTS)]


NESTED = b'{"":' * 50 + b"0" + b"}" * 50
NULLS = avro_record("Item", a="int", **{f"f{number}": "null" for number in range(200)})
PARENT = numbered(b'"a long name of a field, and its number %d":0', 100_000).replace(b", ", b" ")
CASES = {  # the settings, and what makes the message
    "json-empty": ({}, lambda: filled(b"[", b"{},", b"{}]")),
    "json-rejected": ({}, lambda: b"[%b]" % numbered(b'{"id":1,"time":"%040dx"}')),
    "json-unused": ({}, lambda: b'{"y":[%b]}' % b",".join([NESTED] * (VALUES // 101))),
    "json-lists": (UNNEST, lambda: b'{"x":[%b]}' % b",".join([b"[" * 99 + b"]" * 99] * 10_400)),
    "json-names": (UNNEST, lambda: b'{%b,"x":[%b]}' % (PARENT, numbered(b'{"%d":0}'))),
    "json-in-text": ({"id": "x.id"}, lambda: filled(b'{"x":"[', b"{},", b'{}]"}')),
    "json-escaped": (
        {"id": "x.id"},
        lambda: filled(b'{"x":"[', rb"\u005b" * 9 + b"]" * 9 + rb"\u002c", b'0]"}'),
    ),
    "json-repaired": ({}, lambda: filled(b'{"id":"', b"\1", b'"}')),
    "json-repaired-strings": ({}, lambda: b"[%b]" % numbered(b'{"\xff%040d":NaN}', 80_000)),
    "json-key": (
        {"id": "kafka:key.id"},
        lambda: Message(b"{}", filled(b'{"id":[', b"{},", b"0]}")),
    ),
    "lines-empty": ({}, lambda: filled(b"", b"{}\n")),
    "lines-missing": ({}, lambda: numbered(b'{"%050d":0}', separator=b"\n")),
    "msgpack-empty": ({}, lambda: packed(b"\x80", BYTES - 5)),
    "msgpack-unused": ({}, lambda: b"\x81\xa1y" + packed(b"\x80", BYTES - 9)),
    "msgpack-nested": (UNNEST, lambda: b"\x81\xa1x" + packed(b"\x81\xa0" * 50 + b"\0", 10_300)),
    "arrow-rejected": ({}, lambda: compressed(id=[True] * EVENTS, time=long_texts())),
    "arrow-keys": (
        {"id": ("key", "key")},
        lambda: compressed(key=[None, *(":\\" + t[2:] for t in long_texts()[1:])]),
    ),
    "arrow-elements": (
        UNNEST,
        lambda: compressed(x=pa.ListArray.from_arrays([0, 8 << 20], pa.nulls(8 << 20))),
    ),
    "arrow-in-text": (UNNEST, lambda: compressed(x=[filled(b"[", b"{},", b"{}]")])),
    "arrow-batches": ({}, lambda: arrow({"id": range(30_000)}, rows=1)),
    "avro-unused": (
        {"id": "x.a"},
        lambda: avro_items(avro_record("I", a="int"), b"\0", BYTES - 99),
    ),
    "avro-nulls": (UNNEST, lambda: avro_items(NULLS, b"\0", 500_000)),
    "avro-missing": (
        UNNEST | {"id": "b"},
        lambda: avro_items(avro_record("I", a=avro_record("J", c="int")), b"\0", 209_000),
    ),
    "protobuf-empty": (UNNEST, lambda: proto_items(1, BYTES // 2 - 9)),
    "protobuf-wide": ({}, lambda: proto_items(200, 400_000)),
    "protobuf-missing": (UNNEST, lambda: proto_items(2, EVENTS)),
    "text-lines": ({}, lambda: filled(b"id\n", b"1\n")),
    "text-ragged": ({}, lambda: b"id,key\n" + numbered(b"%060d", EVENTS - 9, b"\n")),
    "text-cells": ({}, lambda: b"id;key\n1;2\n" + b";xy" * MARKS + b"\n"),
    "text-header": ({}, lambda: b"id" + b";a" * MARKS + b"\n1\n"),
    "text-spaces": ({"columns": "id,key", "separator": " "}, lambda: b"1" + b" " * MARKS + b"x"),
    "text-quotes": ({}, lambda: b"id,key\n1," + b'"' * MARKS + b"\n"),
    "text-separators": ({}, lambda: filled(b"id;key\n1;2\n", b";", b"x\n")),
    "text-log": (
        {"id": "path"},
        lambda: (
            b'1.2.3.4 - - [06/May/2024:10:00:00 +0000] "GET / HTTP/1.1" 200 5\n'
            + numbered(b"%060d", EVENTS - 9, b"\n")
        ),
    ),
    "text-directives": ({}, lambda: numbered(b"#Fields: id a%d\n1 2", 30_000, b"\n")),
    "concat": (
        {"id": f"expr:concat({'a,' * 200}'{'x' * 4000}')"},
        lambda: b"[%b]" % numbered(b'{"a":"%060d"}', 20_000),
    ),
}


def megabytes(name):
    return int(re.search(rf"{name}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1000


def main(path):
    settings, message = pickle.loads(Path(path).read_bytes())
    decoder = MessageDecoder(Pipeline(Fields(**settings)))
    decoder.decode([Message(b"{}"), Message(b"id\n1"), Message(arrow({"id": [1]}))])
    idle = megabytes("VmRSS")
    # Allocators reserve more than they use, so the cap only stops a runaway.
    cap = int(megabytes("VmData") + 1200) * 10**6
    resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
    try:
        batch = decoder.decode([message])
    except SchemaNeeded as needed:
        decoder.fetch_schemas(needed)
        batch = decoder.decode([message])
    reason = batch.rejections[0].reason if batch.rejections else None
    print(round(megabytes("VmHWM") - idle), len(batch.events), reason)
    assert not any("emory" in each.detail for each in batch.rejections[:9])


if __name__ == "__main__":
    main(sys.argv[1])
