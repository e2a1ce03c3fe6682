import gzip
import json

import pyarrow as pa
import pyarrow.dataset as ds
import pytest

from gmstream.offline.sending import read_messages
from tests.cli.runner import count, error, run


def make(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder


def values(*arguments):
    return {row["key"]: row["value"] for row in count(*arguments)}


@pytest.mark.parametrize("format", ["parquet", "csv"])
def test_a_partitioned_data_set_gives_what_its_table_holds(tmp_path, format):
    table = pa.table(
        {
            "dt": ["2024-05-06", "2024-05-06", "2024-05-07", "2024-05-07"],
            "shop": ["a/b=c", "Zürich", "Zürich", None],
            "id": [1, 2, 3, 4],
        }
    )
    ds.write_dataset(
        table, tmp_path, format=format, partitioning=["dt", "shop"], partitioning_flavor="hive"
    )
    flags = "--key=shop", "--time=dt", "--window=1d"
    assert sorted((row["start"][:10], row["key"]) for row in count(tmp_path, *flags)) == [
        ("2024-05-06", "Zürich"),
        ("2024-05-06", "a/b=c"),
        ("2024-05-07", ""),
        ("2024-05-07", "Zürich"),
    ]
    assert values(tmp_path, "--where", "dt = '2024-05-06'") == {"": 2}
    assert values(tmp_path, "--id=dt") == {"": 2}
    assert "shop" in run("preview", tmp_path).stdout


def test_what_tools_leave_in_a_folder_is_skipped(tmp_path):
    junk = ("_SUCCESS", ".part-0.crc", "part-0.crc", "_temporary/0/a", ".git/a", "a_$folder$")
    files = dict.fromkeys(junk, "id\nwrong\n") | {
        "part-0.csv": "id\na\n",
        "deep/er/b.jsonl.gz": gzip.compress(b'{"id": "b"}'),
        "_day=1/c.csv": "id\nc\n",
        "empty": "",
        "empty.gz": gzip.compress(b""),
        "header.csv": "id\n",
        "rejected.csv": "id\nNA\n",
    }
    (make(tmp_path, files) / "deep/loop").symlink_to(tmp_path)
    assert values(tmp_path) == {"": 3}
    assert sum(map(len, read_messages([tmp_path]))) == 4


def test_a_folder_with_nothing_to_count_is_an_error(tmp_path):
    assert "a folder with no file to read" in error("count", make(tmp_path, {"_SUCCESS": "x"}))
    assert "a.csv has no rows" in error("count", make(tmp_path, {"a.csv": "id\n"}))


def test_a_file_that_cannot_be_read_is_not_skipped(tmp_path):
    make(tmp_path, {"a.csv": "id\na\n", "b.csv": "other\nb\n"})
    assert "b.csv has no column 'id'" in error("count", tmp_path)


@pytest.mark.parametrize(
    ("log", "kind"),
    [
        ("_delta_log/0.json", "Delta"),
        (".hoodie/x", "Hudi"),
        ("metadata/1.metadata.json", "Iceberg"),
    ],
)
def test_a_table_with_a_log_of_deletions_is_refused(tmp_path, log, kind):
    make(tmp_path, {"a.csv": "id\na\n", log: "{}"})
    assert f"is a table of {kind}" in run("count", tmp_path, status=1).stderr


def test_a_files_own_column_wins_and_a_named_file_gains_no_default(tmp_path):
    make(tmp_path, {"key=p/a.csv": "id\n1\n", "key=p/b.jsonl": '{"key": "own", "id": 1}\n'})
    assert values(tmp_path) == {"p": 1, "own": 1}
    assert values(tmp_path / "key=p/a.csv") == {"": 1}
    assert values(tmp_path / "key=p/a.csv", "--key=key") == {"p": 1}


def test_partition_columns_are_sent(tmp_path):
    make(tmp_path, {"Key=p/a.csv": "id\n1\n", "Key=q/b.jsonl": '{"id": 2}\n{ }\n'})
    assert [json.loads(each) for group in read_messages([tmp_path]) for each in group] == [
        {"Key": "p", "key": "p", "id": "1"},
        {"Key": "q", "key": "q", "id": 2},
        {"Key": "q", "key": "q"},
    ]


@pytest.mark.parametrize("before", [0, 200])
def test_each_json_row_that_lacks_the_field_takes_its_folders(tmp_path, before):
    rows = [{"id": n} for n in range(before)] + [{"id": "a", "shop": "own"}, {"id": "b"}]
    make(tmp_path, {"shop=p/a.jsonl": "".join(json.dumps(row) + "\n" for row in rows)})
    assert values(tmp_path, "--key=shop") == {"p": before + 1, "own": 1}
    sent = [json.loads(each)["shop"] for group in read_messages([tmp_path]) for each in group]
    assert sent == ["p"] * before + ["own", "p"]


def test_files_that_a_condition_filters_whole_share_one_note(tmp_path):
    make(tmp_path, {f"day={day}/a.csv": "id\n1\n" for day in range(4)})
    notes = run("count", tmp_path, "--where=day = 3").stderr
    assert notes.count("meets the condition") == 1
    assert "'day' is '0'. Nor does any in 2 more of the folder's files" in notes
