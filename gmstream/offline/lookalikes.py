"""Warns of keys that look the same, such as "Paris" and "paris ". They are counted apart."""

import unicodedata
from collections.abc import Iterable, Iterator

from gmstream.events.details import show


def describe_lookalikes(keys: Iterable[str]) -> Iterator[str]:
    seen: dict[str, str] = {}
    pairs, decomposed = [], []
    for key in sorted(keys):
        plain = unicodedata.normalize("NFKC", key).casefold().strip().rstrip(".")
        if (earlier := seen.setdefault(plain, key)) != key:
            pairs.append((earlier, key))
        if not unicodedata.is_normalized("NFC", key):
            decomposed.append(key)
    if pairs:
        one, other = map(_escaped, pairs[0])
        more = f", as are {len(pairs) - 1:,} more such pairs" if len(pairs) > 1 else ""
        yield (
            f"the keys {one} and {other} differ only in case, spaces, a full stop or Unicode "
            f"form, and are counted apart{more}"
        )
    elif decomposed:
        yield (
            f"the key {_escaped(decomposed[0])} is not in the Unicode form that keyboards type "
            "(NFC). It stays as it is, so a query must spell it the same way"
        )


def _escaped(key: str) -> str:
    return show(key).encode("ascii", "backslashreplace").decode()
