"""Notes on what is counted rightly, and may still surprise."""

import unicodedata
from collections.abc import Iterable, Iterator

import numpy as np

from gmstream.events.batch import Events
from gmstream.events.measures import CARDINALITY, DISTINCT
from gmstream.pipeline.details import show

_WATCHED_EVENTS = 100_000


class WeightWatch:
    """Looks in the first events for an id with two weights, where people expect a sum."""

    def __init__(self) -> None:
        self._left = _WATCHED_EVENTS

    def describe(self, events: Events) -> str | None:
        if events.measures.keys() - {DISTINCT} != {CARDINALITY}:  # `measure` has a sum to offer
            return None
        values = events.measures[CARDINALITY]
        assert values.ids is not None
        watched = slice(self._left)
        self._left = max(self._left - len(events), 0)
        order = np.lexsort((values.ids[watched], events.key_index[watched]))
        ids, keys, weights = values.ids[order], events.key_index[order], values.weights[order]
        differ = (ids[1:] == ids[:-1]) & (keys[1:] == keys[:-1]) & (weights[1:] != weights[:-1])
        if not differ.any():
            return None
        self._left, place = 0, int(differ.argmax())
        return (
            f"an id comes with differing weights, such as {weights[place]:g} and "
            f"{weights[place + 1]:g}. It counts once, with the largest. For a sum of all rows, "
            "make the id one that no two rows share, such as an order and its line"
        )


def abridged(notes: Iterable[str], limit: int) -> list[str]:
    """Each note once, up to a limit. Every file of a folder may have one."""
    distinct = list(dict.fromkeys(notes))
    if len(distinct) > limit:
        distinct[limit:] = [f"{len(distinct) - limit:,} more notes are not shown"]
    return distinct


def describe_lookalikes(keys: Iterable[str]) -> Iterator[str]:
    """Keys that look the same, such as "Paris" and "paris ", are counted apart."""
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
