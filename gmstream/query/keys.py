"""Keys as a query names them, and pages of ranked keys."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from gmstream.errors import InputError, QueryError
from gmstream.events import ALL_KEY
from gmstream.query.answers import KeyAnswer, Ranking, members
from gmstream.query.ranges import Span
from gmstream.query.selection import KeySet, Label
from gmstream.sketch import Estimate, Sketch
from gmstream.sketch.columns import id_text

MAX_KEYS = 1_000

Key = str | bytes | int | float


def key_text(key: Key) -> str:
    try:
        return ALL_KEY if key == ALL_KEY else id_text(key)
    except InputError as error:
        raise QueryError(f"key: {error}") from None


def key_set(keys: Iterable[Key]) -> KeySet:
    """Keys as they are stored, or None for all keys where there are none."""
    texts = tuple(dict.fromkeys(map(key_text, keys)))
    if len(texts) > MAX_KEYS:
        raise QueryError(f"key is given {len(texts):,} times, and the limit is {MAX_KEYS:,}")
    return texts or None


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
        measured = [(str(key), measure(sketch)) for key, sketch in sketches.items()]
        measured.sort(key=lambda entry: (-entry[1].value, entry[0]))
        page = measured[self.offset : self.offset + self.limit]
        answers = [KeyAnswer(**members(estimate, span), key=key) for key, estimate in page]
        return Ranking(answers, len(measured))
