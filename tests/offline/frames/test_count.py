"""`gmstream.count`: its settings, its result, and what it says of rows that it leaves out."""

import json
import subprocess
import sys
from datetime import UTC, datetime, timedelta

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import gmstream
from gmstream import ConfigError, InputError, Sketch, count
from gmstream.formats.decoder import MessageDecoder
from gmstream.formats.files import frames
from gmstream.offline.loading import Loader
from gmstream.offline.saved import save
from gmstream.pipeline.pipeline import Pipeline
from gmstream.settings.stream import Settings
from gmstream.windows import to_datetime
from tests import flights
from tests.formats.decoding import message
from tests.web.local_api import sketch_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

KINDS = {
    "pandas": pa.Table.to_pandas,
    "pandas with objects": lambda table: table.to_pandas().astype(object),
    "pandas with categories": lambda table: table.to_pandas().astype("category"),
    "pandas with nullable types": lambda table: table.to_pandas().convert_dtypes(),
    "pandas with Arrow types": lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.DataFrame,
    "polars, lazy": pl.LazyFrame,
    "polars with categories": lambda table: pl.DataFrame(table).cast({pl.String: pl.Categorical}),
    "string views": lambda table: pa.table(pl.DataFrame(table)),
    "Arrow": lambda table: table,
    "a record batch": lambda table: table.combine_chunks().to_batches()[0],
    "small batches": lambda table: table.to_reader(max_chunksize=7),
    "DuckDB": lambda table: duckdb.connect().from_arrow(table),
}
pytestmark = pytest.mark.filterwarnings("ignore:an id comes with differing weights")

ORDERS = pd.DataFrame(
    {
        "shop": ["paris", "paris", "lyon", "paris"],
        "order": [1, 2, 2, 1],
        "total": [10.0, 20.0, 20.0, 15.0],
        "time": pd.to_datetime(["2024-01-01 10:00", "2024-01-01 23:30"] + ["2024-01-02 08:00"] * 2),
    }
)
FIELDS = {"key": "shop", "id": "order", "weight": "total"}
BY_SHOP = {"lyon": sketch_of({2: 20}), "paris": sketch_of({1: 15, 2: 20})}


def day(number, hour=0):
    return datetime(2024, 1, number, hour, tzinfo=UTC)


@pytest.fixture(scope="module")
def events():
    random = np.random.default_rng(0)

    def often(value):
        return value if random.random() > 0.02 else None

    return [
        {
            "shop": often(str(random.choice(["paris", "a:b", "Zürich"]))),
            "till": often(int(random.integers(3))),
            "order": often(int(random.integers(-50, 900))),
            "customer": often(f"a customer with a long name, {random.integers(500)}"),
            "total": often(float(random.lognormal())),
            "time": often(day(1) + timedelta(minutes=int(random.integers(3 * 1440)))),
        }
        for _ in range(2_000)
    ]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "settings",
    [
        FIELDS,
        {"key": ["shop", "till"], "id": "customer", "weight": 2, "where": "total is not null"},
        {"key": "till", "id": ["order", "customer"], "weight": "expr:total * 2", "seed": 7},
    ],
)
def test_the_sketches_are_those_that_a_worker_makes_of_messages(
    monkeypatch, events, kind, settings
):
    monkeypatch.setattr(frames, "_PIECE_ROWS", 450)
    settings = settings | {"window": "1d", "k": 32}
    worker = Settings.parse("orders", settings)
    messages = [message(json.dumps(each, default=datetime.isoformat).encode()) for each in events]
    batch, panes = MessageDecoder(Pipeline(worker.fields)).decode(messages), worker.new_panes()
    panes.fold(batch.events)

    with pytest.warns(UserWarning, match=f"Rejected {len(batch.rejections)} of 2,000 rows"):
        found = count(KINDS[kind](pa.Table.from_pylist(events)), **settings)
    assert len(found) >= 9
    assert {key: sketch.to_bytes() for key, sketch in found.items()} == {
        (key, to_datetime(pane.start_ms)): sketch.to_bytes()
        for pane, sketches in panes.sketches.items()
        for key, sketch in sketches.items()
    }


def test_real_flights_as_a_frame_and_as_a_file(flights_csv):
    rejected = f"Rejected {flights.REJECTED:,} of {flights.ROWS:,} rows"
    with pytest.warns(UserWarning, match=rejected):
        found = count(pd.read_csv(flights_csv), k=4096, **flights.FIELDS)
    assert {key: sketch.cardinality().value for key, sketch in found.items()} == flights.SEATS
    with pytest.warns(UserWarning, match=rejected):
        assert count(flights_csv, k=4096, **flights.FIELDS) == found


def test_keys_are_sorted_text():
    found = count(ORDERS, **FIELDS)
    assert (found, list(found)) == (BY_SHOP, ["lyon", "paris"])
    assert list(count(ORDERS, key=("shop", "order"), id="order")) == [
        "lyon:2",
        "paris:1",
        "paris:2",
    ]
    assert count(ORDERS, id="order") == {"": sketch_of([1, 2])}
    assert gmstream.estimate("paris & lyon", **found).value == 20


def test_windows_are_found_by_key_and_start():
    found = count(ORDERS, **FIELDS, window=timedelta(days=1))
    assert list(found) == [("lyon", day(2)), ("paris", day(1)), ("paris", day(2))]
    assert found["paris", pd.Timestamp("2024-01-01 01:00+01:00")] == sketch_of({1: 10, 2: 20})


def test_hopping_windows_share_no_sketch():
    found = count(ORDERS, **FIELDS, window="2d", hop="1d")
    assert found["paris", day(1)] == BY_SHOP["paris"]
    found["lyon", day(1)].add("another")
    assert found["lyon", day(2)] == BY_SHOP["lyon"]


def test_both_passes_through_a_repeated_hour_are_windows():
    times = pd.date_range("2024-10-27 00:30", periods=2, freq="h", tz="UTC")
    frame = pd.DataFrame({"id": [1, 2], "time": times.tz_convert("Europe/Paris")})
    assert len(count(frame, window="1h", window_timezone="Europe/Paris")) == 2


def test_a_time_with_no_zone_is_in_timezone():
    zones = {"timezone": "Asia/Tokyo", "window_timezone": "Asia/Tokyo"}
    assert count(ORDERS, **FIELDS, window="1d", **zones)["lyon", day(1, 15)] == BY_SHOP["lyon"]


def test_paths_of_files_folders_and_saved_sketches(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    ORDERS[:2].to_csv(tmp_path / "a.csv", encoding="cp1252")
    ORDERS[2:].to_parquet(tmp_path / "b.parquet")
    for data in (tmp_path, "~", tmp_path.iterdir(), ["~/a.csv", tmp_path / "b.parquet"]):
        assert count(data, **FIELDS, encoding="cp1252") == BY_SHOP
    save(Loader({**FIELDS, "k": 64}).load([str(tmp_path)]), tmp_path / "saved")
    assert count(tmp_path / "saved") == count(ORDERS, **FIELDS, k=64)


@pytest.mark.parametrize("kind", ["pandas", "polars", "Arrow"])
def test_no_rows_give_no_sketches_but_names_are_still_checked(kind):
    empty = KINDS[kind](pa.table(ORDERS)[:0])
    assert count(empty, **FIELDS) == count(empty, **FIELDS, window="1d") == {}
    with pytest.raises(InputError, match="no column 'ordr'"):
        count(empty, id="ordr")


def test_one_warning_tells_of_all_rejected_rows_at_the_callers_line():
    frame = ORDERS.assign(shop=["paris", "NA", "lyon", "lyon"], total=[1, None, -1, None])
    with pytest.warns(UserWarning, match="Rejected 3 of 4 rows") as caught:
        assert list(count(frame, **FIELDS)) == ["paris"]
    (warning,) = caught
    _, nulls, weights = str(warning.message).splitlines()
    assert "2 missing_weight, first in the data frame, position 1: The weight field" in nulls
    assert "1 bad_weight, first in the data frame, position 2" in weights
    assert warning.filename == __file__


def test_ids_that_come_with_differing_weights_are_pointed_out():
    with pytest.warns(UserWarning, match="differing weights, such as 10 and 15"):
        count(ORDERS, **FIELDS)


def test_filtering_warns_only_if_no_row_is_left():
    assert count(ORDERS, **FIELDS, where="shop = 'lyon'") == {"lyon": BY_SHOP["lyon"]}
    with pytest.warns(UserWarning, match="no row of the data frame meets .* 'paris', 'lyon'"):
        assert count(ORDERS, **FIELDS, where="shop = 'Lyon'") == {}


def test_keys_that_look_alike_are_warned_of():
    with pytest.warns(UserWarning, match="'Paris' and 'paris' differ only in case"):
        count(ORDERS.replace("lyon", "Paris"), **FIELDS)


def test_pieces_wait_until_a_later_row_settles_the_order_of_dates(monkeypatch):
    monkeypatch.setattr(frames, "_PIECE_ROWS", 1)
    frame = pd.DataFrame({"id": [1, "b", 3], "time": ["02/01/2024", "03/01/2024", "13/01/2024"]})
    assert list(count(frame, window="1d")) == [("", day(2)), ("", day(3)), ("", day(13))]
    with pytest.raises(InputError, match="Give time_format='day-first' or time_format='month"):
        count(frame[:2], window="1d")


@pytest.mark.parametrize(
    ("settings", "error", "text"),
    [
        ({"key": "shpo"}, InputError, "no column 'shpo' for the key.* Did you mean 'shop'"),
        ({"weight": "price"}, InputError, r"Its columns are 'shop', .* with weight=\.\.\.$"),
        ({"id": None}, InputError, "no column 'id' for the id"),
        ({"where": "totl > 1"}, InputError, "no column 'totl' for the condition"),
        ({"time": "when"}, InputError, "no column 'when' for the time"),
        ({"weight": "shop"}, InputError, "no usable row: 4 rejected, the first in position 0"),
        ({"weight": "expr:total - 12", "strict": True}, InputError, r"0: .* \(strict=True\)"),
        ({"key": ORDERS.shop}, ConfigError, "The setting key is invalid"),
        ({"wieght": "total"}, ConfigError, "count has no setting 'wieght': did you mean 'weight'"),
        ({"hop": "1h"}, ConfigError, r"give window=\.\.\. too"),
        ({"window": "daily"}, ConfigError, "not a duration"),
        ({"k": 1}, ConfigError, "k "),
    ],
)
def test_a_mistake_in_the_settings(settings, error, text):
    with pytest.raises(error, match=text):
        count(ORDERS, **FIELDS | settings)


@pytest.mark.parametrize(
    ("data", "text"),
    [
        (ORDERS.order, "If it is one column, give its frame"),
        (pl.Series([1]), "If it is one column, give its frame"),
        ({"id": [1]}, "the type dict: give a pandas"),
        ([{"id": 1}], "the type list of dict"),
        (None, "the type NoneType"),
        ([], "empty list of paths"),
        ("absent.csv", "cannot read absent.csv"),
    ],
)
def test_data_that_is_no_table(data, text):
    with pytest.raises(InputError, match=text):
        count(data)


def test_an_arrow_table_needs_neither_pandas_nor_polars():
    code = (
        "from gmstream.cli.startup import quick_imports\n"
        "with quick_imports(): pass  # pyarrow itself imports pandas wherever that is installed\n"
        "import sys, gmstream, pyarrow as pa\n"
        "sketches = gmstream.count(pa.table({'id': [1, 2, 2]}))\n"
        "print(gmstream.to_frame(sketches, 'pyarrow')['value'].to_pylist())\n"
        "print({'pandas', 'polars', 'faust'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[2.0]\nset()\n"


def test_pairwise_similarity_takes_the_mapping():
    found = count(ORDERS, **FIELDS) | {"empty": Sketch()}
    matrix = gmstream.pairwise_similarity(found)
    assert matrix.tolist() == gmstream.pairwise_similarity(list(found.values())).tolist()
    assert matrix.diagonal().tolist() == [1, 1, 0]
