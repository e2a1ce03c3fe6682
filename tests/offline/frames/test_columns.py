"""What real frames hold."""

import enum
import pickle
import uuid
from datetime import UTC, date, datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from gmstream import InputError, count
from gmstream.formats.files.source import ArrowPiece
from tests.web.local_api import sketch_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

JANUARY_2 = datetime(2024, 1, 2, tzinfo=UTC)
LONG = 2**60 + 1
UUID = uuid.UUID(int=7)


class Shop(enum.StrEnum):
    PARIS = "paris"


def objects(*values):
    return pd.Series(values, dtype=object)


def frame_of(name, column, **others):
    library = pl if isinstance(column, pl.Series) else pd
    return library.DataFrame({"id": range(len(column)), name: column, **others})


@pytest.mark.parametrize(
    ("column", "texts"),
    [
        (pd.Series([1, 2, None]), ["1", "2"]),  # which pandas makes floats
        (pd.Series([LONG, None], dtype="Int64"), [str(LONG)]),
        (pd.Series([2**64 - 1, None], dtype="UInt64"), [str(2**64 - 1)]),
        (pd.Series(["a", None], dtype="string[python]"), ["a"]),
        (pd.Series([True, None], dtype="boolean"), ["true"]),
        (pd.Series(pd.arrays.SparseArray([3, np.nan])), ["3"]),
        (pd.Series(pd.Categorical(["a", None], ["unused", "a", "nor this"])), ["a"]),
        (objects(LONG, 2.0, "a", True, None).astype("category"), [str(LONG), "2", "a", "true"]),
        (pd.cut(pd.Series([5, 50]), [0, 10]), ["(0, 10]"]),
        (pd.Series(["2024-01", None], dtype="period[M]"), ["2024-01"]),
        (objects("a", np.nan), ["a"]),
        (objects(LONG, 2.0, True, 10**30, pd.NA), [str(LONG), "2", "true", str(10**30)]),
        (objects(np.int32(1), np.str_("a"), b"b", Shop.PARIS, pd.NaT), ["1", "a", "b", "paris"]),
        (objects(Decimal("1.00"), UUID, date(2024, 1, 2), None), ["1", str(UUID), "2024-01-02"]),
        (pl.Series(["a", None], dtype=pl.Enum(["unused", "a", "nor this"])), ["a"]),
        (pl.Series([2**100, None], dtype=pl.Int128), [str(2**100)]),
        (pl.Series([UUID, 1, None], dtype=pl.Object), [str(UUID), "1"]),
        (pl.Series([1.0, float("nan")]), ["1"]),
    ],
    ids=lambda value: str(getattr(value, "dtype", ""))[:12],
)
def test_ids_and_keys_are_their_text_and_the_last_is_missing(column, texts):
    last = f"first in the data frame, position {len(texts)}"
    with pytest.warns(UserWarning, match=f" 1 missing_id, {last}"):
        assert count(frame_of("id", column)) == {"": sketch_of(texts)}
    assert list(count(frame_of("key", column))) == ["", *sorted(texts)]


@pytest.mark.parametrize(
    ("column", "text"),
    [
        (pd.Series([1, LONG], dtype=float), "A float has lost digits"),
        (pd.Series([1, 2**24 + 1], dtype="float32"), "A float has lost digits"),
        (pd.Series([1, 1.5]), "1.5, which is not UTF-8 text or a whole number"),
        (objects("1", "\ud800"), "not UTF-8 text"),
        (objects(1, object()), "<object object"),
        (objects(1, [2]), "an array"),
    ],
)
def test_an_id_that_cannot_be_trusted_is_rejected(column, text):
    with pytest.warns(UserWarning, match=f"1 bad_id, .*{text}"):
        assert count(frame_of("id", column)) == {"": sketch_of([1])}


def test_weights_of_mixed_types():
    weights = objects(Decimal("0.1"), "2.5", np.float32(3), 4, True)
    with pytest.warns(UserWarning, match="1 bad_weight, .* holds True"):
        assert count(frame_of("weight", weights)) == {"": sketch_of({0: 0.1, 1: 2.5, 2: 3, 3: 4})}


def test_nan_is_null_in_an_expression():
    frame = frame_of("total", pd.Series([5, np.nan]))
    assert count(frame, weight="expr:coalesce(total, 1)") == {"": sketch_of({0: 5, 1: 1})}
    assert count(frame, where="total is null") == {"": sketch_of([1])}


def test_a_piece_of_a_column_with_many_categories():
    frame = frame_of("key", pd.Series(pd.Categorical(["y", None, "b", "y"], list("abcdwxyz"))))
    assert count(frame) == {"": sketch_of([1]), "b": sketch_of([2]), "y": sketch_of([0, 3])}


@pytest.mark.parametrize(
    "column",
    [
        pd.Series(["2024-01-02", None], dtype="datetime64[ns]"),
        pd.Series(["2024-01-02", None], dtype="datetime64[s]").astype("category"),
        pd.Series(["2024-01-01 19:00", None], dtype="datetime64[us, America/New_York]"),
        pd.Series(["2024-01-02", None], dtype="period[D]"),
        objects(pd.Timestamp("2024-01-02 09:00:00.000000001+09:00"), pd.NaT),
        objects(np.datetime64("2024-01-02", "ns"), None),
        objects(date(2024, 1, 2), np.nan),
        pl.Series([JANUARY_2, None]).dt.convert_time_zone("Asia/Tokyo"),
        pl.Series([date(2024, 1, 2), None]),
    ],
    ids=lambda column: str(column.dtype),
)
def test_times(column):
    with pytest.warns(UserWarning, match="1 missing_time"):
        assert list(count(frame_of("time", column), window="1h")) == [("", JANUARY_2)]


def test_a_column_that_arrow_cannot_hold_matters_only_if_it_is_used():
    for odd in (objects(object(), 1), pd.Series([1j, 2j]), pl.Series([1, 2], dtype=pl.Int128)):
        assert count(frame_of("odd", odd)) == {"": sketch_of([0, 1])}
    with pytest.raises(InputError, match="The weight field 'odd' holds 1j"):
        count(frame_of("odd", pd.Series([1j, 2j])), weight="odd")


def test_the_index_is_read_as_columns():
    frame = pd.DataFrame({"shop": ["a", "b"], "order": [7, 8], "time": [JANUARY_2] * 2})
    expected = count(frame, key="shop", id="order", window="1d")
    for indexed in (
        frame.set_index("time"),
        frame.set_index(["shop", "order"]),
        frame.set_index(pd.Index(["not", "these"], name="shop")),
    ):
        assert count(indexed, key="shop", id="order", window="1d") == expected
    unnamed = frame.set_index("time").rename_axis(None)
    assert count(unnamed, key="shop", id="order", time="index", window="1d") == expected


def test_labels_that_are_not_plain_names():
    expected = {"a": sketch_of([7])}
    assert count(pd.DataFrame([["a", 7]]), key="0", id="1") == expected
    levels = pd.DataFrame({("shop", ""): ["a"], ("order", "max"): [7]})
    assert count(levels, key="shop", id="order.max") == expected
    assert count(pl.DataFrame({"*": ["a"], "^o.*$": [7]}), key="*", id="^o.*$") == expected
    twice = pd.DataFrame([["a", 7, 1, 2]], columns=["key", "id", "n", "n"])
    assert count(twice) == expected
    with pytest.raises(InputError, match="'n' as column 3 and as column 4"):
        count(twice, weight="n")


@pytest.mark.parametrize(
    "make",
    [
        pd.DataFrame,
        pl.DataFrame,
        pa.Table.from_pylist,
        lambda rows: pa.Table.from_pylist(rows).to_pandas(),  # whose lists are numpy arrays
        lambda rows: pa.Table.from_pylist(rows).to_pandas(types_mapper=pd.ArrowDtype),
    ],
)
def test_nested_fields(make):
    rows = [{"user": {"city": "paris"}, "items": [{"sku": 1}, {"sku": 2}]}]
    found = count(make(rows), key="user.city", id="sku", unnest="items")
    assert found == {"paris": sketch_of([1, 2])}


def test_the_frame_is_left_as_it_was():
    frame = frame_of("key", objects(1, "a", np.nan))
    count(frame)
    assert frame.key[2] is np.nan


def test_a_piece_is_pickled_without_the_rest_of_its_column():
    column = pa.array(np.arange(100_000)).cast(pa.string())
    pickled = pickle.dumps(ArrowPiece({"id": column[5:7]}, range(5, 7)))
    assert len(pickled) < 1_000
    assert pickle.loads(pickled).columns["id"].to_pylist() == ["5", "6"]
