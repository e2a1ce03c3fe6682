"""A pane's sketches, of which some or all may have left memory for a store."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, compress
from typing import NamedTuple, Protocol

from gmstream.sketch.maps import ALL_HASHES, Entries, HashRange, SketchMap
from gmstream.sketch.texts import Texts

Serialised = tuple[list[bytes], list[bytes]]
"""Some keys in UTF-8, and the bytes of their sketches."""

CHUNK_BYTES = 2**15
_REGISTERS_AT_A_TIME = 2**19  # 8 MB, if the sketches are full


class StoredPane(Protocol):
    """A pane's sketches as they were when they were stored. They never change."""

    count: int
    nbytes: int
    """About as much memory as they would take."""

    def read(
        self, keys: Sequence[bytes] | None = None, page: HashRange = ALL_HASHES
    ) -> Iterator[Serialised]:
        """The sketches of those of the keys that it has, or else of at least all in a page.

        Any thread may call this.
        """

    def read_chunks(self, keys: Sequence[bytes]) -> Iterator[Serialised]:
        """Every sketch of the chunks that these keys fall in."""


class PaneParts(NamedTuple):
    resident: SketchMap
    """A sketch here holds all that the stored one of its key does."""
    stored: StoredPane | None
    """None if every sketch is resident."""

    def keys(self) -> Iterable[bytes]:
        """Each key once. The result keeps no sketch in memory."""
        resident = self.resident.entries().encoded_keys()
        return resident if self.stored is None else _PaneKeys(resident, self.stored)

    def sketches(self) -> "Sketches":
        return Sketches(self.resident.entries(), self.stored)


class Sketches(NamedTuple):
    """Sketches to serialise later, by when they may hold later events."""

    entries: Entries
    stored: StoredPane | None = None
    """It gives the keys that `entries` lacks."""
    frozen_as: list[tuple[Texts, Texts]] | None = None

    def frozen(self) -> "Sketches":
        """As they are now. That takes a copy of `entries`."""
        return self._replace(frozen_as=list(self._resident()))

    def serialise(self) -> Iterator[tuple[Texts, Texts]]:
        """Some keys and their sketches' bytes at a time."""
        yield from self._resident() if self.frozen_as is None else self.frozen_as
        if self.stored is not None:
            for keys, sketches in _without(self.stored, self.entries.encoded_keys()):
                yield Texts.of(keys), Texts.of(sketches)

    def _resident(self) -> Iterator[tuple[Texts, Texts]]:
        k = max((owner.k for owner in self.entries.owners), default=1)
        step = _REGISTERS_AT_A_TIME // max(k, 16)  # a counter has no registers
        for first in range(0, len(self.entries), step):
            some = self.entries[first : first + step]
            yield some.packed_keys(), some.packed_sketches()


class _PaneKeys:
    def __init__(self, resident: list[bytes], stored: StoredPane) -> None:
        self._resident, self._stored = resident, stored

    def __iter__(self) -> Iterator[bytes]:
        others = (keys for keys, _ in _without(self._stored, self._resident))
        return chain(self._resident, chain.from_iterable(others))


def _without(stored: StoredPane, keys: Iterable[bytes]) -> Iterator[Serialised]:
    unwanted = set(keys)
    for found, sketches in stored.read():
        wanted = [key not in unwanted for key in found]
        yield list(compress(found, wanted)), list(compress(sketches, wanted))
