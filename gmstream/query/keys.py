"""Keys as a query names them, and pages of ranked keys."""

import heapq
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from gmstream.errors import QueryError
from gmstream.events.dimensions import Key, View, key_text
from gmstream.query.admission import while_wanted
from gmstream.query.answers import KeyAnswer, Ranking, members
from gmstream.query.ranges import Span
from gmstream.query.selection import KeySet, Label, ViewKeys
from gmstream.sketch import Estimate, Sketch

MAX_KEYS = 1_000


def key_set(keys: Iterable[Key], view: View | None = None) -> KeySet:
    """No key means all keys."""
    texts = key_texts(keys) or None
    return texts if view is None else ViewKeys(view, texts)


def key_texts(keys: Iterable[Key]) -> tuple[str, ...]:
    texts = tuple(dict.fromkeys(map(key_text, keys)))
    if len(texts) > MAX_KEYS:
        raise QueryError(f"key is given {len(texts):,} times, and the limit is {MAX_KEYS:,}")
    return texts


@dataclass(frozen=True)
class Page:
    limit: int
    offset: int

    def __post_init__(self) -> None:
        if not 1 <= self.limit <= MAX_KEYS:
            raise QueryError(f"limit is {self.limit}: it must be from 1 to {MAX_KEYS:,}")
        if self.offset < 0:
            raise QueryError(f"offset is {self.offset}: it cannot be negative")

    def rank(
        self, sketches: Mapping[Label, Sketch], measure: Callable[[Sketch], Estimate], span: Span
    ) -> Ranking:
        """The highest first, and equals in the order of their keys."""
        measured = ((str(key), measure(sketch)) for key, sketch in while_wanted(sketches.items()))
        end = min(self.offset + self.limit, len(sketches))
        best = heapq.nsmallest(end, measured, key=lambda entry: (-entry[1].value, entry[0]))
        page = best[self.offset :]
        answers = [KeyAnswer(**members(estimate, span), key=key) for key, estimate in page]
        return Ranking(answers, len(sketches))
