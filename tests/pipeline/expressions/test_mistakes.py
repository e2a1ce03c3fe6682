import random

import pytest

from gmstream.errors import ConfigError
from gmstream.events.limits import (
    MAX_EXPRESSION_DEPTH,
    MAX_EXPRESSION_LENGTH,
    MAX_EXPRESSION_NESTING,
)
from gmstream.pipeline.fields import Fields
from tests.formats.decoding import decode

# The mark stands before the character whose position the error must give.
MISTAKES = [
    ("a ▸= ", "syntax is wrong"),
    ("a = 1 ▸b", "syntax is wrong at 'b'"),
    ("a = 1▸; drop table t", "';' is not expected"),
    ("a = 1▸, b", "syntax"),
    ("a = 0▸x1f", "syntax is wrong"),
    ("a = ▸'GET", "Close each quote"),
    ('▸"a = 1', "Close each quote"),
    ("(a = ▸1", "syntax is wrong"),
    ("a = 1▸)", "syntax is wrong"),
    ("case when a then ▸b", "syntax is wrong"),
    ("▸end > 1", "needs quotes"),
    ("▸@timestamp > 1", "double quotes"),
    ("a▸[1] = 1", "double quotes"),
    ("a ▸|| b = 'x'", "concat"),
    ("a ▸&& b", "in words"),
    ("a▸::int = 1", "cast"),
    ("a ▸-- b", "is not expected"),
    ("a ▸ilike 'x'", "syntax is wrong"),
    ("a in (select ▸1)", "syntax is wrong"),
    ("▸a in ()", "A list in parentheses"),
    ("▸a in b", "list in parentheses"),
    ("(▸a, b) = c", "not supported"),
    ("a between ▸1", "syntax"),
    ("▸a is true", "Only null"),
    ("▸a = null", "is null"),
    ("▸a = ''", "is null"),
    ("▸a < b < c", "inside another"),
    ("▸a in (1) = b", "inside another"),
    ("a = lower(b) ▸is null", "Add parentheses"),
    ("▸a > true", "no order"),
    ("a and ▸now(b)", "no function 'now'"),
    ("a = ▸read_text('/etc/passwd')", "no function"),
    ("a = ▸lower(b, c)", r"Write lower\(text\)"),
    ("a = ▸lower()", "number of arguments"),
    ("a = ▸split_part(b, '/')", "number of arguments"),
    ("a = ▸split_part(b, '/', 0)", "from 1 up"),
    ("a = split_part(b, ▸c, 1)", "must be a constant"),
    ("a = ▸regexp_extract(b, '(')", "not valid for RE2"),
    ("a = ▸regexp_extract(b, 'x)(y')", "not valid for RE2"),
    ("a = ▸regexp_extract(b, '(?=x)')", "not valid for RE2"),
    ("a = ▸regexp_extract(b, '(x)', 2)", "no group 2"),
    ("a = ▸regexp_extract(b, '(x)', 9)", "to 8"),
    (r"a = ▸regexp_extract(b, '\C')", "cut a character"),
    ("a like ▸b", "must be a constant"),
    ("▸a like 'x!' escape '!'", "ends with its escape"),
    ("▸a like 'x' escape '!!'", "one character"),
    ("cast(a as ▸blob) = b", "no type 'blob'"),
    ("a = ▸kafka:offset", "no 'kafka:offset'"),
    ("a + ▸'x' > 1", "'x' is not a number"),
    ("a > ▸1e999", "over the limit"),
    ("▸a > '2013-02-30'", "is not a time"),
    ("▸a > '04/07/2013'", "ordered as text"),
    ("▸a + 1", "where true or false is needed"),
    ("▸'status = 200'", "not true or false"),
    ("a = '▸\udcff'", "not UTF-8"),
]


@pytest.mark.parametrize(("marked", "complaint"), MISTAKES)
def test_a_mistake_is_refused_with_its_position(marked, complaint):
    with pytest.raises(ConfigError, match=complaint) as caught:
        Fields(where=marked.replace("▸", ""))
    assert f"where has a mistake at position {marked.index('▸') + 1} " in str(caught.value)


@pytest.mark.parametrize(
    ("write", "limit"),
    [
        (lambda n: "id = 1".ljust(n), MAX_EXPRESSION_LENGTH),
        (lambda n: "(" * n + "id = 1" + ")" * n, MAX_EXPRESSION_NESTING),
        (lambda n: "lower(" * n + "id" + ")" * n + " = 1", MAX_EXPRESSION_NESTING),
        (lambda n: "case when id then " * n + "true" + " end" * n, MAX_EXPRESSION_NESTING),
        (lambda n: "id" + " + 0" * (n - 2) + " = 1", MAX_EXPRESSION_DEPTH),
    ],
)
def test_a_limit_can_be_reached_but_not_passed(write, limit):
    assert len(decode({"id": 1}, where=write(limit)).events) == 1
    with pytest.raises(ConfigError, match="the limit of"):
        Fields(where=write(limit + 1))


@pytest.mark.parametrize("prefix", ["not ", "- "])
def test_a_very_deep_expression_is_refused(prefix):
    with pytest.raises(ConfigError, match="nested"):
        Fields(where=prefix * 4000 + "a")


def test_long_lists_are_not_deep():
    numbers = range(2, 1000)
    for where in (" or ".join(f"id = {n}" for n in numbers), f"id in {tuple(numbers)}"):
        assert decode({"id": 1}, {"id": 999}, where=where).events.rows.tolist() == [1]


def test_random_words_are_refused_or_run():
    operands = ["a", "b", "'x'", "1", "null", "true", "(a)", "(a, 1)", "not a", "-b", "lower(a)"]
    operands += ["cast(a)", "cast(a, 'int')", "cast(a as int)", "case a end", "(a as int)"]
    operands += ["case when a end", "case when a then b end", "case a else b end", "coalesce(a)"]
    operators = ["=", "<", "+", "and", "or", "in", "not in", "like", "not like", "escape", "is"]
    operators += ["is not", "between", "as", ",", "when", "then", "else"]
    rng, ran = random.Random(0), 0
    for _ in range(3000):
        words = [
            rng.choice(part) for _ in range(rng.randint(1, 3)) for part in (operators, operands)
        ]
        try:
            batch = decode({"id": 1, "a": 1, "b": "x"}, where=" ".join(words[1:]))
        except ConfigError:
            continue
        assert len(batch.events) + batch.filtered + len(batch.rejections) == 1
        ran += 1
    assert ran > 200
