"""A pandas Series is read by its values and positions, which its index may contradict."""

import types

import pandas as pd
import pytest
from scipy import sparse

from gmstream import InputError, Sketch

pytestmark = pytest.mark.filterwarnings("error")

FRAME = pd.DataFrame(
    {
        "user": [30, 10, 20, 10],
        "name": ["c", "a", "b", "a"],
        "bytes": [5, 7, 5, 9],
        "at": pd.date_range("2024-05-06", periods=4),
    }
)
WEIGHTS = {
    "from a dict": pd.Series({"a": 9, "b": 5, "c": 5}),
    "floats": pd.Series({"a": 9.0, "b": 5.0, "c": 5.0}),
    "nullable": pd.Series({"a": 9, "b": 5, "c": 5}, dtype="Int64"),
    "long ids": pd.Series([9, 5, 5], index=[10**12, 10**13, 10**14]),
    "grouped by number": FRAME.groupby("user")["bytes"].max(),
    "grouped by category": FRAME.astype({"name": "category"})
    .groupby("name", observed=True)["bytes"]
    .max(),
    "set_index": FRAME.set_index("name")["bytes"],
    "two levels": FRAME.groupby(["at", "user"])["bytes"].max(),
}
IDS = {
    "a column": FRAME["user"],
    "filtered": FRAME["user"][FRAME["bytes"] > 5],
    "sorted": FRAME["user"].sort_values(),
    "floats": FRAME["user"].where(FRAME["bytes"] > 5).dropna(),
    "by time": FRAME.set_index("at")["user"],
    "by zoned time": FRAME.set_index("at").tz_localize("UTC")["user"],
    "by period": FRAME.set_index("at").to_period("D")["user"],
    "by date": FRAME.set_index(FRAME["at"].dt.date)["user"],
    "text": FRAME.set_index("user")["name"],
    "named as ids": FRAME.set_index("name")["user"].rename("user_id"),
    "joined": pd.concat([FRAME["user"]] * 2, keys=["x", "y"]),
    "empty": pd.Series([], index=pd.Index([], dtype=str), dtype=int),
}


def sketch_of(*arguments):
    sketch = Sketch()
    sketch.update(*arguments)
    return sketch


@pytest.mark.parametrize("series", WEIGHTS.values(), ids=WEIGHTS)
def test_weights_indexed_by_id_are_refused_with_calls_that_work(series):
    with pytest.raises(InputError, match="ids or weights") as caught:
        sketch_of(series)
    ids = "series.index" + ".get_level_values(-1)" * (series.index.nlevels > 1)
    assert f"update({ids}, series)" in str(caught.value)
    assert sketch_of(series.index.get_level_values(-1), series).cardinality().value == 19
    assert sketch_of(series.to_numpy()).cardinality().value == series.nunique()


def test_counts_of_values_are_refused():
    with pytest.raises(InputError, match="ids or weights"):
        sketch_of(FRAME["user"].value_counts())


@pytest.mark.parametrize("series", IDS.values(), ids=IDS)
def test_a_series_of_ids_is_read(series):
    assert sketch_of(series) == sketch_of(series.tolist())


@pytest.mark.parametrize(
    ("ids", "weights"),
    [
        (FRAME["user"].sort_values(), FRAME["bytes"]),
        (FRAME["user"].unique(), WEIGHTS["grouped by number"]),
        (["c", "a", "b"], WEIGHTS["from a dict"]),
    ],
)
def test_weights_in_another_order_than_their_ids_are_refused(ids, weights):
    with pytest.raises(InputError, match="by position"):
        sketch_of(ids, weights)


def test_weights_in_the_order_of_their_ids_are_read():
    some = FRAME.sort_values("bytes")[1:]
    for frame in (FRAME, some, some.set_index("at"), some.set_index("name")):
        assert sketch_of(frame["user"], frame["bytes"]).cardinality().value in (14, 19)
    assert sketch_of(IDS["joined"], pd.Series([1] * 8)).cardinality().value == 3
    assert sketch_of([2, 1, 0], pd.Series([1, 2, 3])).cardinality().value == 6
    assert sketch_of(some["user"], some["bytes"].reset_index(drop=True)).cardinality().value == 14


def test_the_keys_of_a_mapping_are_not_taken_for_weights():
    with pytest.raises(InputError, match="paired by position"):
        sketch_of([1, 2], types.MappingProxyType({1: 50, 2: 70}))


def test_a_sparse_vector_of_weights_is_pointed_to_sketch_rows():
    with pytest.raises(InputError, match="sketch_rows"):
        sketch_of(sparse.csr_array([[0, 5, 7]])[0])
