"""A sketch in each of the states that every operation must handle."""

import numpy as np

from gmstream.sketch import Sketch, kernel
from gmstream.sketch.array import SketchArray
from gmstream.sketch.maps import KeyLookup, SketchMap
from gmstream.sketch.texts import Texts

K = 16
SIZES = {"empty": 0, "one item": 1, "exact": 9, "at the border": K, "estimating": 200}


def sketch_of(ids, weights=None, k=K, seed=0, compact=False):
    sketch = Sketch(k, seed, compact=compact)
    sketch.update(ids, weights)
    return sketch


def union_of(sketches, k=K, seed=0):
    """By the kernel's call for many sketches, as a query merges them."""
    addresses = [kernel.address_of(sketch._struct) for sketch in sketches]
    array, groups = (
        SketchArray(np.array(addresses, np.uintp), sketches),
        np.zeros(len(sketches), int),
    )
    return array.unite(groups, 1, k, seed, 2**62).sketches()[0]


def events_in(state, first=0):
    ids = list(range(first, first + SIZES[state]))
    return ids, [1.5 + id % 7 for id in ids]


def sketch_in(state, first=0):
    return sketch_of(*events_in(state, first))


def new_entries(keys, k=K):
    """Empty sketches in a map, as a pane holds them."""
    lookup = KeyLookup(
        [SketchMap(k, 0)], np.zeros(len(keys), np.intp), Texts.of(keys), np.arange(len(keys))
    )
    return lookup.find_or_create()[0]
