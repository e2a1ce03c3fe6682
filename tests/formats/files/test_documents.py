import json

import pytest

from gmstream.errors import InputError
from tests.formats.files.samples import EVENTS, JSONL, ROWS, codes, read

pytestmark = pytest.mark.usefixtures("any_block_size")

FORMS = {
    "array": json.dumps(ROWS),
    "indented array": json.dumps(ROWS, indent=2),
    "array with a row on each line": "[" + ",\n".join(map(json.dumps, ROWS)) + ",\n]",
    "an array on each line": f"{json.dumps(ROWS[:2])}\n{json.dumps(ROWS[2:])}\n",
    "indented objects": "\n".join(json.dumps(row, indent=1) for row in ROWS),
    "objects end to end": JSONL.replace("\n", ""),
    "commas after lines": JSONL.replace("\n", ",\n"),
    "key order": "\n".join(json.dumps(dict(reversed(row.items()))) for row in ROWS),
    "numbers as text": JSONL.replace("1234.5", '"1,234.5"'),
    "numbers as ids": JSONL.replace('"7"', "7"),
    "braces in other fields": json.dumps([{"x": ['}"{\\', {"y": {}}], **row} for row in ROWS]),
    "NaN in other fields": JSONL.replace("{", '{"x": NaN, '),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_resaved_file_gives_the_clean_events(form):
    found = read(FORMS[form], timed=True)
    assert (found.events, found.rejected) == (EVENTS, [])


def test_types_may_differ_from_row_to_row():
    ids = [2**63 + 1, "007", 7, 2**53 + 1]
    assert read("\n".join(json.dumps({"id": id}) for id in ids)).ids == codes(*ids)


def test_nested_fields_are_found():
    assert read('{"user": {"id": 1}}', id="user.id").ids == codes(1)


@pytest.mark.parametrize("bad", ['{"id": 1,}', '{"id": ', "// a remark", "```json", "5"])
def test_a_bad_line_costs_itself(bad):
    found = read(JSONL + f"\n{bad}\n" + JSONL + '{"key": "a"}')
    assert found.lines == [1, 2, 3, 6, 7, 8]
    assert found.rejected == [(5, "malformed"), (9, "missing_id")]


@pytest.mark.parametrize("first", ["// exported today", "```jsonl", '{"id": "cut'])
def test_a_bad_first_line_costs_itself(first):
    found = read(f"{first}\n{JSONL}", timed=True)
    assert (found.events, found.rejected) == (EVENTS, [(1, "malformed")])


def test_rows_of_an_array_have_the_lines_on_which_they_begin():
    found = read(json.dumps([*ROWS, 5, {"id": None}, ROWS[0], "x"], indent=1))
    assert found.lines == [2, 8, 14, 24]
    assert found.rejected == [(20, "malformed"), (21, "missing_id"), (30, "malformed")]


@pytest.mark.parametrize("kept", [-1, -2, -30])
def test_a_truncated_array_is_an_error(kept):
    with pytest.raises(InputError, match=r"cut short|no partner"):
        read(json.dumps(ROWS)[:kept])


def test_a_lost_quote_in_an_array_names_its_line():
    with pytest.raises(InputError, match="line 16: a brace or a quote has no partner"):
        read(json.dumps(ROWS, indent=1).replace('"JFK"', '"JFK'))


def test_a_default_field_in_another_case_is_pointed_out():
    with pytest.raises(InputError, match="Give --weight 'Weight'"):
        read('{"id": 1, "Weight": 5}')
    assert read('{"id": 1, "Weight": 5}', weight=1).weights == [1]


def test_a_line_that_the_scanner_leaves_changes_no_other():
    values = [7, "7", 2**70, 1.5, True, None, "", "é\n", {"a": 1}, "NA", -0.0, "1e3"]
    rows = [{"id": a, "key": b, "weight": c} for a in values for b in values[:6] for c in values]
    text = "".join(f" {json.dumps(row)},\n\n" for row in rows)
    scanned, parsed = read(text), read(text + "{not JSON}\n")
    assert parsed.rejected.pop() == (2 * len(rows) + 1, "malformed")
    assert vars(scanned) == vars(parsed)
    assert len(scanned.events) > 100 < len(scanned.rejected)
