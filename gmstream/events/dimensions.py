"""The fields of a key as dimensions: choosing keys with `filter`, and regrouping them with `by`.

A key of several fields is stored as one text, which the pipeline joins. This splits it again.
"""

from collections.abc import Iterable, Mapping, Sequence

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gmstream.errors import InputError, QueryError
from gmstream.events.batch import ALL_KEY
from gmstream.sketch.ids import id_text

MAX_FILTER_VALUES = 1_000

Key = str | bytes | int | float
Filter = str | Iterable[str] | Mapping[str, Key | Iterable[Key]] | None
"""`{"country": ["FR", "DE"], "edge": "cdg"}`, or the same as texts such as `country=FR`."""
By = str | Iterable[str] | None

# While a key is split, bytes that UTF-8 never has stand for its escaped backslashes and colons.
_BACKSLASH, _COLON = b"\xfe", b"\xff"


class View(msgspec.Struct, frozen=True):
    """A `filter` and a `by`, with each dimension given by its place in the key."""

    width: int
    """How many dimensions a stored key has."""
    filter: tuple[tuple[int, tuple[str, ...]], ...]
    by: tuple[int, ...]
    """Empty to keep keys as they are."""

    def apply(self, keys: pa.LargeBinaryArray) -> pa.LargeBinaryArray:
        """The key that each stored key has in this view, or null if the filter leaves it out."""
        is_joined = self.width > 1
        parts = _split(keys, self.width) if is_joined else [keys]
        result = _join([parts[place] for place in self.by]) if is_joined and self.by else keys
        for place, values in self.filter:
            wanted = pa.array(values, pa.large_binary())
            if is_joined:
                wanted = _replace(wanted, (b"\\", _BACKSLASH), (b":", _COLON))
            result = pc.if_else(pc.is_in(parts[place], wanted), result, None)
        return result

    def has(self, key: bytes) -> bool:
        """Whether one stored key passes the filter. One with other dimensions does not."""
        parts = [key]
        if self.width > 1:
            hidden = key.replace(b"\\\\", _BACKSLASH).replace(b"\\:", _COLON).split(b":")
            parts = [part.replace(_BACKSLASH, b"\\").replace(_COLON, b":") for part in hidden]
        return len(parts) == self.width and all(
            parts[place].decode(errors="replace") in values for place, values in self.filter
        )


def rekeyed(
    keys: pa.LargeBinaryArray, dimensions: Sequence[str], others: Sequence[str]
) -> pa.LargeBinaryArray:
    """The same keys with other dimensions. One that they lack is empty."""
    values = dict(zip(dimensions, split_keys(keys, len(dimensions)), strict=True))
    empty = pa.repeat(pa.scalar(b"", pa.large_binary()), len(keys))
    parts = [values.get(name, empty) for name in others] or [empty]
    return _join([_replace(part, (b"\\", _BACKSLASH), (b":", _COLON)) for part in parts])


def split_keys(keys: pa.LargeBinaryArray, width: int) -> list[pa.LargeBinaryArray]:
    """The value of each dimension, in keys that have `width` of them."""
    if width < 2:
        return [keys] * width
    return [_join([part]) for part in _split(keys, width)]


def parse_view(
    dimensions: Sequence[str], filter: Filter, by: By, *, inherited: Filter = None
) -> View | None:
    """None if nothing is given. `inherited` filters the dimensions that `filter` does not name."""
    values = _parse_filter(dimensions, inherited) | _parse_filter(dimensions, filter)
    places = tuple(dict.fromkeys(_place(dimensions, name) for name in by_names(by)))
    places = () if places == tuple(range(len(dimensions))) else places
    if not (values or places):
        return None
    wanted = tuple((place, tuple(sorted(texts))) for place, texts in sorted(values.items()))
    return View(len(dimensions), wanted, places)


def _parse_filter(dimensions: Sequence[str], filter: Filter) -> dict[int, set[str]]:
    values: dict[int, set[str]] = {}
    for term in filter_terms(filter):
        if "=" not in term:
            raise QueryError(f"filter is {term!r}: write DIMENSION=VALUE. {_listed(dimensions)}")
        # The name of a computed dimension may have an equals sign in it.
        known = (name for name in dimensions if term.startswith(f"{name}="))
        name = max(known, key=len, default=term.partition("=")[0])
        values.setdefault(_place(dimensions, name), set()).add(term[len(name) + 1 :])
    return values


def filter_terms(filter: Filter) -> list[str]:
    """A filter as `DIMENSION=VALUE` texts, which is how a URL has it."""
    if isinstance(filter, Mapping):
        terms = []
        for name, given in filter.items():
            if not (values := _several(given)):
                raise QueryError(f"filter has no value for {name!r}: give one, or leave it out")
            terms += [f"{name}={key_text(value, 'filter')}" for value in values]
    else:
        terms = [] if filter is None else [key_text(term, "filter") for term in _several(filter)]
    if len(terms) > MAX_FILTER_VALUES:
        raise QueryError(f"filter has {len(terms):,} values; the limit is {MAX_FILTER_VALUES:,}")
    return terms


def by_names(by: By) -> list[str]:
    return [] if by is None else [key_text(name, "by") for name in _several(by)]


def key_text(key: object, parameter: str = "key") -> str:
    """A key, or one part of it, as it is stored."""
    if isinstance(key, bool | np.bool_):
        return "true" if key else "false"
    try:
        return ALL_KEY if key == ALL_KEY else id_text(key)
    except InputError as error:
        raise QueryError(f"{parameter}: {error}") from None


def _several(given: object) -> list[object]:
    is_one = isinstance(given, str | bytes) or not isinstance(given, Iterable)
    return [given] if is_one else list(given)  # type: ignore[call-overload]


def _place(dimensions: Sequence[str], name: str) -> int:
    if name not in dimensions:
        advice = ". Give each in a parameter of its own" if "," in name else ""
        raise QueryError(f"there is no dimension {name!r}. {_listed(dimensions)}{advice}")
    return dimensions.index(name)


def _listed(dimensions: Sequence[str]) -> str:
    if not dimensions:
        return "The stream has no key, and so no dimensions"
    return f"The stream's dimensions are {', '.join(map(repr, dimensions))}"


def _join(parts: Sequence[pa.LargeBinaryArray]) -> pa.LargeBinaryArray:
    """The key of these parts. As in a stream of one key field, a single part is not escaped."""
    if len(parts) == 1:
        return _replace(parts[0], (_BACKSLASH, b"\\"), (_COLON, b":"))
    joined = pc.binary_join_element_wise(*parts, pa.scalar(b":", pa.large_binary()))
    return _replace(joined, (_BACKSLASH, b"\\\\"), (_COLON, b"\\:"))


def _replace(texts: pa.LargeBinaryArray, *pairs: tuple[bytes, bytes]) -> pa.LargeBinaryArray:
    for old, new in pairs:
        texts = pc.replace_substring(texts, old, new)
    return texts


def _split(keys: pa.LargeBinaryArray, width: int) -> list[pa.LargeBinaryArray]:
    hidden = _replace(keys, (b"\\\\", _BACKSLASH), (b"\\:", _COLON))
    lists = pc.split_pattern(hidden, ":")
    if len(wrong := np.flatnonzero(np.diff(lists.offsets) != width)):
        key = keys[wrong[0]].as_py().decode()
        raise QueryError(
            f"the key {key[:100]!r} does not have the stream's {width} dimensions, so "
            "filter and by cannot be used"
        )
    return [pc.list_element(lists, place) for place in range(width)]
