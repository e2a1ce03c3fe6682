import gc
import sys
from collections import defaultdict

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gmstream import FormatError, IncompatibleError, Sketch
from gmstream.sketch.maps import Entries, KeyLookup, SketchMap, look_up
from gmstream.sketch.texts import Texts

K, SEED = 8, 3


def add(maps, events):
    """Each event is (index of a map, key, id). Returns the bytes that the maps grew."""
    which, keys, ids = zip(*events, strict=True)
    lookup = KeyLookup(maps, np.array(which), Texts.of(keys), np.arange(len(keys)))
    entries, made_bytes = lookup.find_or_create()
    changed, grown_bytes = entries.fold(np.arange(len(ids)), np.array(ids, "u8"), np.ones(len(ids)))
    lookup.mark_changed(entries, changed)
    return made_bytes + grown_bytes


def sketch_of(*ids):
    sketch = Sketch(K, SEED)
    sketch.update(ids)
    return sketch


keys = st.text(max_size=20) | st.text("ab\0", max_size=17)


@settings(derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 2), keys, st.integers(0, 20)), min_size=1, max_size=200))
def test_maps_behave_as_dicts_of_sketches(events):
    maps = [SketchMap(K, SEED) for _ in range(3)]
    expected = [defaultdict(sketch_of) for _ in maps]
    for which, key, id in events:
        expected[which][key].add(id)
    before = sum(map(sys.getsizeof, maps))
    assert add(maps, events) == sum(map(sys.getsizeof, maps)) - before
    assert maps == expected
    assert [sorted(each.take_changed().keys()) for each in maps] == list(map(sorted, expected))
    assert add(maps, events) == 0
    assert not any(len(each.take_changed()) for each in maps)

    merged, united = SketchMap(K, SEED), defaultdict(sketch_of)
    entries = Entries.join([each.entries() for each in maps])
    index = np.arange(len(entries))
    lookup = KeyLookup([merged], np.zeros_like(index), entries.packed_keys(), index)
    lookup.find_or_create()[0].merge_each(entries)
    for _, key, id in events:
        united[key].add(id)
    assert merged == united


def test_a_map_grows_to_many_keys():
    held = SketchMap(K, SEED)
    add([held], [(0, f"key-{n}", n) for n in range(20_000)])
    assert len(held) == 20_000
    assert held["key-19999"] == sketch_of(19_999)
    assert "key-20000" not in held
    assert "\ud800" not in held


def test_entries_outlive_the_name_of_their_map():
    maps = [SketchMap(K, SEED), SketchMap(K, SEED)]
    add(maps, [(0, "a", 1), (1, "b", 2), (1, "c", 3)])
    entries = look_up(maps, ["a", "b"]).present()
    del maps
    gc.collect()
    assert entries.unite(np.zeros(len(entries), int), 1, K, SEED, 2**20).sketches() == [
        sketch_of(1, 2)
    ]
    assert entries.serialise() == [sketch_of(1).to_bytes(), sketch_of(2).to_bytes()]


@pytest.mark.parametrize(
    ("value", "error"), [(b"junk", FormatError), (Sketch().to_bytes(), IncompatibleError)]
)
def test_a_stored_sketch_that_does_not_fit_is_refused(value, error):
    entries, _ = KeyLookup(
        [SketchMap(K, SEED)], np.zeros(2, int), Texts.of(["a", "b"]), np.arange(2)
    ).find_or_create()
    with pytest.raises(error):
        entries.merge_serialised(Texts.of([sketch_of(1).to_bytes(), value]))


def test_an_index_out_of_range_never_reaches_the_kernel():
    for map_index, key_index in ((1, 0), (0, 1)):
        with pytest.raises(IndexError):
            KeyLookup(
                [SketchMap(K, SEED)], np.array([map_index]), Texts.of(["a"]), np.array([key_index])
            )


@pytest.mark.parametrize("is_compact", [False, True])
def test_sketches_fill_and_outgrow_the_room_that_an_earlier_map_suggests(is_compact):
    earlier, plain, roomy = (SketchMap(K, SEED) for _ in range(3))
    add([earlier], [(0, f"key-{key}", id) for key in range(50) for id in range(6)])
    roomy.expect_sizes_of(earlier)
    if is_compact:
        plain.make_compact()
        roomy.make_compact()
    before = sys.getsizeof(roomy)
    grown = [add([roomy], [(0, "key", id)]) for id in range(2 * K)]
    add([plain], [(0, "key", id) for id in range(2 * K)])
    assert roomy == plain
    assert sum(grown) == sys.getsizeof(roomy) - before
    assert is_compact or (grown[1:6] == [0] * 5 and grown[6] > 0)
