"""The settings that can be given for each measure: `top`, `unit` and `compact`."""

import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral

from gmstream.errors import ConfigError
from gmstream.events.measures import DISTINCT, Measure
from gmstream.sketch.top import MAX_TOP

_MAX_UNIT_LENGTH = 32
_NAMED = re.compile(r"\w+=")


def parse_tops(value: object, measures: Mapping[str, Measure]) -> dict[str, int]:
    """By the measures for which it is given. A plain number is for the first weighted sketch."""
    tops = {}
    for name, top in _by_measure("top", value, weighted_names(measures.values())).items():
        top = int(top) if isinstance(top, str) and top.isdecimal() and len(top) < 9 else top
        if not isinstance(top, Integral) or isinstance(top, bool) or not 0 <= int(top) <= MAX_TOP:
            raise ConfigError(f"top is {top!r}: give a number from 0 to {MAX_TOP}")
        tops[name] = int(top)
    return tops


def parse_units(value: object, measures: Mapping[str, Measure]) -> dict[str, str]:
    """By the measures for which it is given. A plain word is for the first."""
    units = {}
    for name, unit in _by_measure("unit", value, list(measures)).items():
        if not (
            isinstance(unit, str)
            and unit.isprintable()
            and 0 < len(unit.strip()) <= _MAX_UNIT_LENGTH
        ):
            raise ConfigError(
                f"unit is {unit!r}: give bytes, a currency such as EUR, or a word of up to "
                f"{_MAX_UNIT_LENGTH} characters"
            )
        units[name] = unit.strip()
    return units


def names_measure(value: object) -> bool:
    """Whether the flags for `top` or `unit` include one such as `sent=bytes`."""
    return isinstance(value, tuple) and any(map(_NAMED.match, value))


def parse_compact(value: object, measures: Mapping[str, Measure]) -> frozenset[str]:
    """The measures whose sketches are compact."""
    able = [name for name, it in measures.items() if it.is_sketch]
    if value is None or isinstance(value, bool):
        return frozenset(able if value else ())
    names = value if isinstance(value, list | tuple) else [value]
    if others := [name for name in names if name not in able]:
        raise ConfigError(
            f"compact is for measures of distinct ids, which {others[0]!r} is not: give true, or a "
            f"list of some of {able}"
        )
    return frozenset(map(str, names))


def weighted_names(measures: Iterable[Measure]) -> list[str]:
    """The measures that can have heaviest ids."""
    return [
        it.name
        for it in measures
        if it.is_sketch and it.name != DISTINCT and not (it.definition and it.is_count)
    ]


def _by_measure(setting: str, value: object, names: Sequence[str]) -> dict[str, object]:
    """`value` is one value, a mapping by measure, or texts such as `sent=bytes`."""
    if value is None or (value == 0 and not names):
        return {}
    if not names:
        raise ConfigError(
            f"{setting} needs a measure with weights, such as sum_distinct(id, weight)"
        )
    given = dict(value) if isinstance(value, Mapping) else {}
    for item in (
        () if isinstance(value, Mapping) else value if isinstance(value, list | tuple) else [value]
    ):
        name, own = str(item).split("=", 1) if _NAMED.match(str(item)) else (names[0], item)
        given[name] = own
    for name in given.keys() - set(names):
        raise ConfigError(f"{setting} names the measure {name!r}: it can be for {', '.join(names)}")
    return given
