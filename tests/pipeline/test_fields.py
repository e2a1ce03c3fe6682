import json
import subprocess
import sys

import msgspec
import pytest

from gmstream.errors import ConfigError
from gmstream.pipeline.fields import Fields
from gmstream.settings.stream import fixed_fields


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"id": ""}, "id has an empty name"),
        ({"key": ["a", ""]}, "key has an empty name"),
        ({"id": []}, "id has an empty name"),
        ({"time": ["a", ""]}, "time has an empty name"),
        ({"where": " "}, "where is empty"),
        ({"where": "1 = 1"}, "reads no field"),
        ({"id": "expr:'user'"}, "reads no field"),
        ({"where": "a", "format": "sketch"}, "format = 'sketch' lacks"),
        ({"key": ["a", "expr:lower(b) as a"]}, "Two parts of the key are named 'a'"),
        ({"weight": "expr:a as b"}, "position 3 .* Only a key takes a name"),
        ({"weight": "expr:a > 1"}, "where a number is needed"),
        ({"key": "expr:"}, "A value is expected"),
        ({"id": 5}, "id is invalid"),
        ({"weight": True}, "weight is invalid"),
        ({"weight": 0}, "constant weight"),
        ({"weight": -1}, "constant weight"),
        ({"weight": float("nan")}, "constant weight"),
        ({"key": "id:length"}, "only weight"),
        ({"format": "avro"}, "set schema_registry"),
        ({"timezone": "Mars/Olympus"}, "not known"),
        ({"timezone": "../../etc/passwd"}, "not known"),
        ({"time_format": "%Y %Q"}, "'%Q'"),
        ({"time_format": "dd/MM/yyyy"}, "has the year"),
        ({"time_format": "%Y %m %b"}, "no part twice"),
        ({"time_format": "%Y %I"}, "without %p"),
        ({"time_format": "%Y", "time_unit": "s"}, "Both"),
        ({"schema_registry": "localhost:8081"}, "not a URL"),
        ({"schema_registry": "file:///etc"}, "not a URL"),
        ({"schema_registry": "http://localhost:port"}, "not a URL"),
    ],
)
def test_a_bad_setting_is_refused(settings, complaint):
    with pytest.raises(ConfigError, match=complaint):
        Fields(**settings)


def test_a_password_in_the_registry_url_is_refused_and_not_repeated():
    with pytest.raises(ConfigError, match="GMSTREAM_SCHEMA_REGISTRY_PASSWORD") as caught:
        Fields(schema_registry="https://me:hunter2@localhost")
    assert "hunter2" not in str(caught.value)


def test_equal_settings_compare_equal_however_they_are_spelt():
    assert Fields(key=["a"], weight=2) == Fields(key="a", weight=2.0)
    assert Fields(key="") == Fields(key=[]) == Fields(key=[""]) != Fields()
    assert Fields(missing="") == Fields(missing=[]) != Fields()
    assert hash(Fields(missing=["b", "a"])) == hash(Fields(missing=("a", "b", "a")))


def test_the_mapping_holds_what_decides_the_counts_and_survives_json():
    fields = Fields(key=["a", "b"], weight=2, format="avro", schema_registry="http://localhost")
    assert fixed_fields(fields) == {"key": ["a", "b"], "weight": 2.0}
    assert json.loads(json.dumps(fixed_fields(fields))) == fixed_fields(fields)
    assert fixed_fields(Fields(format="sketch")) == {}


def test_fields_can_be_read_from_toml():
    assert msgspec.toml.decode('key = ["a", "b"]\nweight = 3', type=Fields) == Fields(
        key=("a", "b"), weight=3
    )


def test_paths_are_the_fields_that_a_parser_must_keep():
    assert Fields().paths() == ["key", "id", "weight", "time"]
    assert Fields(key="kafka:key", weight="id:length").paths() == ["id", "time"]
    assert Fields(key=["a", "id"], weight="field:2013", time="t").paths() == [
        "a",
        "id",
        "2013",
        "t",
    ]


def test_one_id_or_time_in_a_list_is_stored_as_it_is_alone():
    assert fixed_fields(Fields(id=["a"], time=["t"])) == {"id": "a", "time": "t"}
    assert fixed_fields(Fields(id=["a", "b"], where="c")) == {"id": ["a", "b"], "where": "c"}


def test_paths_include_what_expressions_read():
    fields = Fields(key="", id=["a", "expr:lower(b.c)"], weight=1, where='kafka:topic = "d e"')
    assert fields.paths() == ["a", "b.c", "time", "d e"]


@pytest.mark.parametrize(
    ("key", "dimensions"),
    [
        (None, ("key",)),
        ("", ()),
        (["a", "a"], ("a", "a")),
        (["field:2013", "kafka:topic"], ("2013", "kafka:topic")),
        (["expr:lower(host) AS site", "expr: a + 1 "], ("site", "a + 1")),
        ('expr:cast(a as text) as "a b"', ("a b",)),
    ],
)
def test_dimensions_name_the_parts_of_the_key(key, dimensions):
    stored = json.loads(json.dumps(fixed_fields(Fields(key=key, missing=""))))
    assert Fields(key=key).dimensions == Fields(key=stored.get("key")).dimensions == dimensions


def test_the_sql_parser_is_loaded_only_for_an_expression():
    program = (
        "import sys; from gmstream.events import *; from gmstream.formats import *; "
        "from gmstream.pipeline import *; "
        "MessageDecoder(Pipeline(Fields(id=['a', 'b']))).decode([Message(0, 0, None, b'{}')]); "
        "assert 'sqlglot' not in sys.modules; Fields(where='a'); assert 'sqlglot' in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
