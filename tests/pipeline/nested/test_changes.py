import json

import msgspec
import pyarrow as pa
import pytest

from gmstream.formats.decoder import MessageDecoder
from gmstream.pipeline.fields import Fields
from gmstream.pipeline.pipeline import Pipeline
from tests.formats.decoding import decode, event, listed, message, reasons
from tests.formats.files.samples import codes, read
from tests.formats.messages import writing
from tests.pipeline.nested.test_unnest import as_parquet

INSERT = {"before": None, "after": {"id": 1}, "op": "c"}
UPDATE = {"before": None, "after": {"id": 2}, "op": "u"}
DELETE = {"before": {"id": 3}, "after": None, "op": "d"}
TRUNCATE = {"source": {"connector": "postgresql"}, "op": "t"}


def causes(batch):
    return ["changes"] * batch.has_changes


@pytest.mark.parametrize("write", [msgspec.json.encode, msgspec.msgpack.encode])
@pytest.mark.parametrize("root", ["", "payload.", "value."])
def test_deletes_and_truncates_are_skipped(write, root):
    values = [{root[:-1]: each} if root else each for each in (DELETE, INSERT, TRUNCATE)]
    batch = decode(*map(write, values), id=f"{root}after.id", key=f"{root}op")
    assert (listed(batch), batch.rejections, batch.skipped) == ([event(1, "c", row=1)], [], 2)
    assert causes(batch) == ["changes"]


def test_in_avro_arrow_and_parquet(registry):
    row = writing.avro_record("Row", id="int")
    schema = writing.avro_record("E", before=["null", row], after=["null", "Row"], op="string")
    values = [writing.avro(registry.add(schema), schema, each) for each in (INSERT, DELETE)]
    values.append(writing.arrow(pa.Table.from_pylist([DELETE, UPDATE])))
    batch = registry.decode(*values, id="after.id")
    assert (listed(batch), batch.rejections, batch.skipped) == ([event(1), event(2, row=2)], [], 2)
    found = read(as_parquet([INSERT, DELETE]), id="after.id")
    assert (found.ids, found.rejected) == (codes(1), [])


def test_an_update_is_counted_with_a_warning_and_an_insert_without():
    assert causes(decode(INSERT, INSERT | {"op": "r"}, id="after.id")) == []
    batch = decode(UPDATE, id="after.id")
    assert (listed(batch), causes(batch)) == ([event(2)], ["changes"])


@pytest.mark.parametrize("true", ["true", True])
def test_after_extract_new_record_state(true):
    rows = [{"id": 1, "__deleted": "false"}, {"id": 2, "__deleted": true}, {"id": 3}]
    for batch in (decode(*rows), decode(*({"payload": row} for row in rows), id="payload.id")):
        assert (listed(batch), batch.skipped) == ([event(1), event(3, row=2)], 1)
        assert causes(batch) == ["changes"]
    assert causes(decode(rows[0])) == []
    for content in (writing.json_lines(rows), "id,__deleted\n1,false\n2,true\n3,\n"):
        assert read(content).ids == codes(1, 3)


def test_the_first_delete_after_many_plain_batches():
    decoder = MessageDecoder(Pipeline(Fields()))
    for row, skipped in (({}, 0), ({}, 0), ({"__deleted": "true"}, 1), ({}, 0)):
        assert decoder.decode([message({"id": 1} | row)]).skipped == skipped


def test_an_ordinary_field_named_op():
    batch = decode({"op": "d", "id": 1}, {"op": "u", "id": 1, "after": None, "before": 5})
    assert (len(batch.events), batch.skipped, causes(batch)) == (2, 0, [])
    batch = decode({"op": "d", "after": {"id": 1}}, {"op": "d", "id": 1}, id="after.id")
    assert (listed(batch), reasons(batch), causes(batch)) == ([event(1)], [(1, "missing_id")], [])


def test_a_stream_can_ask_for_deletes():
    assert listed(decode(DELETE, id="before.id")) == [event(3)]
    assert listed(decode(DELETE, id="expr:coalesce(after.id, before.id)")) == [event(3)]
    assert listed(decode({"id": 1, "__deleted": "true"}, key="__deleted")) == [event(1, "true")]


def test_with_unnest_inside_or_outside_the_envelope():
    insert = INSERT | {"after": {"id": 1, "lines": [{"op": "d"}]}}
    for batch in (
        decode(insert, DELETE, unnest="after.lines"),
        decode({"op": "d", "all": [INSERT, DELETE]}, unnest="all", id="after.id"),
    ):
        assert (listed(batch), batch.rejections, batch.skipped) == ([event(1)], [], 1)
        assert causes(batch) == ["changes"]


def test_mongodb():
    row = {"_id": {"$oid": "5f"}, "n": {"$numberLong": "7"}, "at": {"$date": 86_400_000}}
    row["price"] = {"$numberDecimal": "1.50"}
    values = INSERT | {"after": json.dumps(row)}, DELETE
    batch = decode(*values, id="after._id", key="after.n", weight="after.price", time="after.at")
    assert (listed(batch), batch.skipped) == ([event("5f", "7", 1.5, 86_400_000)], 1)
