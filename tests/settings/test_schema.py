"""The schema agrees with the manual, and with the layers below it that cannot import it."""

import numpy as np
import pytest

from gmstream import ConfigError
from gmstream.pipeline.fields import Fields
from gmstream.pipeline.times.layouts import UNITS
from gmstream.settings import schema
from gmstream.settings.setting import check, settings_of
from gmstream.settings.stream import Settings
from gmstream.sketch.estimators.totals import DEFAULT_ESTIMATOR
from gmstream.sketch.kernel import MAX_K, MIN_K
from gmstream.sketch.sketch import MAX_SEED
from tests.settings import reference

STREAM = settings_of(schema.StreamOptions)


def test_the_manual_has_the_tables_of_the_schema():
    page = reference.PAGE.read_text(encoding="utf-8")
    assert page == reference.updated_page(), "run python -m tests.settings.reference"
    names = settings_of(schema.StreamOptions, schema.WorkerOptions)
    assert [name for name in names if f"\n| `{name}` | " not in page] == []


def test_limits_and_choices_are_those_of_the_code():
    assert STREAM["k"].limits == (MIN_K, MAX_K)
    assert STREAM["seed"].limits == (0, MAX_SEED)
    assert STREAM["time_unit"].choices == UNITS
    assert STREAM["estimator"].default == DEFAULT_ESTIMATOR
    reading = settings_of(schema.FieldOptions, schema.LineOptions, schema.MessageOptions)
    assert {*reading, "distinct"} == set(Fields.__struct_fields__)


def test_a_group_gets_its_defaults_and_ignores_other_names():
    checked = check(schema.SketchOptions, {"k": np.int64(64), "seed": None, "port": "any"})
    assert checked == {"k": 64, "seed": 0, "compact": None}
    assert type(checked["k"]) is int


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"distinct": 1}, "distinct is 1: it must be true or false"),
        ({"standbys": 9}, "standbys is 9: give a number from 0 to 8"),
        ({"top": True}, "top is True: give a number"),
        ({"format": "xml"}, "format is 'xml': give 'json', 'msgpack'"),
        ({"time_unit": "days"}, "give 's', 'ms', 'us', 'ns' or 'd'"),
        ({"decimal": ".,"}, "decimal is '.,'"),
        ({"quote": ["none"]}, "give 'double', 'backslash' or 'none'"),
    ],
)
def test_a_value_that_a_setting_does_not_take(given, message):
    with pytest.raises(ConfigError, match=message):
        Settings.parse("s", given)


def test_what_is_stored():
    fixed = {"distinct": True, "key": ["a", "b"], "missing": [], "quote": "none"}
    free = {"separator": ";", "format": "text", "top": 3, "standbys": 2, "estimator": "weights"}
    stored = Settings.parse("s", free | fixed).fixed()
    always = {"topic": "s", "k": 1024, "seed": 0, "pane": "1m"}
    assert stored == always | fixed
