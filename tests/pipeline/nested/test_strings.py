"""Paths into JSON that is held in a string."""

import json

import msgspec
import pyarrow as pa
import pytest

from gmstream.errors import InputError
from tests.formats.decoding import decode, event, listed, reasons
from tests.formats.files.samples import codes, read
from tests.formats.messages import writing
from tests.pipeline.nested.test_unnest import as_parquet

TEXTS = [' \n{"user": {"id": 1}}', json.dumps({"user": '{"id": 2}'}), '{"user": ', "plain", None]
ROWS = [{"body": text} for text in TEXTS]
CSV = "n,body\n" + "".join('1,"' + (text or "").replace('"', '""') + '"\n' for text in TEXTS)


def test_messages_of_each_format(registry):
    schema = writing.avro_record("Row", body=["null", "string"])
    table = pa.Table.from_pylist(ROWS)
    for values in (
        ROWS,
        map(msgspec.msgpack.encode, ROWS),
        [writing.avro(registry.add(schema), schema, row) for row in ROWS],
        [writing.arrow(table.slice(row, 1)) for row in range(len(ROWS))],
    ):
        batch = registry.decode(*values, id="body.user.id")
        assert listed(batch) == [event(1), event(2, row=1)]
        assert reasons(batch) == [(row, "missing_id") for row in (2, 3, 4)]
    assert listed(decode(CSV.encode(), id="body.user.id")) == [event(1), event(2)]


@pytest.mark.parametrize("content", [writing.json_lines(ROWS), as_parquet(ROWS), CSV], ids=type)
def test_files_of_each_format(content):
    found = read(content, id="body.user.id")
    assert (found.ids, len(found.rejected)) == (codes(1, 2), 3)


def test_nan_as_python_writes_it():
    batch = decode({"body": '{"id": 1, "x": NaN}'}, id="body.id", where="body.x is null")
    assert listed(batch) == [event(1)]


def test_the_string_itself_is_still_a_field():
    assert listed(decode(ROWS[0], id="body", key="body.user.id")) == [event(TEXTS[0], "1")]


def test_a_misnamed_field_shows_those_in_the_string():
    for value in ({"body": '{"a": 1}'}, b'n,body\n1,"{""a"": 1}"'):
        assert "'body.a'" in decode(value, id="body.b").rejections[0].detail


def test_a_string_that_is_not_json_is_named_as_the_cause():
    (rejection,) = decode({"body": '{"a": 1} and more'}, id="body.a").rejections
    assert "'body' holds no object with fields, nor valid JSON of one" in rejection.detail


def test_a_struct_that_lacks_the_field_is_still_an_error_at_once():
    with pytest.raises(InputError, match=r"has no column 'body\.b'"):
        read(as_parquet([{"body": {"a": 1}}]), id="body.b")
