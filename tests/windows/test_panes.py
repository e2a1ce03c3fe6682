import random
from collections import defaultdict

import pytest

from gmstream import Sketch
from gmstream.settings.stream import Settings
from tests.events_by_hand import MINUTE, columns, minute


@pytest.fixture
def panes():
    return Settings.parse("s", {"k": 16, "seed": 7}).new_panes()


@pytest.mark.parametrize(("keys", "minutes"), [(1, 1), (3, 4), (400, 2), (5, 10**7)])
def test_each_event_reaches_the_sketch_of_its_pane_and_key(panes, keys, minutes):
    draw = random.Random(1)
    events = [
        (draw.randrange(minutes * MINUTE), f"k{draw.randrange(keys)}", index % 300, draw.random())
        for index in range(600)
    ]
    expected = defaultdict(lambda: defaultdict(lambda: Sketch(16, 7)))
    for time, key, id, weight in events:
        expected[minute(time // MINUTE)][key].add(id, weight)
    panes.fold(columns(events[:250]))
    panes.fold(columns(events[250:]))
    assert panes.sketches == expected


def changes(panes, events):
    panes.fold(columns(events))
    changed = panes.first.take_changes().sketches.items()
    panes.first.changes.acknowledge()
    return {pane.start_ms: sorted(sketches.entries.keys()) for (_, pane), sketches in changed}


def test_only_real_changes_are_reported(panes):
    first = [(0, "a", 1, 5), (0, "b", 1, 5), (MINUTE, "a", 1, 5), (MINUTE, "b", 1, 5)]
    assert changes(panes, first * 2) == {0: ["a", "b"], MINUTE: ["a", "b"]}
    again = [(0, "a", 1, 4), (0, "b", 1, 5), (MINUTE, "a", 1, 5), (MINUTE, "b", 1, 6)]
    assert changes(panes, again) == {MINUTE: ["b"]}


def test_each_measure_reports_its_own_changes():
    panes = Settings.parse("s", {"distinct": True}).new_panes()

    def changed(id, weight):
        panes.fold(columns([(0, "a", id, weight)]))
        values = {}
        for name, measure in panes.measures.items():
            for sketches in measure.take_changes().sketches.values():
                values[name] = sketches.entries.sketches()[0].cardinality().value
            measure.changes.acknowledge()
        return values

    assert list(panes.measures) == ["cardinality", "distinct"]
    assert changed(1, 5) == {"cardinality": 5, "distinct": 1}
    assert changed(1, 6) == {"cardinality": 6}
    assert changed(2, 0) == {"distinct": 2}
    assert len(panes) == 1


def test_stored_sketches_load_without_counting_as_changes(panes):
    first, second = Sketch(16, 7), Sketch(16, 7)
    first.update(range(5))
    second.update(range(100))
    panes.first.load(0, minute(0), ["ü".encode(), b""], [first.to_bytes()] * 2)
    panes.first.load(0, minute(0), [b""], [second.to_bytes()])
    assert panes.sketches == {minute(0): {"ü": first, "": second}}
    assert panes.first.take_changes().sketches == {}


def test_a_key_whose_events_weigh_0_is_stored_once(panes):
    assert changes(panes, [(0, "a", 1, 0)]) == {0: ["a"]}
    assert changes(panes, [(0, "a", 2, 0)]) == {}
    assert panes.sketches == {minute(0): {"a": Sketch(16, 7)}}


def test_expiry_gives_the_memory_back(panes):
    panes.fold(
        columns([(time * MINUTE, f"k{id % 3}", id, 1) for time in (0, 1) for id in range(90)])
    )
    other = Sketch(16, 7)
    other.update(range(10))
    panes.merge(minute(0), "other", other)
    sketches = [sketch for held in panes.sketches.values() for sketch in held.values()]
    assert panes.nbytes > sum(len(sketch.to_bytes()) for sketch in sketches)

    panes.expire([MINUTE])
    changed, expired = panes.first.take_changes().sketches, panes.take_expired()["cardinality"]
    assert sorted(expired[0, minute(0)]) == [b"k0", b"k1", b"k2", b"other"]
    assert list(changed) == [(0, minute(1))]
    panes.expire([0])  # a horizon never moves back
    panes.merge(minute(0), "other", other)
    assert len(panes) == 3
    panes.expire([2 * MINUTE])
    assert panes.nbytes == 0
