"""What the schema says about one setting, and the checks that follow from it."""

import dataclasses
import functools
import re
from collections.abc import Mapping
from numbers import Integral
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, cast, get_args, get_origin

from gmstream.errors import ConfigError
from gmstream.settings.names import check_known

Group = TypeVar("Group", bound=Mapping[str, object])


@dataclasses.dataclass(frozen=True)
class Setting:
    """Texts are Markdown, with links as they are written in docs/configuration.md."""

    help: str
    more: str = ""
    """Further sentences, which `--help` leaves out."""
    default: Any = None
    default_text: str = ""
    """What applies when the setting is left out, where `default` does not say."""
    limits: tuple[int, int] | None = None
    """The least and the greatest value of a whole number."""
    metavar: str | None = None
    repeats: bool = False
    """Whether its flag can be given several times, to make a list."""
    fixed: bool = False
    """Whether it is stored with the sketches, and so cannot change."""
    has_flag: bool = True
    keyword: str = ""
    """Its name in Python. `settings_of` fills in this and `types`."""
    types: tuple[Any, ...] = ()

    @property
    def choices(self) -> tuple[str, ...]:
        literals = (kind for kind in self.types if get_origin(kind) is Literal)
        return get_args(next(literals, None))

    @property
    def shown_default(self) -> str:
        """Empty if the setting is off by default."""
        if self.default_text or self.default is False or self.default in (None, ()):
            return self.default_text
        return f"`{self.default}`"


@functools.cache
def settings_of(*groups: type) -> Mapping[str, Setting]:
    """The members of some groups of the schema, by their names in TOML."""
    settings = {}
    for group in groups:
        for keyword, annotation in group.__annotations__.items():
            kind, setting = get_args(annotation)
            types = get_args(kind) if get_origin(kind) in (Union, UnionType) else (kind,)
            settings[keyword.rstrip("_")] = dataclasses.replace(
                setting, keyword=keyword, types=types
            )
    return settings


def select(given: Mapping[str, Any], *groups: type) -> dict[str, Any]:
    """The given settings that belong to these groups. None means that one is not given."""
    return {name: given[name] for name in settings_of(*groups) if given.get(name) is not None}


def check(group: type[Group], given: Mapping[str, Any], owner: str | None = None) -> Group:
    """Every member of a group, with its given value or its default.

    Other names are ignored, unless `given` is all for one `owner`, whom the error then names.
    """
    settings = settings_of(group)
    if owner:
        check_known(given, settings, owner)
    checked = {}
    for name, setting in settings.items():
        value = given.get(name)
        if value is None:
            value = setting.default
        elif set(setting.types) - {NoneType} == {bool} and not isinstance(value, bool):
            raise ConfigError(f"{name} is {value!r}: it must be true or false")
        elif setting.choices and not (isinstance(value, str) and value in setting.choices):
            *others, last = map(repr, setting.choices)
            raise ConfigError(f"{name} is {value!r}: give {', '.join(others)} or {last}")
        elif setting.limits:
            low, high = setting.limits
            is_whole = isinstance(value, Integral) and not isinstance(value, bool)
            if not (is_whole and low <= int(value) <= high):
                raise ConfigError(f"{name} is {value!r}: give a number from {low} to {high}")
            value = int(value)
        checked[setting.keyword] = value
    return cast(Group, checked)


def without_links(markdown: str) -> str:
    return re.sub(r"\[([^\[\]]+)\]\([^)]+\)", r"\1", markdown)
