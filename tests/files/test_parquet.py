import gzip
import io

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from gmstream.errors import InputError
from gmstream.files import parquet
from tests.files.samples import EVENTS, ROWS, codes, read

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
