"""A large document gives the events that it would if it were parsed whole."""

import json
import random

import pytest

from gmstream.errors import InputError
from gmstream.formats.files import input_file, splitting
from gmstream.formats.files import json as json_files
from tests.formats.files.samples import read
from tests.pipeline.nested.test_unnest import random_object

TRAIL = {"Records": [{"id": f'{n}\\"}}', "weight": n} for n in range(300)], "key": "after them"}


def shrink_limits(monkeypatch, block=61):
    monkeypatch.setattr(input_file, "BLOCK_BYTES", block)
    monkeypatch.setattr("gmstream.formats.files._HEAD_BYTES", 120)
    monkeypatch.setattr(splitting, "PART_BYTES", 100)
    monkeypatch.setattr(json_files, "MAX_MESSAGE_BYTES", 2000)


@pytest.mark.parametrize("block", [7, 61])
@pytest.mark.parametrize(
    "text",
    [
        json.dumps(TRAIL),
        json.dumps(TRAIL, indent=1),
        json.dumps([TRAIL, {"Records": [{"id": 1}]}, TRAIL], indent=1),
        "\n".join(map(json.dumps, [{"Records": [{"id": 1}]}, TRAIL, TRAIL, {"Records": 5}])),
    ],
    ids=["one line", "indented", "in an array", "on lines"],
)
def test_each_layout(monkeypatch, text, block):
    whole = read(text, unnest="Records")
    assert whole.keys.count("after them") in (300, 600)
    shrink_limits(monkeypatch, block)
    assert read(text, unnest="Records") == whole


@pytest.mark.parametrize("seed", range(5))
def test_random_documents(monkeypatch, seed):
    rng = random.Random(seed)
    text = json.dumps({"a": [random_object(rng, "bc") for _ in range(60)], "id": 10})
    whole = read(text, unnest="a.b.c")
    shrink_limits(monkeypatch)
    assert read(text, unnest="a.b.c").events == whole.events != []


@pytest.mark.parametrize(
    ("text", "unnest", "message"),
    [
        (json.dumps(TRAIL), None, "count it with --unnest"),
        (json.dumps(TRAIL), "records", "does not divide this document.*has 'Records', 'key'"),
        (json.dumps(TRAIL)[:-30], "Records", "cut short"),
        (json.dumps(TRAIL).replace(": 7}", ": }"), "Records", "line 1: .* not valid JSON"),
    ],
    ids=["no unnest", "wrong path", "cut short", "invalid"],
)
def test_what_cannot_be_read(monkeypatch, text, unnest, message):
    shrink_limits(monkeypatch)
    with pytest.raises(InputError, match=message):
        read(text, unnest=unnest)


def test_the_limit(monkeypatch):
    shrink_limits(monkeypatch)
    monkeypatch.setattr(splitting, "MAX_DOCUMENT_BYTES", 5000)
    with pytest.raises(InputError, match="a JSON document is longer than"):
        read(json.dumps(TRAIL), unnest="Records")
