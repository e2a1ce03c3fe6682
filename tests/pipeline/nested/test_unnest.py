import io
import json
import random

import msgspec
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from gmstream.errors import ConfigError, InputError
from gmstream.pipeline import unnest as unnest_module
from gmstream.pipeline.fields import Fields
from gmstream.settings.stream import fixed_fields
from tests.formats.decoding import Message, decode, event, listed, reasons
from tests.formats.files.samples import codes, read
from tests.formats.messages import writing
from tests.formats.messages.test_decoder import damage

ORDERS = [
    {
        "shop": "a",
        "n": 1,
        "boxes": [
            {"n": 2, "items": [{"sku": "x", "price": 1.5}, {"sku": "y", "price": 2.0}]},
            {"n": 3, "items": []},
            {"n": 4, "items": [{"sku": "z", "price": 4.0}]},
        ],
    },
    {"shop": "b", "n": 5, "boxes": []},
    {"shop": "c", "n": 6, "boxes": [{"n": 7, "items": [{"sku": "x", "price": 8.0}]}]},
]
SETTINGS = {"unnest": "boxes.items", "key": ["shop", "n"], "id": "sku", "weight": "price"}
EXPECTED = [("x", "a:2", 1.5), ("y", "a:2", 2.0), ("z", "a:4", 4.0), ("x", "c:7", 8.0)]
ITEM = writing.avro_record("Item", sku="string", price="double")
BOX = writing.avro_record("Box", n="int", items={"type": "array", "items": ITEM})
ORDER = writing.avro_record("Order", shop="string", n="int", boxes={"type": "array", "items": BOX})
PROTO = writing.proto_file("""
    name: "order.proto" syntax: "proto3"
    message_type {
        name: "Order"
        field { name: "shop" number: 1 type: TYPE_STRING }
        field { name: "n" number: 2 type: TYPE_INT32 }
        field { name: "boxes" number: 3 label: LABEL_REPEATED type_name: "Box" }
    }
    message_type {
        name: "Box"
        field { name: "n" number: 1 type: TYPE_INT32 }
        field { name: "items" number: 2 label: LABEL_REPEATED type_name: "Item" }
    }
    message_type {
        name: "Item"
        field { name: "sku" number: 1 type: TYPE_STRING }
        field { name: "price" number: 2 type: TYPE_DOUBLE }
    }
""")


def messages(form, registry):
    if form == "avro":
        return [writing.avro(registry.add(ORDER), ORDER, order) for order in ORDERS]
    if form == "protobuf":
        schema = registry.add(writing.serialised(PROTO), "PROTOBUF")
        kind = writing.proto_class("Order", PROTO)
        return [writing.protobuf(schema, kind(**order)) for order in ORDERS]
    if form == "arrow":
        table = pa.Table.from_pylist(ORDERS)
        return [writing.arrow(table.slice(row, 1)) for row in range(len(ORDERS))]
    if form == "in a string":
        return [order | {"boxes": json.dumps(order["boxes"])} for order in ORDERS]
    if form == "csv":
        return [as_csv([order]).encode() for order in ORDERS]
    return list(map(getattr(msgspec, form).encode, ORDERS))


def as_csv(orders):
    cells = ((o["shop"], o["n"], json.dumps(o["boxes"]).replace('"', '""')) for o in orders)
    return "shop,n,boxes\n" + "".join(f'{shop},{n},"{boxes}"\n' for shop, n, boxes in cells)


def as_parquet(rows):
    sink = io.BytesIO()
    pq.write_table(pa.Table.from_pylist(rows), sink)
    return sink.getvalue()


FORMS = ["json", "msgpack", "avro", "protobuf", "arrow", "in a string", "csv"]


@pytest.mark.parametrize("form", FORMS)
def test_messages_of_each_format(registry, form):
    batch = registry.decode(*messages(form, registry), **SETTINGS)
    rows = [0, 0, 0, 2]
    assert listed(batch) == [event(*each, row=r) for each, r in zip(EXPECTED, rows, strict=True)]
    assert (batch.rejections, batch.skipped) == ([], 1)


@pytest.mark.parametrize("form", FORMS)
def test_a_misnamed_field_shows_those_of_the_element_and_around_it(registry, form):
    batch = registry.decode(messages(form, registry)[2], **SETTINGS | {"id": "skew"})
    assert batch.rejections[0].detail.endswith("has 'sku', 'price', 'n', 'shop'.")


@pytest.mark.parametrize("write", [writing.json_lines, json.dumps, as_csv, as_parquet])
def test_files_of_each_format(write):
    found = read(write(ORDERS), **SETTINGS)
    assert found.events == [(0, key, *codes(id), weight) for id, key, weight in EXPECTED]
    assert found.rejected == []


def test_a_path_from_the_top_reaches_a_field_that_an_element_hides():
    batch = decode(ORDERS[2], unnest="boxes.items", key="boxes.n", id="boxes.items.sku")
    assert listed(batch) == [event("x", "7")]


@pytest.mark.parametrize("write", [dict, lambda row: writing.arrow(pa.Table.from_pylist([row]))])
def test_an_element_that_is_a_single_value_goes_by_the_name_of_its_array(write):
    batch = decode(write({"a": {"tags": ["x", None, "y"]}}), unnest="a.tags", id="tags")
    assert listed(batch) == [event("x"), event("y")]
    assert reasons(batch) == [(0, "missing_id")]


def test_the_types_that_polars_writes():
    view = pa.string_view()
    item = pa.struct([("sku", view), ("tags", pa.large_list(view))])
    kind = pa.struct([("shop", view), ("items", pa.large_list(item))])
    orders = [None, {"shop": "a", "items": [None, {"sku": "x", "tags": ["t"]}]}]
    value = writing.arrow({"order": pa.array(orders, kind)})
    batch = decode(value, unnest="order.items", key="shop", id="sku", where="tags is not null")
    assert (listed(batch), batch.skipped, batch.filtered) == ([event("x", "a")], 1, 1)
    assert reasons(decode(writing.arrow({"order": [5]}), unnest="order")) == [(0, "bad_unnest")]


def test_where_sees_each_element_and_its_message():
    value = Message(json.dumps(ORDERS[0]).encode(), b"k")
    batch = decode(value, unnest="boxes.items", id="sku", key="kafka:key", where="price > n - 1.5")
    assert (len(batch.events), batch.filtered) == (3, 0)
    batch = decode(value, unnest="boxes.items", id="sku", key="kafka:key", where="price < n")
    assert (listed(batch), batch.filtered) == ([event("x", "k")], 2)


def test_what_gives_no_element():
    values = [{"r": []}, {"r": None}, {"s": [{"id": 1}]}, {"r": 5}, {"r": "[{"}, {"r": {"id": 1}}]
    batch = decode(*values, unnest="r")
    assert (listed(batch), batch.skipped) == ([event(1, row=5)], 2)
    assert reasons(batch) == [(2, "missing_unnest"), (3, "bad_unnest"), (4, "bad_unnest")]
    assert batch.rejections[0].detail == "The unnest path 'r' is missing. The event has 's'."


def test_a_misspelt_step_is_rejected_and_an_omitted_array_is_not():
    value = {"a": [{"b": [{"id": 1}]}, {"other": 1}]}
    assert (listed(batch := decode(value, unnest="a.b")), batch.rejections) == ([event(1)], [])
    assert "is missing. 'a' has 'b'." in decode(value, unnest="a.c").rejections[0].detail


def test_a_name_with_a_dot():
    values = {"a.b": [{"id": 1}]}, {"a": {"b": [{"id": 2}]}}
    assert listed(decode(*values, unnest="a.b")) == [event(1), event(2, row=1)]
    assert read(as_parquet(values[:1]), unnest="a.b").ids == codes(1)


def test_a_table_without_the_array():
    with pytest.raises(InputError, match=r"no column 'box' for the unnest.*mean 'boxes'"):
        read(as_parquet(ORDERS), unnest="box")


@pytest.mark.parametrize("path", ["", "a..b", "kafka:key", "expr:a", ".".join("a" * 17)])
def test_what_is_no_path(path):
    with pytest.raises(ConfigError, match="Give the path to an array"):
        Fields(unnest=path)


def test_a_stream_without_it_stores_what_it_did():
    assert fixed_fields(Fields(id="a")) == {"id": "a"}
    assert fixed_fields(Fields(unnest="r")) == {"unnest": "r"}


def test_too_many_elements_cost_only_their_message(monkeypatch):
    monkeypatch.setattr(unnest_module, "MAX_MESSAGE_EVENTS", 3)
    batch = decode({"r": [1, 2, 3]}, [{"r": [1, 2]}] * 2, {"r": [4]}, unnest="r", id="r")
    assert (batch.events.rows.tolist(), reasons(batch)) == ([0, 0, 0, 2], [(1, "too_large")])


@pytest.mark.parametrize(("size", "accepted"), [(1024, 2000), (1025, 0)])
def test_a_long_field_around_many_elements(size, accepted):
    batch = decode({"long": "x" * size, "r": [{"n": 1}] * 2000}, unnest="r", id=["long", "n"])
    assert (len(batch.events), reasons(batch)) == (accepted, [(0, "too_large")] * (not accepted))


def test_a_small_arrow_message_of_countless_elements():
    column = pa.ListArray.from_arrays(
        [0, 2**30], pa.NullArray.from_buffers(pa.null(), 2**30, [None])
    )
    assert reasons(decode(writing.arrow({"r": column}), unnest="r")) == [(0, "too_large")]


@pytest.mark.parametrize("form", FORMS)
def test_damaged_messages_never_raise(registry, form):
    rng, whole = random.Random(form), messages(form, registry)
    whole = [each if isinstance(each, bytes) else json.dumps(each).encode() for each in whole]
    head = 5 if form in ("avro", "protobuf") else 0  # Each new schema id would be fetched.
    values = [each[:head] + damage(each[head:], rng) for each in whole * 100]
    values = [each for each in values if head or each[:1] not in (b"\0", b"\1")]
    batch = registry.decode(*values, whole[2], **SETTINGS)
    assert listed(batch)[-1] == event(*EXPECTED[-1], row=len(values))


def random_object(rng, steps):
    found = {name: rng.randint(1, 9) for name in ("id", "key", "weight") if rng.random() < 0.6}
    if rng.random() < 0.05:
        found[rng.choice(["id", "key"])] = None
    if steps and rng.random() < 0.9:
        inner = [random_object(rng, steps[1:]) for _ in range(rng.randrange(4))]
        found[steps[0]] = rng.choice([inner, inner, json.dumps(inner), *inner[:1], None])
    return dict(rng.sample(list(found.items()), len(found)))


def by_hand(value, steps, around):
    value = json.loads(value) if isinstance(value, str) else value
    for each in value if isinstance(value, list) else [value] * (value is not None):
        if steps:
            yield from by_hand(each.get(steps[0]), steps[1:], around | each)
        else:
            yield around | each


@pytest.mark.parametrize("seed", range(12))
def test_random_documents(seed):
    rng = random.Random(seed)
    steps = list("abc"[: 1 + seed % 3])
    documents = [random_object(rng, steps) for _ in range(rng.choice([1, 5, 200]))]
    expected = [
        event(each["id"], str(each.get("key") or ""), each.get("weight", 1), row=row)
        for row, document in enumerate(documents)
        for each in by_hand(document, steps, {})
        if each.get("id")
    ]
    for write in (msgspec.json.encode, msgspec.msgpack.encode):
        assert listed(decode(*map(write, documents), unnest=".".join(steps))) == expected
    found = read(writing.json_lines(documents), unnest=".".join(steps))
    assert found.events == [(0, *each[1:4]) for each in expected]
