import json

import pytest

from tests.cli.runner import measures
from tests.offline.preview.previewing import preview
from tests.offline.preview.test_topics import send

FLAGS = measures(
    "count(*) filter (where x > 0) as n",
    "sum(x) as total",
    "count(distinct a) as ids",
    "sum_distinct(a, 2) as held",
    "total / n as mean",
)
EVENTS = [{"a": "p", "x": 1500}, {"a": None, "x": -2}, {"a": "q", "x": "?"}]


def check(shown):
    first, second, third = shown.outcomes
    assert first[-5:] == ["(all)", "1", "1,500", "p", "p (2)"]
    assert second[-4:] == ["-", "-2", "-", "-"]
    assert "In the measure 'n'" in third[-1]
    assert "Computed when asked: mean." in shown.text
    assert "the weight is 1" not in shown.text


def test_a_file():
    check(preview("-", *FLAGS, stdin="\n".join(map(json.dumps, EVENTS))))


@pytest.mark.kafka
def test_a_topic(broker, topic):
    send(broker, name := topic(1), EVENTS)
    check(preview("--broker", broker, "--topic", name, *FLAGS))


def test_a_misspelt_name_shows_though_no_other_field_is_read():
    shown = preview("-", "--measure=count(typo) as n", stdin='{"a": 1}')
    assert "no event here has 'typo'" in shown.text
