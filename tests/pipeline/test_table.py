import numpy as np
import pyarrow as pa
import pytest

from gmstream.errors import ConfigError
from gmstream.pipeline.table import Table, names_in_schema
from tests.formats.decoding import decode, event, listed, reasons

PLACES = [{"a.b.c": 1}, {"a.b": {"c": 1}}, {"a": {"b.c": 1}}, {"a": {"b": {"c": 1}}}]


def table_of(table):
    columns = dict(zip(table.column_names, table.columns, strict=True))
    return Table.of(range(len(table)), columns, names_in_schema(table.schema))


def test_a_dot_is_a_step_or_part_of_a_name():
    assert listed(decode(PLACES, id="a.b.c")) == [event(1)] * 4


@pytest.mark.parametrize("record", PLACES)
def test_tables_have_the_same_paths(record):
    raw = table_of(pa.Table.from_pylist([record]))
    assert raw.column("a.b.c").to_list() == [1]
    assert raw.column("a.b.d").is_absent
    assert raw.names(np.array([0])) == [("a.b.c",)]


def test_the_longest_name_wins():
    record = {"a": {"b": 2}, "a.b": 1}
    assert listed(decode(record, id="a.b")) == [event(1)]
    assert table_of(pa.Table.from_pylist([record])).column("a.b").to_list() == [1]


def test_a_path_through_something_else_than_an_object_is_missing():
    batch = decode({"a": 1}, {"a": None}, {"a": [{"b": 1}]}, {"a": {"b": 1}}, id="a.b")
    assert reasons(batch) == [(row, "missing_id") for row in range(3)]


def test_a_null_struct_hides_its_members():
    structs = pa.StructArray.from_arrays([pa.array([1, 2])], ["b"], mask=pa.array([True, False]))
    assert table_of(pa.table({"a": structs})).column("a.b").to_list() == [None, 2]


@pytest.mark.parametrize("name", ["@timestamp", "größe", "two words", "class", "kafka:key"])
def test_unusual_names(name):
    assert listed(decode({name: 1}, id=f"field:{name}")) == [event(1)]


def test_a_name_that_cannot_be_matched_is_refused_at_the_start():
    with pytest.raises(ConfigError, match="double quote"):
        decode(id='a"b')
