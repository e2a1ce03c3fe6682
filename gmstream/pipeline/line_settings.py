"""The settings that say how lines of text are read."""

import re
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from gmstream.errors import ConfigError
from gmstream.events.limits import MAX_PATTERN_LENGTH

MORE_COLUMNS = "..."
"""As the last of `columns`, it lets a row have further cells."""

# Escapes and classes are matched so that a parenthesis within one is not taken for a group.
_TOKEN = re.compile(
    r"\\Q.*?(?:\\E|\Z)|\\.|\[\^?\]?(?>\[:\^?\w+:\]|\\.|[^\]])*+\]?"
    r"|(?P<group>\((?:\?P?<(?P<name>\w+)>|(?!\?)))",
    re.DOTALL,
)


class LineSettings(NamedTuple):
    columns: tuple[str, ...] | None = None
    pattern: str | None = None
    separator: str | None = None
    quote: str | None = None
    comment: str | None = None
    joins_time: bool = True
    """Whether `time` means the columns date and time together, in text with no header row."""
    states_gmt: bool = False
    """Whether a W3C log's times get their zone written out, so that `timezone` leaves them."""

    def check(self) -> None:
        mark = self.separator
        if mark is not None and (len(mark) != 1 or not mark.isascii() or mark in '"\r\n\0'):
            raise ConfigError(f"separator is {mark!r}: give one ASCII character, such as ';'")
        if self.comment and not (self.comment.isprintable() and self.comment[0] not in ' "'):
            raise ConfigError(
                f"comment is {self.comment!r}. Give the text that comments begin with, such as '#'."
            )
        if self.columns is not None:
            _check_columns(self.columns)
        if self.pattern is not None:
            _check_pattern(self.pattern)
            for setting in ("columns", "separator", "quote"):
                if getattr(self, setting) is not None:
                    raise ConfigError(
                        f"Both pattern and {setting} are set. A pattern finds the fields by "
                        "itself, so leave out one of them."
                    )


def group_names(pattern: str) -> list[str]:
    return [token["name"] for token in _TOKEN.finditer(pattern) if token["name"]]


def capturing(pattern: str, names: Collection[str]) -> str:
    """The pattern with only these groups captured. Arrow refuses a group that has no name."""

    def rewrite(token: re.Match[str]) -> str:
        if not token["group"]:
            return token[0]
        return f"(?P<{token['name']}>" if token["name"] in names else "(?:"

    return _TOKEN.sub(rewrite, pattern)


def _check_columns(columns: tuple[str, ...]) -> None:
    names = columns[:-1] if columns[-1:] == (MORE_COLUMNS,) else columns
    if not any(names) or MORE_COLUMNS in names:
        raise ConfigError(
            f"columns is {','.join(columns)!r:.200}. Name the cells in order, as in "
            f"'time,key,id'. {MORE_COLUMNS!r} may come last, for any further cells."
        )
    _check_distinct("columns", list(filter(None, names)))


def _check_pattern(pattern: str) -> None:
    if len(pattern) > MAX_PATTERN_LENGTH:
        raise ConfigError(f"pattern is longer than the limit of {MAX_PATTERN_LENGTH:,} characters.")
    names = group_names(pattern)
    _check_distinct("pattern", names)
    try:
        pc.extract_regex(pa.array([""]), capturing(pattern, names))
    except (pa.ArrowInvalid, UnicodeError) as error:
        raise ConfigError(
            f"pattern cannot be used: {str(error)[:200]!r}. It is in the syntax of RE2, which has "
            "no lookaround or backreferences. A group's name is letters, digits and underscores."
        ) from None
    if not names:
        raise ConfigError(r"pattern has no named group. Write each field as in (?P<id>\S+).")


def _check_distinct(setting: str, names: list[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise ConfigError(f"{setting} has the name {name!r} twice. Rename one of them.")
