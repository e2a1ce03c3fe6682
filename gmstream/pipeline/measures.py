"""Parsing the setting `measure`: an aggregate or a formula, and its name.

count(*) | count(x) | sum(x) | count(distinct id, ...) | sum_distinct(id, ..., weight)
    [filter (where condition)] as name
1 - working_set / sent as name
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from sqlglot import exp

from gmstream.errors import ConfigError
from gmstream.events.limits import MAX_EXPRESSION_DEPTH, MAX_EXPRESSION_LENGTH, MAX_MEASURES
from gmstream.events.measures import CARDINALITY, DISTINCT, Formula, Measure, Operation
from gmstream.pipeline.expressions.conversions import Type
from gmstream.pipeline.expressions.expression import check_text, placing_mistakes
from gmstream.pipeline.expressions.nodes import Field
from gmstream.pipeline.expressions.numbers import MAX_NUMBER
from gmstream.pipeline.expressions.parser import GRAMMAR, WORD, Mistake, parse_sql, parse_tree
from gmstream.pipeline.names import EXPRESSION, ID_LENGTH

Words = list[re.Match[str]]

_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,63}")
_RESERVED = (CARDINALITY, DISTINCT, "start", "end", "truncated", "widened", "left_out")
_USAGE = {
    "count": "count(*), count(value) or count(distinct id)",
    "sum": "sum(number)",
    "sum_distinct": "sum_distinct(id, weight)",
}
_OPERATORS: dict[type, str] = {exp.Add: "+", exp.Sub: "-", exp.Mul: "*", exp.Div: "/"}
_MAX_FORMULA_TERMS = 256


def parse_measures(
    texts: Sequence[str], implied: Sequence[Measure], dimensions: Sequence[str]
) -> dict[str, Measure]:
    """All of a stream's measures by name, the `implied` ones first. Raises ConfigError."""
    if len(texts) > MAX_MEASURES:
        raise ConfigError(f"measure has {len(texts)} definitions, and the limit is {MAX_MEASURES}.")
    measures = {measure.name: measure for measure in implied}
    names = [*measures]
    formulas = []
    for text in texts:
        with placing_mistakes("measure", text):
            check_text(text)
            name, words = _split_name(list(WORD.finditer(text)), names, dimensions)
            names.append(name)
            if (aggregate := _aggregate(name, words)) is None:
                formulas.append((text, name, words))
            else:
                measures[name] = _check_length(aggregate)
    for text, name, words in formulas:  # which may use any aggregate, and earlier formulas
        with placing_mistakes("measure", text):
            formula = _formula(parse_sql(words), words, measures)
            measures[name] = Measure(name, _spelling(words), formula=formula)
            if not measures[name].parts:
                raise Mistake(0, "This uses no measure. Write an aggregate such as count(*)")
            _check_length(measures[name])
    return {name: measures[name] for name in names}


def _check_length(measure: Measure) -> Measure:
    """Its one spelling is what is stored and read back, and it may have more spaces."""
    if len(f"{measure.definition} as {measure.name}") > MAX_EXPRESSION_LENGTH:
        raise Mistake(0, f"With spaces, it is longer than {MAX_EXPRESSION_LENGTH:,} characters")
    return measure


def _split_name(words: Words, taken: Sequence[str], dimensions: Sequence[str]) -> tuple[str, Words]:
    if len(words) < 3 or words[-2][0].lower() != "as":
        end = words[-1].end() if words else 0
        raise Mistake(end, "A name is expected, as in 'count(*) as requests'")
    name, start = words[-1][0], words[-1].start()
    if not _NAME.fullmatch(name) or name.lower() in GRAMMAR:
        raise Mistake(start, "Give a name of up to 64 letters, digits and _ that is no word of SQL")
    columns = [f"{other}{end}" for other in taken for end in ("", "_low", "_high")]
    used = {column.lower() for column in (*columns, *dimensions, *_RESERVED)}
    if used & {f"{name.lower()}{end}" for end in ("", "_low", "_high")}:
        raise Mistake(start, f"The table already has a column for {name!r}. Choose another name")
    return name, words[:-2]


def _aggregate(name: str, words: Words) -> Measure | None:
    """None if the words have no call, and so may be a formula."""
    calls = [word for word in words if word["call"] is not None and word[0].lower() not in GRAMMAR]
    if not calls:
        return None
    function = calls[0][0].lower()
    if function not in _USAGE:
        raise Mistake(
            calls[0].start(),
            f"{function!r:.60} is no aggregate. Use count, sum or sum_distinct. For an average, "
            "name a sum and a count, and divide them in a third measure",
        )
    arguments, rest = _in_parentheses(words[1:]) if calls[0] is words[0] else ([], words)
    condition = None
    if [word[0].lower() for word in rest[:3]] == ["filter", "(", "where"]:
        (filtering, *others), rest = _in_parentheses(rest[1:])
        if others or len(filtering) < 2:
            raise Mistake(filtering[0].end(), "One condition is expected")
        _parsed(filtering[1:], Type.BOOLEAN, reads_field=True)
        condition = _spelling(filtering[1:])
    if comma := next((word for word in rest[:3] if word[0] == ","), None):
        raise Mistake(comma.start(), "Give each measure by itself: repeat the flag, or use a list")
    if rest:
        raise Mistake(
            rest[0].start(),
            "An aggregate stands alone, or with filter (where ...). To compute with it, name it "
            "and use that name in another measure",
        )
    is_distinct = bool(arguments[0]) and arguments[0][0][0].lower() == "distinct"
    arguments[0] = arguments[0][is_distinct:]
    listed = "distinct " * is_distinct + ", ".join(map(_spelling, arguments))
    definition = f"{function}({listed})" + (f" filter (where {condition})" if condition else "")
    measure = Measure(name, definition, condition=condition)
    if all(arguments):
        match function, is_distinct, arguments:
            case "count", False, [[word]] if word[0] == "*":
                return measure
            case "count", False, [value]:
                _parsed(value, Type.TEXT)
                present = f"({_spelling(value)}) is not null"
                both = f"({condition}) and {present}" if condition else present
                _check_spelt(both, Type.BOOLEAN, value[0].start())
                return replace(measure, condition=both)
            case "count", True, ids:
                return replace(measure, id=_ids(ids))
            case "sum", False, [value]:
                return replace(measure, value=_parsed(value, Type.NUMBER))
            case "sum_distinct", False, [*ids, value] if ids:
                return replace(measure, id=_ids(ids), value=_parsed(value, Type.NUMBER))
    usage = _USAGE["sum_distinct" if is_distinct and function == "sum" else function]
    raise Mistake(words[0].start(), f"Write {usage}")


def _in_parentheses(words: Words) -> tuple[list[Words], Words]:
    """The items of the list that `words` begin with, and the words after it."""
    items: list[Words] = [[]]
    depth = 0
    for place, word in enumerate(words):
        depth += (word[0] == "(") - (word[0] == ")")
        if not depth:
            return items, words[place + 1 :]
        if word[0] == "," and depth == 1:
            items.append([])
        elif place:
            items[-1].append(word)
    raise Mistake(words[0].start(), "This parenthesis is not closed")


def _ids(arguments: Sequence[Words]) -> tuple[str, ...]:
    return tuple(_parsed(words, Type.TEXT, reads_field=True) for words in arguments)


def _parsed(words: Words, wanted: Type, *, reads_field: bool = False) -> str:
    """An argument as a setting would name it: a field, or `expr:` and SQL."""
    start = words[0].start()
    try:
        tree = parse_tree(words[0].string[start : words[-1].end()], wanted, named=False)
    except Mistake as mistake:
        raise Mistake(start + mistake.start, str(mistake)) from None
    if reads_field and not tree.fields:
        raise Mistake(start, "This reads no field. Write a field's name bare or in double quotes")
    if isinstance(tree.root, Field) and not tree.root.name.startswith((EXPRESSION, ID_LENGTH)):
        return tree.root.name
    return EXPRESSION + _spelling(words)


def _check_spelt(text: str, wanted: Type, start: int) -> None:
    """SQL that is built from an argument may pass a limit that the argument did not."""
    try:
        check_text(text)
        parse_tree(text, wanted, named=False)
    except Mistake as mistake:
        raise Mistake(start, str(mistake)) from None


def _formula(tree: Any, words: Words, known: Mapping[str, Measure], depth: int = 0) -> Formula:
    def of(branch: Any) -> Formula:
        return _formula(branch, words, known, depth + 1)

    lines = [part.meta["line"] for part in tree.walk() if "line" in part.meta]
    word = words[min(lines, default=1) - 1]
    if depth > MAX_EXPRESSION_DEPTH:
        raise Mistake(word.start(), f"This is nested beyond {MAX_EXPRESSION_DEPTH} operators")
    if type(tree) in _OPERATORS:
        formula = Operation(_OPERATORS[type(tree)], of(tree.this), of(tree.expression))
        if _terms(formula) > _MAX_FORMULA_TERMS:
            raise Mistake(word.start(), f"This has more than {_MAX_FORMULA_TERMS} terms")
        return formula
    if isinstance(tree, exp.Paren):
        return of(tree.this)
    if isinstance(tree, exp.Neg):
        return Operation("-", 0.0, of(tree.this))
    if isinstance(tree, exp.Literal) and not tree.is_string:
        if float(tree.this) > MAX_NUMBER:
            raise Mistake(word.start(), f"This number is over the limit of {MAX_NUMBER:g}")
        return float(tree.this)
    if not isinstance(tree, exp.Column):
        raise Mistake(word.start(), "A formula has only measures, numbers, + - * / and parentheses")
    if (measure := known.get(word[0])) is None:
        listed = f"There are {', '.join(known)}" if known else "Define an aggregate such as sum(x)"
        raise Mistake(word.start(), f"{word[0]!r:.60} is no aggregate or earlier formula. {listed}")
    return measure.name if measure.formula is None else measure.formula


def _terms(formula: Formula) -> int:
    return _terms(formula.left) + _terms(formula.right) if isinstance(formula, Operation) else 1


def _spelling(words: Words) -> str:
    """The same whatever the spaces and the case of keywords, so that definitions compare equal."""
    text, is_attached, before = "", True, ""
    for word in words:
        bare = word[0].lower()
        is_keyword = bare in GRAMMAR or before == "as"  # a type follows that
        is_call = word["call"] is not None and not is_keyword
        text += "" if is_attached or bare in (")", ",") else " "
        text += bare if is_keyword or is_call else word[0]
        is_attached, before = is_call or bare == "(", bare
    return text
