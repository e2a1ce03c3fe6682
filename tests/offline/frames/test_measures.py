import pandas as pd
import pyarrow as pa
import pytest

import gmstream
from tests.cli.runner import measures, run

ORDERS = pd.DataFrame(
    {
        "shop": ["paris", "paris", "lyon"],
        "total": [10.0, None, -5.0],
        "time": pd.to_datetime(["2024-05-06", "2024-05-07", "2024-05-07"]),
    }
)
MEASURES = ["count(*) as orders", "sum(total) as revenue"]


def test_measures_give_a_table():
    table = gmstream.count(ORDERS, key="shop", measure=MEASURES, window="1d")
    assert table.schema.field("orders").type == pa.int64()
    frame = gmstream.to_frame(table)
    assert frame[["shop", "orders", "revenue"]].to_numpy().tolist() == [
        ["paris", 1, 10],
        ["lyon", 1, -5],
        ["paris", 1, 0],
    ]
    assert frame.start[0] == pd.Timestamp("2024-05-06", tz="UTC")
    assert gmstream.count(ORDERS, measure=MEASURES[0])["orders"].to_pylist() == [3]


@pytest.mark.parametrize("window", [None, "1d"])
def test_a_frame_with_no_rows_gives_the_same_columns(window):
    full, empty = (
        gmstream.count(frame, key="shop", measure=MEASURES, window=window)
        for frame in (ORDERS, ORDERS[:0])
    )
    assert (len(empty), empty.schema) == (0, full.schema)


def test_the_keyword_alone_decides_the_type_of_the_result(tmp_path):
    run("count", "-", *measures(*MEASURES), "--save", tmp_path / "a", stdin="total\n7\n")
    assert gmstream.count(tmp_path / "a", measure=MEASURES)["revenue"].to_pylist() == [7]
    with pytest.raises(gmstream.InputError, match="give measure="):
        gmstream.count(tmp_path / "a")
    with pytest.raises(gmstream.ConfigError, match="measure is empty"):
        gmstream.count(ORDERS, measure=[])
