"""The scanner changes nothing: with it and without it, every message gives the same."""

import json
import math
import random
import re
import struct
from decimal import Decimal

import pytest

from gmstream.events import Messages
from gmstream.formats.decoder import MessageDecoder
from gmstream.formats.scanner import Scanner
from gmstream.pipeline.fields import Fields
from gmstream.pipeline.pipeline import Pipeline
from tests.formats.decoding import Message, listed, message
from tests.formats.messages.test_decoder import damage

NAMES = ["id", "key", "weight", "time", "a", "b", "c", "a.b", "b.c", "a.b.c", "", "é", "i\\u0064"]
USUAL = [
    *("null", '""', '"NA"', '"007"', '"1,5"', '"1.5e3"', '"k"', '"é€😀"', '"\x7f"', '"20130704"'),
    *('"2013-07-04T01:02:03Z"', '"2013-07-04 01:02:03"', '"03/04/2013"', f'"{"x" * 4097}"'),
    *(r'"\"\\\/\b\f\n\r\t"', r'"\u0000\u00e9\u20AC\ud83d\ude00"', r'"\ud7ff\ue000\udbff\udfff"'),
    *("0", "-0", "-0.0", "0e5", "1", "1.0", "-1", "1.5", "1E3", "1e+27", "1e-27", "20130704"),
    *("1372896000", "1372896000.123", "1372896000123", "1372896000123456789", "9" * 100),
    *(str(sign * (2**bits + by)) for sign in (1, -1) for bits in (53, 63, 64) for by in (-1, 0, 1)),
    *("9007199254740991.0", "9007199254740992.0", "0.0000001234567890123456789"),
    *("true", "false"),
]
UNUSUAL = [
    *("tru", "falsey", "NaN", "-Infinity", "1e99", "1e-28", "1e308", "1e999", "9" * 5000, "nul"),
    *("01", "-", "1.", ".5", "+1", "1e", "1e+", "0x1", "1.00000000000000000001", "nulls", "'a'"),
    *(r'"\ud800"', r'"\udc00\udc00"', r'"\ud800\u0041"', r'"\x"', r'"\u12g4"', '"\t"', "[1,]"),
    # Bytes that are not UTF-8: overlong, a surrogate, too high, cut short, and a stray one.
    *('"\udcc0\udc80"', '"\udced\udca0\udc80"', '"\udcf4\udc90\udc80\udc80"', '"\udce2\udc82"'),
    *('"\udc80"', '{"a":1,}', "{1:1}", "[" * 40 + "]" * 40),
]
SETTINGS = [
    {},
    {"key": "a.b", "weight": "a.b.c"},
    {"key": ["a", "b.c"], "id": "a.b.c", "weight": "id:length", "time": "kafka:timestamp"},
    {"key": "kafka:key", "id": "é", "weight": "a.", "time": ".b"},
    {"decimal": ",", "time_format": "day-first", "timezone": "Europe/Paris", "missing": "0"},
    {"key": [], "weight": 1, "time_format": "%Y%m%d"},
    {"where": "a.b > 1 or b is null", "id": ["id", "c"], "weight": "expr:coalesce(weight, 2) * c"},
    {"where": "a = c or key = true", "key": "expr:concat(key, b.c)", "time": "expr:time"},
    {"key": "id", "time_unit": "s", "format": "json"},
    {"key": [], "id": "kafka:key", "weight": 1, "time": "kafka:timestamp"},
]


class Writer:
    """Random JSON that is mostly valid."""

    def __init__(self, seed):
        self.rng = random.Random(seed)

    def listing(self, items, brackets):
        def space():
            return self.rng.choice(["", "", "", " ", "\r\n\t "])

        return brackets[0] + ",".join(space() + item + space() for item in items) + brackets[1]

    def value(self, name, depth):
        rng = self.rng
        if depth < 3 and rng.random() < (0.6 if name[:1] in "ab" and name != "a.b.c" else 0.02):
            return self.object(depth + 1)
        if depth < 3 and rng.random() < 0.03:
            return self.listing([self.value("a", depth + 1) for _ in range(rng.randrange(3))], "[]")
        if rng.random() < 0.02:
            return rng.choice(UNUSUAL)
        return rng.choice(USUAL) if rng.random() < 0.5 else str(rng.randrange(5))

    def object(self, depth=0):
        chances = {"id": 0.2 if depth else 0.9, NAMES[-1]: 0.01}
        names = [name for name in NAMES if self.rng.random() < chances.get(name, 0.25)]
        names += names[: self.rng.random() < 0.03]
        self.rng.shuffle(names)
        return self.listing([f'"{name}":{self.value(name, depth)}' for name in names], "{}")

    def message(self):
        rng = self.rng
        objects = [self.object() for _ in range(rng.choice([0, 1, 1, 1, 1, 1, 2, 3]))]
        text = rng.choice([self.listing(objects, "[]"), "\n".join(objects), "".join(objects) + " "])
        value = text.encode(errors="surrogateescape")
        value = rng.choices([value, damage(value, rng), None], [16, 3, 1])[0]
        return Message(value, rng.choice([None, b"k", b"\xff"]), rng.choice([None, 10**12]))


BAD_ESCAPE = re.compile(rb'\\(?![\\"/bfnrt]|u[0-9a-fA-F]{4})')


def outcome(messages, fields, *, scanning):
    decoder = MessageDecoder(Pipeline(fields))
    if not scanning:
        decoder._scanner = None
    # The scanner does not look into unused strings, in which the parser refuses a bad escape.
    messages = [each for each in messages if not BAD_ESCAPE.search(each.value or b"")]
    batch = decoder.decode(messages)
    filtered = batch.filtered, batch.filtered_rows.tolist(), batch.filtered_times_ms.tolist()
    return listed(batch), batch.rejections, batch.skipped, filtered


def scan(values, *paths):
    return Scanner(paths).scan(Messages.of([message(value) for value in values]))


@pytest.mark.parametrize("settings", SETTINGS)
def test_random_messages_give_the_same_without_the_scanner(settings):
    writer, fields, taken = Writer(str(settings)), Fields(**settings), 0
    for size in [1500] + [1, 2, 5] * 20:
        messages = [writer.message() for _ in range(size)]
        assert outcome(messages, fields, scanning=True) == outcome(messages, fields, scanning=False)
        taken += scan(messages, *fields.paths()).counts.astype(bool).sum()
    assert 200 < taken < 1400


@pytest.mark.parametrize("field", ["id", "key", "weight", "time", "other"])
def test_each_value_in_each_field(field):
    texts = [f'{{"{field}":{value}' + (',"id":1}', "}")[field == "id"] for value in USUAL + UNUSUAL]
    messages = [Message(text.encode(errors="surrogateescape")) for text in texts]
    assert scan(messages, *Fields().paths()).counts[: len(USUAL)].all()
    for batch in [messages, *([each] for each in messages)]:
        assert outcome(batch, Fields(), scanning=True) == outcome(batch, Fields(), scanning=False)


def test_no_beginning_of_a_message_is_taken():
    whole = '[{"id":"é\\ud83d\\ude00","x":[true,{"y":null}],"weight":-12.5e+3}]'.encode()
    counts = scan([whole[:size] for size in range(len(whole) + 1)], "id", "weight").counts
    assert counts.tolist() == [0] * len(whole) + [1]


def test_ordinary_messages_are_taken():
    event = {"user": {"name": "Zoë", "bot": False}, "tags": [1, {"a": []}], "meta.dt": None}
    line = json.dumps(event)
    values = [event, [event] * 2, f"{line}\n{line}\n{line}\n".encode(), b"{}" * 1000]
    values.append(json.dumps(event, indent=2, ensure_ascii=False).encode())
    assert scan(values, "user.name", "meta.dt", "absent").counts.tolist() == [1, 2, 3, 1000, 1]


def test_any_string_is_skipped_in_a_field_that_is_not_wanted():
    texts = [b"\xe9", rb"\xC3", rb"\ud800", b"\0\t", rb"\\", rb"\"", "é".encode()]
    padded = [b"x" * size + text for text in texts for size in range(17)]
    whole = [b'{"x":{"%b":"%b"},"id":1}' % (text, text) for text in padded]
    assert scan(whole, "id").counts.all()
    assert not scan([b'{"id":1,"x":"%b' % text for text in padded], "id").counts.any()
    assert not scan([b'{"id":1,"x":"%b\\' % text for text in padded], "id").counts.any()


def test_floats_are_rounded_to_the_nearest():
    rng, texts = random.Random(0), []
    for _ in range(20_000):
        digits = rng.randrange(10 ** rng.randint(1, 19))
        low = rng.lognormvariate(20, 8)
        tie = (Decimal(low) + Decimal(math.nextafter(low, math.inf))) / 2
        texts += f"{digits}e{rng.randint(-27, 27)}", f"{-low!r}", f"{tie:.18e}"
    scanned = scan([b'{"x": %b }' % text.encode() for text in texts], "x")
    assert scanned.counts.all()
    expected = struct.pack(f"{len(texts)}d", *map(float, texts))
    assert scanned.column("x").parts[0].array.to_numpy().tobytes() == expected


@pytest.mark.parametrize(("steps", "count"), [(64, 1), (65, 0)])
def test_a_path_of_very_many_steps_is_left_to_the_parser(steps, count):
    value = b'{"a":' * steps + b"7" + b"}" * steps
    assert scan([value], ".".join("a" * steps)).counts.tolist() == [count]


@pytest.mark.parametrize("size", range(1, 27))
def test_a_name_that_differs_in_one_byte_from_the_last_events_is_another(size):
    name = "n" * size
    others = [f"{name[:at]}x{name[at + 1 :]}" for at in range(size)] + [f"{name}n", name[1:]]
    names = [each for other in others for each in (name, other)]
    messages = Messages.of([message(f'{{"{each}":1234}}'.encode()) for each in names])
    assert Scanner([name]).scan(messages).column(name).lacks.tolist() == [False, True] * len(others)


def test_a_name_in_the_place_of_the_last_events_may_be_at_another_depth():
    events = [{"a": {}, "id": 1}, {"a": {"id": 2}}, {"a": {}, "id": 3}]
    scanned = Scanner(["id", "a.id"]).scan(
        Messages.of([message(json.dumps(event).encode()) for event in events])
    )
    assert scanned.column("id").lacks.tolist() == [False, True, False]
    assert scanned.column("a.id").lacks.tolist() == [True, False, True]
