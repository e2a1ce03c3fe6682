"""Writers of each message format, as producers use them."""

import json
from base64 import b64encode
from io import BytesIO

import fastavro
import pyarrow as pa
from google.protobuf import (
    descriptor_pb2,
    descriptor_pool,
    message_factory,
    struct_pb2,
    text_format,
    timestamp_pb2,
    wrappers_pb2,
)


def json_lines(records):
    return "".join(json.dumps(record) + "\n" for record in records).encode()


def arrow(table, *, writer=pa.ipc.new_stream, rows=None, **options):
    table = pa.table(table)
    sink = BytesIO()
    with writer(sink, table.schema, options=pa.ipc.IpcWriteOptions(**options)) as stream:
        stream.write_table(table, rows)
    return sink.getvalue()


def framed(schema_id, body):
    return b"\0" + schema_id.to_bytes(4) + body


def avro_record(name, /, **types):
    fields = [{"name": field, "type": kind} for field, kind in types.items()]
    return {"type": "record", "name": name, "fields": fields}


def avro(schema_id, schema, record):
    body = BytesIO()
    fastavro.schemaless_writer(body, schema, record)
    return framed(schema_id, body.getvalue())


def proto_file(text):
    """A .proto file from the text form of its descriptor, which needs no protoc."""
    return text_format.Parse(text, descriptor_pb2.FileDescriptorProto())


def serialised(file):
    return b64encode(file.SerializeToString()).decode()


def proto_class(name, *files):
    pool = descriptor_pool.DescriptorPool()
    for module in (struct_pb2, timestamp_pb2, wrappers_pb2):
        pool.AddSerializedFile(module.DESCRIPTOR.serialized_pb)
    for file in files:
        pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName(name))


def protobuf(schema_id, message, indexes=b"\0"):
    return framed(schema_id, indexes + message.SerializeToString())
