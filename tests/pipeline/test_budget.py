"""Events whose expressions need too much memory together are computed in parts."""

import pytest

from gmstream.pipeline import pipeline
from tests.formats.decoding import Message, decode, listed, reasons
from tests.formats.messages.writing import arrow, json_lines

EVENTS = [{"a": f"id {n}", "b": n % 7 or None, "key": str(n % 3)} for n in range(100)]


@pytest.mark.parametrize(
    "value",
    [
        json_lines([*EVENTS, {"a": 1, "b": "x"}, {"c": 1}]),
        arrow({name: [event[name] for event in EVENTS] for name in EVENTS[0]}),
    ],
    ids=["json", "arrow"],
)
def test_parts_give_what_the_whole_does(monkeypatch, value):
    def outcome():
        settings = {"id": 'expr:concat(a, "kafka:key", a)', "weight": "b", "where": "key <> '1'"}
        batch = decode(Message(value, b"k"), Message(value, b"l"), **settings)
        texts, places = batch.events.measures["cardinality"].id_texts()
        return listed(batch), batch.rejections, batch.filtered, [list(texts)[n] for n in places]

    whole = outcome()
    monkeypatch.setattr(pipeline, "MAX_COMPUTED_BYTES", 2000)
    assert outcome() == whole
    assert len(whole[0]) > 100


def test_an_event_that_needs_too_much_by_itself_is_rejected(monkeypatch):
    monkeypatch.setattr(pipeline, "MAX_COMPUTED_BYTES", 2000)
    batch = decode({"a": "x"}, {"a": "x" * 1000}, id="expr:concat(a, a)")
    assert (len(batch.events), reasons(batch)) == (1, [(1, "too_large")])
