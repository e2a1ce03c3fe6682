import pyarrow as pa
import pytest

from gmstream.pipeline.values import read_weights


def read(values, decimal=None):
    weights, errors = read_weights(pa.array(values), decimal)
    return [None if code else weight for weight, code in zip(weights, errors, strict=True)]


@pytest.mark.parametrize(
    ("text", "decimal", "weight"),
    [
        ("149", None, 149),
        ("007", None, 7),
        (" +1.5e3 ", None, 1500),
        (".5", None, 0.5),
        ("0", None, 0),
        ("1,234.5", ".", 1234.5),
        ("12,34,567", ".", 1_234_567),
        ("1'234", ".", 1234),
        ("1.234,5", ",", 1234.5),
        ("1\u202f234,5", ",", 1234.5),
        ("1,234", ",", 1.234),
        ("1234", ",", 1234),
        *((text, None, None) for text in ["1,234", "-1", "inf", "nan", "1e101", "1e-101"]),
        *((text, None, None) for text in ["0x10", "1_000", "5 kg", "\u0665", " ", "."]),
        *((text, ".", None) for text in ["1,5", "0,123", "1,2345", ",123", "1.234,5"]),
        ("1.5", ",", None),
    ],
)
def test_text_reads_the_same_alone_and_beside_a_bad_neighbour(text, decimal, weight):
    assert read([text], decimal) == [weight]
    assert read(["x", text], decimal) == [None, weight]


def test_numbers_ignore_the_decimal_mark():
    assert read([1.5, -1, float("inf"), 0], ",") == [1.5, None, None, 0]


def test_a_big_integer_rounds_like_its_text():
    assert read([2**53 + 1]) == read([str(2**53 + 1)]) == [2.0**53]
