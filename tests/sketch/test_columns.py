"""One id, however it is typed and whatever holds it."""

import datetime
import enum
import math

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from gmstream.errors import InputError
from gmstream.sketch import Sketch
from gmstream.sketch.columns import bad_weights, validate_ids
from gmstream.sketch.ids import id_text
from tests.sketch import oracle
from tests.sketch.states import sketch_of


class Colour(enum.StrEnum):
    RED = "red"


def codes_of(texts):
    """What validate_ids should give: None stands for an invalid id."""
    return [
        text and oracle.code(text.encode() if isinstance(text, str) else text) for text in texts
    ]


def validated(values):
    codes, bad = validate_ids(values)
    assert (codes.dtype, bad.dtype) == (np.uint64, np.bool_)
    return [None if refused else code for code, refused in zip(codes.tolist(), bad, strict=True)]


SPELLINGS = {
    "42": [42, b"42", 42.0, bytearray(b"42"), memoryview(b"42"), np.int32(42), np.float32(42)],
    "0": [0, 0.0, -0.0, np.uint8(0), np.str_("0"), np.bytes_(b"0")],
    "-1": [-1, -1.0, np.int8(-1)],
    "9007199254740991": [2**53 - 1, 2.0**53 - 1],
    "9007199254740993": [2**53 + 1],
    "9223372036854775808": [2**63, np.uint64(2**63)],
    "-9223372036854775808": [-(2**63), np.int64(-(2**63))],
    "-9223372036854775809": [-(2**63) - 1],
    "18446744073709551615": [2**64 - 1],
    "18446744073709551616": [2**64],
    "36893488147419103274": [2**65 + 42],
    "1" + "0" * 40: [10**40],
    "red": [Colour.RED],
    "żółw 🐢": ["żółw 🐢".encode()],
    **{text: [] for text in ["042", "42.0", "+42", " 42", "42\0", "\0", "-0", "00", "٤٢", "4:"]},
}


@pytest.mark.parametrize("text", SPELLINGS, ids=ascii)
def test_every_spelling_of_an_id_has_one_text_and_code(text):
    for value in [text, *SPELLINGS[text]]:
        assert id_text(value) == text
        assert validated([value]) == codes_of([text])
        sketch = Sketch(4)
        sketch.add(value)
        assert sketch.registers()[1].tolist() == codes_of([text]) * 4


def test_different_texts_are_different_ids():
    assert sketch_of(list(SPELLINGS), k=64).cardinality().value == len(SPELLINGS)


def test_the_hash_is_xxh64_at_every_length():
    texts = [np.random.default_rng(size).bytes(size) for size in range(1, 200)]
    assert validated(texts) == validated(pa.array(texts)) == codes_of(texts)


REFUSED = [
    *[None, "", b"", math.nan, math.inf, pd.NA, pd.NaT, np.ma.masked],
    *[True, np.False_, 1.5, 2.0**53, 1e20, np.float32(2**24), "\ud800", 10**5000],
    *[(1,), [1], {}, 1j, np.array(1), np.timedelta64(1), datetime.date(2020, 1, 1)],
]


@pytest.mark.parametrize("value", REFUSED, ids=lambda value: type(value).__name__)
def test_values_that_are_not_ids(value):
    assert validated([1, value, 2]) == [1, None, 2]
    for use in id_text, Sketch().add, lambda value: Sketch().update([value]):
        with pytest.raises(InputError):
            use(value)


def test_bytes_that_are_not_utf8_make_an_id_but_have_no_text():
    assert validated([b"\xff"]) == codes_of([b"\xff"])
    with pytest.raises(InputError, match="not UTF-8"):
        id_text(b"\xff")


NUMBERS, WORDS = ["7", "-3", "0"], ["a", "42", "é\0b"]
GAPPY_NUMBERS, GAPPY_WORDS = [str(2**62 + 1), None, "-3"], ["a", None, "42", None]
BLANKS = ["a", None, "42", ""]

COLUMNS = {
    "tuple": ((7, -3.0, "0"), NUMBERS),
    "range": (range(3), ["0", "1", "2"]),
    "set": ({7}, ["7"]),
    "keys": (dict.fromkeys(WORDS).keys(), WORDS),
    **{
        f"numpy {dtype}": (np.array([7, -3, 0], dtype), NUMBERS)
        for dtype in ["i1", "i4", "i8", ">i8", "f2", "f4", "f8", "g", "O"]
    },
    **{f"numpy {dtype}": (np.array([7, 200], dtype), ["7", "200"]) for dtype in ["u1", ">u8"]},
    "numpy u8": (np.array([2**64 - 1], "u8"), [str(2**64 - 1)]),
    "numpy strided": (np.array([0, 1, -3, 1, 7])[::-2], NUMBERS),
    "numpy floats": (np.array([1, 1.5, np.nan, -np.inf, 2.0**53]), ["1", None, None, None, None]),
    "numpy large f4": (np.array([2**24 - 1, 2**24], "f4"), [str(2**24 - 1), None]),
    "numpy U": (np.array(WORDS), WORDS),
    "numpy S": (np.array([word.encode() for word in WORDS]), WORDS),
    "numpy T": (np.array(WORDS, "T"), WORDS),
    "numpy object": (np.array(BLANKS, object), GAPPY_WORDS),
    "numpy masked": (np.ma.array([2**62 + 1, 5, -3], mask=[0, 1, 0]), GAPPY_NUMBERS),
    "numpy bool": (np.array([True]), [None]),
    "numpy times": (np.array([1], "M8[ns]"), [None]),
    "pandas int": (pd.Series([7, -3, 0], index=[5, 0, 1]), NUMBERS),
    "pandas index": (pd.Index(WORDS), WORDS),
    "pandas nullable": (pd.Series([2**62 + 1, None, -3], dtype="Int64"), GAPPY_NUMBERS),
    "pandas array": (pd.array([2**62 + 1, None, -3], dtype="Int64"), GAPPY_NUMBERS),
    "pandas str": (pd.Series(BLANKS, dtype="string"), GAPPY_WORDS),
    "pandas mixed": (pd.Series(["a", np.nan, 42, True]), GAPPY_WORDS),
    "pandas categorical": (pd.Series(BLANKS, dtype="category"), GAPPY_WORDS),
    "pandas mixed categorical": (pd.Series(["a", None, 42, ""], dtype="category"), GAPPY_WORDS),
    "arrow int": (pa.array([9, 2**62 + 1, None, -3])[1:], GAPPY_NUMBERS),
    "arrow float": (pa.array([7.0, None, 0.5]), ["7", None, None]),
    **{
        f"arrow {kind}": (pa.array(["cut", *BLANKS, "cut"], kind)[1:-1], GAPPY_WORDS)
        for kind in [pa.string(), pa.large_string(), pa.binary(), pa.string_view()]
    },
    "arrow fixed": (pa.array([b"xx", b"42", None], pa.binary(2))[1:], ["42", None]),
    "arrow blank": (pa.array(["", ""]), [None, None]),
    "arrow dictionary": (pa.array(["cut", *BLANKS]).dictionary_encode()[1:], GAPPY_WORDS),
    "arrow null in dictionary": (pa.array(BLANKS).dictionary_encode("encode"), GAPPY_WORDS),
    "arrow chunked": (pa.chunked_array([BLANKS[:1], [], [None], BLANKS[2:]]), GAPPY_WORDS),
    "arrow no chunks": (pa.chunked_array([], pa.string()), []),
    "arrow null": (pa.nulls(2), [None, None]),
    "arrow bool": (pa.array([True]), [None]),
    "arrow list": (pa.array([[1]]), [None]),
}


@pytest.mark.parametrize("name", COLUMNS)
def test_a_column_of_any_kind(name):
    values, texts = COLUMNS[name]
    assert validated(values) == codes_of(texts)
    if None in texts:
        with pytest.raises(InputError, match=f"position {texts.index(None)}"):
            sketch_of(values)
    else:
        assert sketch_of(values) == sketch_of(texts)


def test_a_generator_is_read_once():
    assert sketch_of((word for word in WORDS), iter([1, 2, 3])) == sketch_of(WORDS, [1, 2, 3])


def test_bad_weights_agrees_with_the_kernel():
    good = [0, -0.0, 1e-100, 1, 1e100]
    bad = [math.nextafter(1e-100, 0), math.nextafter(1e100, math.inf), 5e-324, -1, math.nan]
    assert bad_weights(np.array(good + bad)).tolist() == [False] * 5 + [True] * 5
    assert sketch_of(range(5), good).cardinality().value == 1e100
    for weight in bad:
        with pytest.raises(InputError):
            Sketch().add(1, weight)
