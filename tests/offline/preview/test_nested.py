"""Preview shows the events of an array, JSON in a string, and Connect's values as they count."""

from tests.cases.running import CASES
from tests.cli.runner import write
from tests.offline.preview.previewing import preview


def test_each_element_is_an_event_with_the_fields_around_it(tmp_path):
    text = '{"key": "k", "r": [{"id": 1}, {"id": null}]}\n{"r": []}\n{"r": 5}\n'
    shown = preview(write(tmp_path / "r.jsonl", text), "--unnest=r", "--id=id")
    assert shown.fields == {"id": ("integer, null", "1, null"), "key": ("text", "'k'")}
    assert [row[:2] for row in shown.outcomes] == [
        ["line 1", "accepted"],
        ["line 1", "rejected"],
        ["line 2", "skipped"],
        ["line 3", "rejected"],
    ]


def test_a_misspelt_path_shows_the_fields_of_the_rows():
    shown = preview(CASES / "records.json", "--unnest=records", "--id=user")
    assert shown.fields == {"Records": ("array", "an array")}
    assert "missing_unnest" in shown.outcomes[0][2]


def test_json_in_a_string_or_a_cell(tmp_path):
    assert preview(CASES / "mongo-dbz.jsonl").fields["after.total"] == ("integer", "10, 20")
    shown = preview(write(tmp_path / "c.csv", 'id,p\n1,"{""a"": 2}"\n'), "--weight=p.a", "--id=id")
    assert (shown.fields["p.a"], shown.outcomes[0][-1]) == (("integer", "2"), "2")


def test_change_events():
    flags = "--id=payload.after.id", "--weight=payload.after.price"
    shown = preview(CASES / "debezium-sample.jsonl", *flags)
    assert shown.fields["payload.after.price"][1].startswith("151.91, 59.9")
    assert shown.outcomes[-1] == ["line 6", "skipped", "a delete or a truncate"]
