"""Faust topics, with their codecs and record types."""

import asyncio
import zlib
from datetime import UTC, datetime
from decimal import Decimal

import faust
import pytest
from faust.models.fields import StringField
from faust.serializers import codecs

import gmstream
from gmstream.faust_app.topics import TopicCodec
from gmstream.pipeline.fields import Fields

AT = datetime(2024, 5, 6, 12, tzinfo=UTC)
pytestmark = pytest.mark.filterwarnings("ignore:.*pickle")


class Place(faust.Record):
    city: str = StringField(input_name="town")


class Order(faust.Record):
    shop: Place
    id: int
    total: Decimal
    at: datetime
    note: object = None


class Key(faust.Record):
    region: str


class Zipped(codecs.Codec):
    _dumps, _loads = staticmethod(zlib.compress), staticmethod(zlib.decompress)


class Reversed(faust.Schema):
    def dumps_value(self, app, value, *, serializer=None, headers):
        return value.dumps(serializer="json")[::-1], [*headers, ("order", b"reversed")]

    def loads_value(self, app, message, **_):
        assert dict(message.headers)["order"] == b"reversed"
        return Order.loads(message.value[::-1], serializer="json")


def counted(events, topic_options, settings, **add_options):
    async def run():
        app = faust.App("app")
        stream = gmstream.attach(app, "s", topic=app.topic("t", **topic_options), **settings)
        async with stream.test_context():
            for event in events:
                await stream.add(event, **add_options)
            ranking = await stream.keys()
            return {a.key: (a.value, a.start) for a in ranking.keys}, await stream.rejections()

    return asyncio.run(run())


FIELDS = {"key": Order.shop.city, "id": Order.id, "weight": Order.total, "time": Order.at}
ORDERS = [Order(Place("paris"), id, Decimal("2.5"), AT) for id in (1, 2, 2)]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"value_serializer": "json|binary"},
        {"value_serializer": "pickle"},
        {"value_serializer": codecs.json() | Zipped()},
        {"schema": Reversed()},
    ],
    ids=str,
)
def test_each_codec_gives_the_same_answer_and_rejects_what_it_cannot_read(options):
    events = ORDERS if "schema" in options else [ORDERS[0], b"?", *ORDERS]
    keys, rejections = counted(events, {"value_type": Order} | options, FIELDS)
    assert keys == {"paris": (5, AT)}
    assert [(r.offset, r.reason) for r in rejections] == [(1, "malformed")] * (b"?" in events)


def test_a_value_that_only_pickle_can_hold_matters_only_if_it_is_named():
    orders = [Order(Place("paris"), 1, Decimal(1), AT, note=range(3))]
    assert counted(orders, {"value_serializer": "pickle"}, FIELDS) == ({"paris": (1, AT)}, [])
    keys, (rejected,) = counted(orders, {"value_serializer": "pickle"}, {"id": Order.note})
    assert not keys
    assert "note" in rejected.detail


@pytest.mark.parametrize(
    ("options", "field", "key"),
    [
        ({}, "kafka:key", "north"),
        ({"key_serializer": "json"}, "kafka:key", "north"),
        ({"key_serializer": "json", "value_serializer": "raw"}, "kafka:key", "north"),
        ({"key_type": Key, "key_serializer": "json|binary"}, Key.region, Key("north")),
        ({"key_type": Key}, Key.region, Key("north")),
    ],
)
def test_the_messages_key_is_read_with_its_codec(options, field, key):
    keys, _ = counted(ORDERS, {"value_type": Order} | options, FIELDS | {"key": field}, key=key)
    assert keys == {"north": (5, AT)}


def test_plain_json_keeps_the_fast_path_and_so_does_a_named_format():
    app = faust.App("app")

    def is_fast(fields, **options):
        return TopicCodec(app, "t", app.topic("t", **options), fields).transcoder is None

    assert is_fast(Fields(), value_type=Order, key_serializer="json")
    assert is_fast(Fields(), value_serializer="raw")
    assert is_fast(Fields(format="msgpack"), value_serializer=Zipped())
    assert not is_fast(Fields(), value_serializer=Zipped())


def test_what_cannot_work_is_refused():
    app = faust.App("app")
    with pytest.raises(gmstream.ConfigError, match="has a pattern"):
        gmstream.attach(app, "s", topic=app.topic(pattern="a.*"))
    with pytest.raises(gmstream.ConfigError, match="a field of Key, but the topic has Order"):
        gmstream.attach(app, "s", topic=app.topic("t", value_type=Order), key=Key.region)
