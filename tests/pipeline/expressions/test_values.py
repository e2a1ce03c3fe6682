"""What SQL leaves open, or has no need to say because its columns have one type."""

import datetime as dt
import random
from decimal import Decimal

import pyarrow as pa
import pytest

from tests.formats.decoding import JULY_4
from tests.pipeline.expressions.evaluating import FAILED, values_of

NOON = dt.datetime(2013, 7, 4, 12, tzinfo=dt.UTC)


def each(text, values, kind="condition", **settings):
    """For values of the field `a`, or for pairs of `a` and `b`. Also checks each of them alone."""
    events = [dict(zip("ab", v if type(v) is tuple else [v], strict=False)) for v in values]
    together = values_of(text, events, kind, **settings)
    assert together == [values_of(text, [event], kind, **settings)[0] for event in events]
    return together


def test_a_number_equals_any_text_that_spells_it():
    assert all(each("a = 200", [200, 200.0, "200", "200.0", "0200", "2e2", " 200", b"200"]))
    assert each("a = 200", ["0xc8", "OK", True, [200], 201]) == [False] * 5
    assert each("a <> 200", ["OK", None]) == [True, None]


def test_a_text_in_quotes_keeps_its_spelling():
    assert each("a = '007'", ["007", "7", 7]) == [True, False, False]
    assert each("a = '7'", ["007", "7", 7, 7.0]) == [False, True, True, True]
    assert each("a = '1.10'", ["1.10", "1.1", 1.10]) == [True, False, True]


def test_two_fields_are_equal_as_quantities_but_not_as_codes():
    assert all(each("a = b", [("10.50", 10.5), ("10.50", "10.5"), ("0.0", 0), ("x", "x")]))
    assert not any(each("a = b", [("007", "7"), ("007", 7), ("0e12", "0e34"), ("x", 1)]))
    assert each("a = b", [([1], [1])]) == [FAILED]


def test_fields_are_ordered_as_numbers_or_times_where_both_are():
    pairs = [("9", "10"), (9, "10"), ("-2", "-1"), ("a10", "a9"), (10, "x")]
    pairs += [("2013-07-04T12:00+05:00", "2013-07-04T08:00Z"), (JULY_4, "2013-07-05")]
    assert each("a < b", pairs) == [True] * len(pairs)
    assert each("a < '10'", ["9", 9]) == [True, True]
    assert each("a < '2014'", ["2013-07-04"]) == [True]
    assert each("cast(a as text) < cast(b as text)", [("9", "10"), (9, 10)]) == [False, False]
    dates = [("04/03/2013", "03/04/2013")]
    assert each("a < b", dates) == [FAILED]
    assert each("a < b", dates, time_format="day-first") == [True]


@pytest.mark.parametrize("big", [2**53 + 1, 2**63 - 1, 2**64 + 1, -(2**63) - 1, 10**40 + 1])
def test_whole_numbers_are_exact(big):
    values = [big, str(big), big - 1, str(big - 1), 0.5]
    assert each(f"a = {big}", values) == [True, True, False, False, False]
    assert each("a > b", [(str(big), big - 1), (big, str(big))]) == [True, False]
    assert each("a * 3 - 1", values, "number") == [big * 3 - 1] * 2 + [big * 3 - 4] * 2 + [0.5]
    assert each("concat(a + 1)", values, "text")[::2] == [str(big + 1), str(big), "1.5"]
    assert each("a * a % 1000", values, "number")[0] == big * big % 1000


def test_a_whole_float_is_a_whole_number():
    assert each("a * 9007199254740993", [3, 3.0, "3.0"], "number") == [3 * (2**53 + 1)] * 3
    assert each("concat(a / 2)", [4, 5, -0.0], "text") == ["2", "2.5", "0"]
    halves = [0.5, "2.5", -2.5, 0.49999999999999994, 1e20, "true"]
    assert each("cast(a as integer)", halves, "number") == [1, 3, -3, 0, 10**20, 1]


def test_booleans_and_their_texts():
    values = [True, "true", "True", False, "FALSE"]
    for condition in ("a", "a = true", "a = 'true'", "a = 'True'", "a <> false"):
        assert each(condition, values) == [True, True, True, False, False]
    assert each("a", [1, "0", "t", "yes", 2]) == [True, False, True, True, FAILED]
    assert each("a <> true", ["N", "maybe"]) == [True, FAILED]
    assert each("a + 1", [True, "true"], "number") == [FAILED] * 2


def test_what_is_null():
    nulls = [(), None, "", "NA", "-", float("nan"), float("inf")]
    assert each("a is null", nulls) == [True] * len(nulls)
    assert each("a > 0", nulls) == [None] * len(nulls)
    assert each("a is null", [0, False, {}, [], b"\xff", "inf"]) == [False] * 6
    assert each("a is null", ["NA", "-999", -999, -999.0], markers=("-999",)) == [
        False,
        *[True] * 3,
    ]


def test_a_marker_is_its_text_beside_text_and_otherwise_null():
    assert each("a in ('NA', 'EU')", ["NA", "EU", "-", "AS"]) == [True, True, False, False]
    assert each("a < '10'", ["NA"]) == each("a = 1", ["NA"]) == [None]
    assert each("a is null", ["NA"]) == [True]
    assert each("a <> ''", ["", "x"]) == [None, True]


def test_decimal_applies_to_text_in_fields_and_not_to_literals():
    assert each("a * 1.5", ["1.000,5", 1000.5, "1.5"], "number", decimal=",") == [
        *(1500.75, 1500.75, FAILED)
    ]
    assert each("coalesce(a, 0.5) + 1", [None], "number", decimal=",") == [1.5]


def test_a_field_is_compared_with_a_date_as_a_time():
    values = [NOON, "2013-07-04 12:00:00", "2013-07-04T14:00+02:00", JULY_4 // 1000 + 43_200]
    assert all(each("a = '2013-07-04T12:00:00Z'", values))
    assert all(each("a between '2013-07-04' and '2013-07-04 12:00'", [*values, NOON.date()]))
    assert each("a < '2013-07-04 13:00'", [NOON], timezone="Europe/Paris") == [False]
    assert each("a > '2013-07-04'", ["soon", "05/07/2013"]) == [FAILED, FAILED]
    assert each("a = '2013-07-04'", ["soon", "04/07/2013"]) == [FAILED, FAILED]
    assert each("a >= '09:00'", ["2013-07-04 08:00:00", "10:00"]) == [FAILED, True]
    assert each("a >= '2013-07'", ["2013-07-04", "2013-06-30"]) == [True, False]
    assert all(each("a = '2013-07-04'", ["04.07.13", "2013-07-04"], time_format="%d.%m.%y"))


@pytest.mark.parametrize(
    ("array", "text"),
    [
        (pa.array([Decimal("1.50")]), "1.5"),
        (pa.array([Decimal("100.00")]), "100"),
        (pa.array([Decimal("0E-10")], pa.decimal128(20, 10)), "0"),
        (pa.array([Decimal(f"{10**30 + 1}.0")]), str(10**30 + 1)),
        (pa.array([2**64 - 1], pa.uint64()), str(2**64 - 1)),
        (pa.array([-7], pa.int8()), "-7"),
        (pa.array([1.25], pa.float32()), "1.25"),
        (pa.array(["x"], pa.large_string()).dictionary_encode(), "x"),
        (pa.array([NOON], pa.timestamp("ns", "Asia/Tokyo")), "2013-07-04T12:00:00Z"),
        (pa.array([dt.datetime(2013, 7, 4, 0, 0, 10, 20)]), "2013-07-04T00:00:10.00002"),
        (pa.array([NOON.date()]), "2013-07-04"),
        (pa.array([dt.time(10)]), "10:00:00"),
    ],
    ids=str,
)
def test_a_native_value_acts_as_its_text(array, text):
    table = pa.table({"a": array})
    assert values_of("a", table, "text") == [text]
    for sql, kind in (("a + 1", "number"), ("a", "time"), ("a > '1'", "condition")):
        assert values_of(sql, table, kind) == values_of(sql, [{"a": text}], kind)


def test_a_failure_can_be_guarded():
    pairs = [(6, 0), (6, 2)]
    assert each("a / b > 1", pairs) == each("a % b = 0", pairs) == [FAILED, True]
    assert (
        each("b <> 0 and a / b > 1", pairs) == each("a / b > 1 and b <> 0", pairs) == [False, True]
    )
    assert each("b = 0 or a / b > 5", pairs) == [True, False]
    assert each("case when b = 0 then 0 else a / b end", pairs, "number") == [0, 3]
    assert each("coalesce(a, 1 / b)", [(6, 0), (None, 0)], "number") == [6, FAILED]
    assert each("coalesce(try_cast(a as double), 0)", ["x", "2"], "number") == [0, 2]


@pytest.mark.parametrize(
    "condition",
    [
        *("a / b is null", "not a / b = 1", "coalesce(a / b, 1) = 1", "concat(a / b) = 'x'"),
        *("case when a / b > 1 then true else true end", "try_cast(a / b as text) = 'x'"),
        *("a * 1e308 > 0", "a / 1e-308 > 0", "cast(concat(a, 'x') as integer) = 1"),
    ],
)
def test_a_failure_is_not_hidden_by_accident(condition):
    assert each(condition, [(6, 0)]) == [FAILED]


def test_concat_has_a_limit():
    assert each("length(concat(a, a))", ["x" * 32_768, "x" * 32_769], "number") == [65_536, FAILED]


def test_no_value_depends_on_its_neighbours():
    rng = random.Random(0)
    values = [None, "", 0, -3, 2.5, "2.5", "07", "+7", "1e3", " 4", "x", True, "true", {}, b"\xff"]
    values += [2**53 + 1, 2**63, str(2**70), 1e300, "1e999", "nan", "2013-07-04", NOON, "1/2/2013"]
    cases = [(f"a {symbol} b", "number") for symbol in "+-*/%"]
    cases += [("a = b", "condition"), ("a <= b", "condition"), ("a in (0, 2.5, 'x')", "condition")]
    cases += [
        ("concat(a * b, a)", "text"),
        ("coalesce(a, b) + 1372896000", "time"),
        ("coalesce(a, b)", "time"),
    ]
    cases += [("cast(a as integer) - b", "number"), ("cast(a - b as boolean)", "condition")]
    for text, kind in cases:
        found = each(text, [(rng.choice(values), rng.choice(values)) for _ in range(100)], kind)
        assert len(set(found)) > 2
