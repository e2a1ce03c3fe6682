"""Sketches by key, held in the kernel, so that a million of them cost no Python objects.

A map belongs to one thread at a time. Its `Entries` may be read from any thread.
"""

import secrets
from collections.abc import Collection, ItemsView, Iterator, Mapping, Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gmstream.sketch import kernel
from gmstream.sketch._kernel import ffi, lib
from gmstream.sketch.array import SketchArray, c_array
from gmstream.sketch.kernel import Codes, Flags, Floats, IdTexts, Indices
from gmstream.sketch.sketch import Sketch
from gmstream.sketch.texts import Texts

COUNTERS = (0, 0)
PART = 0xFFFF
"""The bits of a log's id that number its parts."""

_SECRET = secrets.randbits(64)
_address = attrgetter("address")


class HashRange(NamedTuple):
    """The keys whose `page_hashes` are from `first` to `last`, both included."""

    first: int
    last: int

    def holds(self, hashes: NDArray[np.uint32]) -> Flags:
        return (self.first <= hashes) & (hashes <= self.last)


ALL_HASHES = HashRange(0, 2**32 - 1)


def page_hashes(keys: Texts, parts: Collection[int] = ()) -> NDArray[np.uint32]:
    """A hash of each key, or of some of its parts, that is the same in every process."""
    hashes, mask = np.empty(len(keys), np.uint32), sum(1 << part for part in parts) % 2**64
    starts = c_array("int64_t[]", keys.starts)
    lib.gm_page_hashes(keys.data, starts, len(keys), mask, c_array("uint32_t[]", hashes))
    return hashes


def number_keys(keys: Texts) -> tuple[Indices, Indices]:
    """Each key's number among the distinct keys, and where each of those first comes."""
    numbers, firsts = np.empty((2, len(keys)), np.intp)
    outputs = c_array("intptr_t[]", numbers), c_array("intptr_t[]", firsts)
    starts = c_array("int64_t[]", keys.starts)
    count = lib.gm_number_keys(keys.data, starts, len(keys), _SECRET, *outputs)
    kernel.check(count)
    return numbers, firsts[:count]


class SketchMap(Mapping[str, Sketch]):
    """A hash table from key to sketch (csrc/store/map.c). Reading it gives copies.

    With the `k` and `seed` of `COUNTERS` it holds counters, which only its `entries` can read.
    """

    __slots__ = ("_map", "address", "k", "seed")

    def __init__(self, k: int, seed: int) -> None:
        made = lib.gm_map_new(k, seed, _SECRET)
        if not made:
            kernel.check(lib.GM_NO_MEMORY)
        self._map = ffi.gc(made, lib.gm_map_free)
        self.address = int(ffi.cast("uintptr_t", made))
        self.k, self.seed = k, seed

    def __len__(self) -> int:
        return int(lib.gm_map_count(self._map))

    def __iter__(self) -> Iterator[str]:
        return iter(self.entries().keys())

    def __getitem__(self, key: str) -> Sketch:
        for sketch in look_up([self], [key]).present().sketches():
            return sketch
        raise KeyError(key)

    def __sizeof__(self) -> int:
        return object.__sizeof__(self) + int(lib.gm_map_bytes(self._map))

    @property
    def has_changes(self) -> bool:
        return bool(lib.gm_count_changed(self._map))

    def expect_sizes_of(self, other: "SketchMap") -> None:
        """Its sketches will probably grow as large as the other's, so make room at once."""
        lib.gm_map_expect(self._map, other._map)

    def make_compact(self) -> int:
        """For its sketches and for those to come. Return the bytes that it grew."""
        before = lib.gm_map_bytes(self._map)
        kernel.check(lib.gm_map_compact(self._map))
        return int(lib.gm_map_bytes(self._map) - before)

    def items(self) -> ItemsView[str, Sketch]:
        entries = self.entries()
        return dict(zip(entries.keys(), entries.sketches(), strict=True)).items()

    def entries(self, page: HashRange = ALL_HASHES) -> "Entries":
        addresses = np.empty(len(self) + 1, np.uintp)
        count = lib.gm_map_entries(self._map, *page, c_array("gm_entry *[]", addresses))
        return Entries(addresses[:count].copy(), [self])

    def take_changed(self) -> "Entries":
        """The entries marked as changed since the last call, which clears their marks."""
        addresses = np.empty(lib.gm_count_changed(self._map), np.uintp)
        lib.gm_take_changed(self._map, c_array("gm_entry *[]", addresses))
        return Entries(addresses, [self])

    def load(self, keys: Sequence[bytes], sketches: Sequence[bytes]) -> int:
        """Merge in serialised sketches, and return the bytes that it grew."""
        index = np.arange(len(keys))
        lookup = KeyLookup([self], np.zeros_like(index), Texts.of(keys), index)
        entries, grown_bytes = lookup.find_or_create()
        return grown_bytes + entries.merge_serialised(Texts.of(sketches))


class Entries(SketchArray):
    """Pointers to entries of one or more maps. An entry is a key and its sketch."""

    __slots__ = ()

    def __or__(self, other: "Entries") -> "Entries":
        """Each entry of either once. Both must be entries of the same maps."""
        return Entries(np.union1d(self.addresses, other.addresses), self.owners)

    def present(self) -> "Entries":
        """Drop the null pointers that `look_up` gives for missing keys. Call this first."""
        return self[self.addresses != 0]

    def pointers(self, c_type: str = "gm_entry *[]") -> Any:
        return c_array(c_type, self.addresses)

    def keys(self) -> list[str]:
        return list(map(bytes.decode, self.encoded_keys()))

    def encoded_keys(self) -> list[bytes]:
        return self.packed_keys().encoded()

    def packed_keys(self) -> Texts:
        bounds = np.zeros(len(self) + 1, np.int64)
        ends = c_array("int64_t[]", bounds[1:])
        lib.gm_keys(self.pointers(), len(self), ffi.NULL, ends)
        text = ffi.new("char[]", int(bounds[-1]) + 1)
        lib.gm_keys(self.pointers(), len(self), text, ends)
        return Texts(ffi.buffer(text)[:], bounds)

    def fold(
        self, groups: Indices, ids: Codes, weights: Floats, top: IdTexts | None = None
    ) -> tuple[Flags, int]:
        """Add event i to entry `groups[i]`. Return which changed, and the bytes that they grew."""
        return kernel.fold(self.structs(), groups, ids, weights, top)

    def count(self, groups: Indices, values: Floats, log: kernel.LogOffsets) -> tuple[Flags, int]:
        """As `fold`, for counters. An event is passed over if its counter has reached it."""
        return kernel.count(self.structs(), groups, values, log)

    def add(self, counters: SketchArray, part: int | None = None, later: int = 0) -> int:
        """Add a counter to each of these, log by log. Return the bytes that they grew.

        With `part`, all parts of a log go into that one. `later` is added to the offsets.
        """
        if len(counters) != len(self):
            raise ValueError(f"{len(counters)} counters for {len(self)} entries")
        grown_bytes = ffi.new("int64_t *")
        moves = 0 if part is None else PART, part or 0, later
        kernel.check(
            lib.gm_add_counters(self.structs(), counters.structs(), len(self), *moves, grown_bytes)
        )
        return int(grown_bytes[0])

    def merge(self, sketch: Sketch) -> tuple[bool, int]:
        """Merge a sketch into the one entry. Return whether it changed, and the bytes it grew."""
        (struct,) = self.structs()
        before = kernel.memory_bytes(struct)
        return kernel.merge(struct, sketch._struct), kernel.memory_bytes(struct) - before

    def merge_each(self, others: SketchArray) -> int:
        """Merge a sketch into each entry, and return the bytes that they grew."""
        if len(others) != len(self):
            raise ValueError(f"{len(others)} sketches for {len(self)} entries")
        grown_bytes = ffi.new("int64_t *")
        kernel.check(lib.gm_merge_each(self.structs(), others.structs(), len(self), grown_bytes))
        return int(grown_bytes[0])

    def merge_serialised(self, packed: Texts) -> int:
        """Merge a serialised sketch into each entry, and return the bytes that they grew."""
        if len(packed) != len(self):
            raise ValueError(f"{len(packed)} sketches for {len(self)} entries")
        grown_bytes = ffi.new("int64_t *")
        done = lib.gm_merge_serialised(
            self.pointers(),
            len(self),
            packed.data,
            c_array("int64_t[]", packed.starts),
            grown_bytes,
        )
        if done < len(self):
            # The kernel only says which value failed. Merge that one alone, to raise its error.
            failed = SketchArray.parse(Texts(packed.data, packed.starts[done : done + 2]))
            kernel.merge(self.structs()[done], failed.structs()[0])
            kernel.check(lib.GM_NO_MEMORY)
        return int(grown_bytes[0])


class KeyLookup:
    """A batch of lookups. Lookup i is for `keys[key_index[i]]` in `maps[map_index[i]]`."""

    def __init__(
        self,
        maps: Sequence[SketchMap],
        map_index: Indices,
        keys: Texts,
        key_index: Indices,
    ) -> None:
        self._maps = maps
        self._addresses = np.fromiter(map(_address, maps), np.uintp, len(maps))[map_index]
        self._keys = keys
        self._key_index = np.arange(len(keys))[key_index]  # raises if an index is out of bounds
        if self._key_index.shape != self._addresses.shape:
            raise ValueError("each pair needs a map and a key")
        self.created = np.zeros(len(self._addresses), np.bool_)
        """Which entries `find_or_create` has made."""

    def find(self) -> Entries:
        return self._find(ffi.NULL)

    def find_or_create(self) -> tuple[Entries, int]:
        """The entries, with an empty sketch for each missing key, and the bytes those added."""
        grown_bytes = ffi.new("int64_t *")
        return self._find(grown_bytes), grown_bytes[0]

    def mark_changed(self, found: Entries, which: Flags) -> None:
        maps, entries = self._addresses[which], found[which]
        lib.gm_mark_changed(c_array("gm_map *[]", maps), entries.pointers(), len(entries))

    def _find(self, grown_bytes: Any) -> Entries:
        entries = Entries(np.empty(len(self._addresses), np.uintp), self._maps)
        status = lib.gm_find(
            c_array("gm_map *[]", self._addresses),
            c_array("intptr_t[]", self._key_index),
            len(entries),
            self._keys.data,
            c_array("int64_t[]", self._keys.starts),
            entries.pointers(),
            c_array("bool[]", self.created),
            grown_bytes,
        )
        kernel.check(status)
        return entries


def look_up(maps: Sequence[SketchMap], keys: Sequence[str]) -> Entries:
    """Each of these keys in the first map, then in the second, and so on."""
    map_index, key_index = np.divmod(np.arange(len(maps) * len(keys)), max(len(keys), 1))
    return KeyLookup(maps, map_index, Texts.of(keys), key_index).find()
