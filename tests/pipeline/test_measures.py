"""Definitions of measures: what is refused and where, and their one spelling."""

import random

import pytest

from gmstream.errors import ConfigError
from gmstream.pipeline.fields import Fields
from tests.formats.decoding import decode

KNOWN = ("count(*) as n", "sum(x) as s")


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("^", "A name is expected"),
        ("count(*)^", "A name is expected"),
        ("count(*) as ^_a", "Give a name"),
        ('count(*) as ^"a b"', "Give a name"),
        ("count(*) as ^end", "Give a name"),
        ("count(*) as ^N", "already has a column"),
        ("count(*) as ^s_low", "already has a column"),
        ("count(*) as ^edge", "already has a column"),
        ("count(*) as ^cardinality", "already has a column"),
        ("^avg(x) as a", "'avg' is no aggregate"),
        ("^count() as a", "Write count(*)"),
        ("^count(a, b) as a", "Write count(*)"),
        ("^count(distinct) as a", "Write count(*)"),
        ("^sum(x, y) as a", "Write sum(number)"),
        ("^sum(distinct x) as a", "Write sum_distinct(id, weight)"),
        ("^sum_distinct(x) as a", "Write sum_distinct(id, weight)"),
        ("^sum_distinct(x, ) as a", "Write sum_distinct(id, weight)"),
        ("sum^(x as a", "not closed"),
        ("sum(^'x') as a", "is not a number"),
        ("sum(^x > 1) as a", "where a number is needed"),
        ("sum(1 + ^abs(x)) as a", "There is no function 'abs'"),
        ("count(distinct ^'x') as a", "reads no field"),
        ("sum(x) ^/ 2 as a", "stands alone"),
        ("count(*) as b^, sum(x) as a", "Give each measure by itself"),
        ("^1 + sum(x) as a", "stands alone"),
        ("count(*) ^where x > 1 as a", "stands alone"),
        ("count(*) filter (where^) as a", "One condition"),
        ("count(*) filter (where^ x, y) as a", "One condition"),
        ("count(*) filter (where ^true) as a", "reads no field"),
        ("count(*) filter (where ^x + 1) as a", "is needed"),
        ("count(*) filter (where x ^&& y) as a", "is not expected"),
        ("n / ^bytes as a", "'bytes' is no aggregate or earlier formula. There are n, s"),
        ("n / ^a as a", "no aggregate or earlier formula"),
        ("n + ^'x' as a", "A formula has only"),
        ("n ^.5 as a", "syntax is wrong"),
        ("^n % 2 as a", "A formula has only"),
        ("n * ^1e999 as a", "over the limit"),
        ("^1 + 2 as a", "uses no measure"),
        ("count(^" + "(" * 40 + "x" + ")" * 40 + ") as a", None),
    ],
)
def test_a_mistake_is_refused_with_its_position(text, problem):
    with pytest.raises(ConfigError, match=r"^measure has a mistake at position ") as raised:
        Fields(key="edge", measure=(*KNOWN, text.replace("^", "")))
    if problem:
        assert f"position {text.index('^') + 1} of" in str(raised.value)
        assert problem in str(raised.value)


@pytest.mark.parametrize(
    ("written", "spelt"),
    [
        ("COUNT ( * )FILTER(WHERE(a>=5)AND b)", "count(*) filter (where (a >= 5) and b)"),
        ("Count(DISTINCT(a),LOWER (B))", "count(distinct (a), lower(B))"),
        ("sum(Filter*Where+Distinct)", "sum(Filter * Where + Distinct)"),
        (
            "count(Filter) filter (where Where='A  B')",
            "count(Filter) filter (where Where = 'A  B')",
        ),
        ("sum(CAST(a AS Integer)- -1)", "sum(cast(a as integer) - - 1)"),
    ],
)
def test_a_definition_has_one_spelling_and_fields_keep_their_case(written, spelt):
    fields = Fields(measure=f"{written} AS m")
    assert fields.measure_texts == [f"{spelt} as m"]
    assert Fields(measure=fields.measure_texts).measures == fields.measures
    assert all(name in written for name in fields.field_names(timed=False)[1:])


_WORDS = """
    count sum sum_distinct distinct filter where as ( ( ) ) , * / + - = > and not is null
    case when then else end cast integer lower coalesce in like between true
    n s x y Filter 1 0 .5 1e400 'a' '' ' " "a-b" é
    "id:length" "expr:x" "field:" kafka:key kafka:no x.y -- ; \udc80
""".split()  # noqa: SIM905
_SEEDS = [
    "count ( * ) filter ( where x > 1 and y is not null ) as m",
    "sum ( case when x = 1 then y else - 1 end ) as m",
    "count ( distinct lower ( x ) , y ) as m",
    "sum_distinct ( x , cast ( y as integer ) ) as m",
    "count ( x ) as m",
    "( 1 - n / s ) * - 2 as m",
]


def test_any_text_is_refused_with_a_position_or_reads_back_and_runs():
    draw, accepted = random.Random(1), 0
    events = {"x": 1, "y": 2}, {"x": None, "y": "a"}, {"x": [], "y": -1}, {}
    for _ in range(6000):
        words = draw.choice(_SEEDS).split()
        for _ in range(draw.choice([1, 1, 2, 4])):
            at = draw.randrange(len(words) + 1)
            words[at : at + draw.randrange(3)] = draw.choices(_WORDS, k=draw.randrange(3))
        text = " ".join(words)
        try:
            fields, refusal = Fields(measure=(*KNOWN, text)), ""
        except ConfigError as error:
            refusal = str(error)
        if refusal:
            assert refusal.startswith("measure has a mistake at position "), text
            continue
        accepted += 1
        assert Fields(measure=fields.measure_texts).measures == fields.measures, text
        batch = decode(*events, measure=("count(*) as n", "sum(1) as s", text))
        assert len(batch.events) + len(batch.rejections) == len(events), text
    assert accepted > 300
