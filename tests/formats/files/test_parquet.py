import gzip
import io

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from gmstream.errors import InputError
from gmstream.formats.files import parquet
from tests.formats.files.samples import EVENTS, ROWS, codes, read

TABLE = pa.Table.from_pylist(ROWS)


def written(table, **options):
    pq.write_table(table, file := io.BytesIO(), **options)
    return file.getvalue()


FORMS = {
    "plain": written(TABLE),
    "gzipped whole": gzip.compress(written(TABLE)),
    "row groups": written(TABLE, row_group_size=1, compression="zstd"),
    "capitals": written(TABLE.rename_columns(["Time", "KEY", "Id", "Weight "])),
    "other types": written(
        pa.table(
            {
                "time": TABLE["time"].cast(pa.timestamp("ns", "Asia/Tokyo")),
                "key": TABLE["key"].dictionary_encode(),
                "id": TABLE["id"].cast(pa.large_binary()),
                "weight": TABLE["weight"].cast(pa.decimal128(9, 3)),
            }
        )
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_resaved_file_gives_the_clean_events(form):
    assert read(FORMS[form], timed=True).events == EVENTS


def test_nested_fields_are_found_and_rows_are_numbered(monkeypatch):
    monkeypatch.setattr(parquet, "_BATCH_ROWS", 2)
    content = written(pa.table({"user": [{"id": 1}, {"id": 2}, None, {"id": 3}]}))
    found = read(content, id="user.id")
    assert (found.ids, found.rejected) == (codes(1, 2, 3), [(3, "missing_id")])
    with pytest.raises(InputError, match=r"no column 'id'.*'user\.id'"):
        read(content)


def test_a_truncated_file_is_an_error():
    with pytest.raises(InputError, match="cut short or damaged"):
        read(FORMS["plain"][:-20])


def test_row_groups_with_their_own_dictionaries_keep_their_values_and_rows():
    keys = [None if row % 7 == 0 else f"shop-{row // 150}" for row in range(1000)]
    file = written(pa.table({"key": keys, "id": range(1000)}), row_group_size=300)
    assert parquet._with_few_texts(pq.ParquetFile(io.BytesIO(file))) == ["key"]
    found = read(file, key="key")
    assert list(zip(found.lines, found.keys, strict=True)) == [
        (row, key or "") for row, key in enumerate(keys, 1)
    ]


def test_an_index_outside_its_dictionary_is_damage():
    keys = ["a"] * 100 + ["b"] * 100 + ["c"] * 100
    file = written(pa.table({"key": keys, "id": [1] * 300}), compression="none")
    run = b"\xc8\x01\x02"  # 100 times the index 2
    assert file.count(run) == 1
    with pytest.raises(InputError, match="cut short or damaged"):
        read(file.replace(run, b"\xc8\x01\x03"))
