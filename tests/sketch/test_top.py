"""The heaviest ids that are kept with a sketch, against a dictionary."""

import random
import struct
from pathlib import Path

import numpy as np
import pytest
import xxhash

from gmstream import FormatError, InputError, Sketch
from gmstream.sketch import kernel, top
from gmstream.sketch.ids import id_code
from gmstream.sketch.texts import Texts
from tests.sketch.states import union_of

GOLDEN = Path(__file__).with_name("golden_top")


def with_top(sketch):
    return kernel.serialise([sketch._struct], with_top=True).data


def fold(sketch, events, limit):
    ids, weights = zip(*events, strict=True)
    texts = Texts.of([each.encode() if isinstance(each, str) else each for each in ids])
    names = kernel.IdTexts(limit, texts, np.arange(len(ids))) if limit else None
    codes = np.array(list(map(id_code, ids)), np.uint64)
    changed, grown = kernel.fold(
        [sketch._struct], np.zeros(len(ids), np.intp), codes, np.array(weights, float), names
    )
    return bool(changed[0]), grown


def sketch_of(events, limit=3, k=16):
    sketch = Sketch(k)
    if events:
        fold(sketch, events, limit)
    return sketch


def listed(sketch, limit):
    if top.limit_of(sketch) < limit:
        return None
    found = top.heaviest(sketch, limit)
    return list(zip(found.texts, found.weights.tolist(), strict=True))


def truth(events, limit):
    largest = {}
    for id, weight in events:
        largest[id] = max(weight, largest.get(id, 0))
    held = [(id, weight) for id, weight in largest.items() if weight]
    return sorted(held, key=lambda each: (-each[1], id_code(each[0])))[:limit]


@pytest.mark.parametrize("seed", range(100))
def test_any_batching_order_repeats_and_merging_give_the_true_list_and_the_same_bytes(seed):
    draw = random.Random(seed)
    limit, ids = draw.choice([1, 2, 5, 20, 100]), draw.choice([3, 30, 300])
    events = [
        (f"id-{draw.randrange(ids)}", draw.randrange(draw.choice([2, 5, 99]))) for _ in range(400)
    ]
    whole = sketch_of(events, limit)
    assert listed(whole, limit) == truth(events, limit)

    again = draw.sample(events * 2, 800)
    cuts = sorted(draw.choices(range(800), k=8))
    parts = [again[a:b] for a, b in zip([0, *cuts], [*cuts, 800], strict=True)]
    folded, merged, size = Sketch(16), Sketch(16), 0
    for part in filter(None, parts):
        size += fold(folded, part, limit)[1]
        merged |= top.from_bytes(with_top(sketch_of(part, limit)))
    united = union_of([sketch_of(part, limit) for part in parts], 16, 0)
    assert {with_top(each) for each in (folded, merged, united)} == {with_top(whole)}
    assert size == folded.__sizeof__() - Sketch(16).__sizeof__()
    assert fold(folded, events, limit) == (False, 0)


def test_a_change_of_the_list_alone_is_a_change():
    sketch = sketch_of([(str(n), 1) for n in range(1, 100_000)], k=4)
    plain = sketch.to_bytes()
    assert fold(sketch, [("0", 1)], 3)[0]
    assert (sketch.to_bytes(), listed(sketch, 1)) == (plain, [("0", 1)])


def test_a_list_is_only_as_long_as_that_of_any_part():
    short, long = sketch_of([("a", 1)], 2), sketch_of([("b", 2), ("c", 3), ("d", 4)], 3)
    unnamed = sketch_of([("e", 1)], 0)
    for a, b in [(short, long), (long, short)]:
        for both in (a | b, union_of([a, Sketch(16), b], 16, 0)):
            assert (listed(both, 2), listed(both, 3)) == ([("d", 4), ("c", 3)], None)
    for parts in [(long, unnamed), (unnamed, long), (long, unnamed, long)]:
        assert listed(union_of(parts, 16, 0), 1) is listed(parts[0] | parts[1], 1) is None
    fold(unnamed, [("f", 9)], 3)
    fold(long, [("f", 9)], 0)
    assert listed(unnamed, 1) is listed(long, 1) is None
    assert listed(Sketch(16), 100) == []


def test_long_ids_are_cut_between_characters_and_other_bytes_are_escaped():
    events = [("x" * 200, 4), ("x" * 201, 3), ("x" + "é" * 150, 2), (b"a\xff", 1)]
    shown = ["x" * 200, "x" * 200 + "…", "x" + "é" * 99 + "…", "a\\xff"]
    assert top.heaviest(sketch_of(events, 4), 4).texts == shown


def test_the_public_bytes_have_no_names():
    sketch = sketch_of([("secret", 1)])
    plain = Sketch(16)
    plain.add("secret")
    assert sketch.to_bytes() == plain.to_bytes()
    assert with_top(Sketch.from_bytes(with_top(sketch))) == plain.to_bytes()


def test_version_2_is_as_documented_and_its_golden_file_opens():
    sketch = sketch_of([("7", 2.0), ("ab", 3.0)])
    block = struct.pack("<IHH2Q2d2B", 45, 3, 2, id_code("ab"), 7, 3, 2, 2, 1) + b"ab7"
    assert with_top(sketch) == sealed(sketch, block)
    assert listed(top.from_bytes((GOLDEN / "version-2.bin").read_bytes()), 3) == [
        ("ab", 3),
        ("7", 2),
    ]


def sealed(sketch, block):
    body = b"GMSK\2" + sketch.to_bytes()[5:-8] + block
    return body + xxhash.xxh64_intdigest(body).to_bytes(8, "little")


@pytest.mark.parametrize(
    "members",
    [
        (43, 3, 2, 1, 2, 3, 2, 1, 1),
        (44, 1, 2, 1, 2, 3, 2, 1, 1),
        (44, 101, 2, 1, 2, 3, 2, 1, 1),
        (44, 3, 3, 1, 2, 3, 2, 1, 1),
        (44, 3, 0, 1, 2, 3, 2, 1, 1),
        (44, 3, 2, 1, 1, 3, 2, 1, 1),
        (44, 3, 2, 1, 2, 2, 3, 1, 1),
        (44, 3, 2, 2, 1, 2, 2, 1, 1),
        (44, 3, 2, 1, 2, 3, float("nan"), 1, 1),
        (44, 3, 2, 1, 2, 3, 2, 1, 200),
    ],
)
def test_a_list_that_is_not_canonical_is_refused(members):
    sketch = sketch_of([("1", 3), ("2", 2)])
    top.from_bytes(sealed(sketch, struct.pack("<IHH2Q2d2B", 44, 3, 2, 1, 2, 3, 2, 1, 1) + b"12"))
    with pytest.raises(FormatError, match="heaviest ids"):
        top.from_bytes(sealed(sketch, struct.pack("<IHH2Q2d2B", *members) + b"12"))


def test_the_kernel_checks_its_limit_and_its_indices():
    arguments = [Sketch()._struct], np.zeros(1, np.intp), np.ones(1, np.uint64), np.ones(1)
    for limit, place in [(101, 0), (0, 0), (1, 1), (1, -1)]:
        with pytest.raises(InputError):
            kernel.fold(*arguments, kernel.IdTexts(limit, Texts.of(["a"]), np.array([place])))
