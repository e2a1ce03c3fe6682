"""A worker must read from the messages what `read_table` reads from the file."""

import io
import json
import re
import shlex
from types import SimpleNamespace

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from gmstream.errors import InputError
from gmstream.formats.decoder import MessageDecoder
from gmstream.formats.files.input_file import Options
from gmstream.offline.sending import read_messages
from gmstream.pipeline.fields import Fields
from gmstream.pipeline.pipeline import Pipeline
from tests.events_by_hand import keys_of
from tests.formats.files import test_delimited, test_documents, test_parquet
from tests.formats.files.samples import CSV, EVENTS

FORMS = {
    f"{module.__name__.rpartition('_')[2]}: {name}": content
    for module in (test_delimited, test_documents, test_parquet)
    for name, content in module.FORMS.items()
}
FORMS["day first"] = re.sub(r"(2013)-(..)-(..)", r"\3.\2.\1", CSV)


@pytest.fixture
def sent(tmp_path):
    def send(content):
        path, notes = tmp_path / "sample", []
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        groups = read_messages([path], Options(note=notes.append))
        return [message for group in groups for message in group], "\n".join(notes)

    return send


@pytest.mark.parametrize("form", FORMS)
def test_a_worker_with_the_flags_that_were_advised_reads_the_clean_events(sent, form):
    messages, notes = sent(FORMS[form])
    advice = map(shlex.split, re.findall(r"give the worker --(.*)", notes))
    fields = Fields(**{flag.replace("-", "_"): value for flag, value in advice})
    records = [SimpleNamespace(key=None, value=value, timestamp=0) for value in messages]
    batch = MessageDecoder(Pipeline(fields)).decode(records)
    events = batch.events
    keys = keys_of(events)
    assert (
        list(
            zip(
                events.times_ms,
                keys,
                events.measures["cardinality"].ids,
                events.measures["cardinality"].weights,
                strict=True,
            )
        )
        == EVENTS
    )
    assert (len(messages), batch.rejections) == (3, [])


def test_a_clean_file_needs_no_advice(sent):
    assert sent(CSV + "2013-07-04,a,b,1.234\n")[1] == ""


def test_what_nothing_settles_is_left_to_the_user(sent):
    notes = sent("a;b\n1.234;03/04/2013\n")[1]
    assert "if 'a' is the weight, give the worker --decimal '.' or --decimal ','" in notes
    assert "if 'b' is the time, give the worker --time-format 'day-first' or " in notes


def test_names_with_capitals_are_kept_and_pointed_out(sent):
    (message,), notes = sent("TailNum ,Weight,,x,x\nN1,2,3,4,5\n")
    assert json.loads(message) == {
        "TailNum": "N1",
        "Weight": "2",
        "weight": "2",
        "column 3": "3",
        "x": "4",
        "x (5)": "5",
    }
    assert "as they are: 'TailNum', 'Weight'" in notes


@pytest.mark.parametrize("above", ["", "Report\n", "Report,,\n,,\n", "Time,12:00\n", "Who,,What\n"])
def test_the_header_is_found_with_no_name_to_look_for(sent, above):
    messages, _ = sent(f"{above}a,b,c\n1,,3\n4,5,6\n7,8,9\n")
    assert json.loads(messages[0]) == {"a": "1", "b": None, "c": "3"}


def test_unreadable_rows_are_sent_and_pointed_out(sent):
    messages, notes = sent('{"id": 1}\n{"id":\n')
    assert messages == [b'{"id": 1}', b'{"id":']
    assert "will reject 1 of the rows as unreadable, first line 2" in notes


def test_a_file_of_no_rows_is_an_error(sent):
    with pytest.raises(InputError, match="has no rows"):
        sent("id\n\n")


@pytest.mark.parametrize("kind", [pa.list_, pa.large_list])
def test_values_within_parquet_arrays_are_sent_as_the_columns_are(sent, kind):
    item = pa.struct([("id", pa.binary()), ("time", pa.timestamp("ns"))])
    rows = [[{"id": b"ab", "time": 1}, None], None, []]
    pq.write_table(pa.table({"items": pa.array(rows, kind(item))}), file := io.BytesIO())
    assert [json.loads(each)["items"] for each in sent(file.getvalue())[0]] == [
        [{"id": "ab", "time": "1970-01-01 00:00:00.000000001"}, None],
        None,
        [],
    ]
