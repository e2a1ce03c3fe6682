"""The C kernel as typed functions. Only this module, array.py, maps.py and top.py touch cffi.

Every call but `add_plain` releases the interpreter lock. The kernel locks each sketch that it uses.
Arrays are checked here for type, layout and length, so the kernel never reads out of bounds.
"""

import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from gmstream.errors import ConfigError, FormatError, IncompatibleError, InputError
from gmstream.sketch.texts import Texts

try:
    from gmstream.sketch._kernel import ffi, lib
except ModuleNotFoundError as missing:
    if missing.name != "gmstream.sketch._kernel":
        raise
    raise ImportError(
        f"{Path(__file__).parents[1]} is gmstream's source, with no kernel compiled for this "
        "Python: run from another folder, or `pip install -e .` in the one that holds it"
    ) from None

Codes = NDArray[np.uint64]
Integers = NDArray[np.int64]
Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Indices = NDArray[np.intp]

MIN_K: int = lib.GM_MIN_K
MAX_K: int = lib.GM_MAX_K
LEVEL_SHIFT, MAX_OFFSET = np.uint64(lib.GM_LEVEL_SHIFT), int(lib.GM_MAX_OFFSET)
WEIGHT_RULE = "a weight must be 0 or a number from 1e-100 to 1e100"


class SketchStruct(Protocol):
    """A `gm_sketch`. Its owner must call `clear` to free what the kernel allocated for it."""

    k: int
    seed: int
    count: int
    capacity: int
    estimating: bool
    compact: bool
    ids: Any


# Processor paths: the instruction sets that the hot loops are compiled for

PATHS = ("portable", "avx2", "avx512")


def available_paths() -> tuple[str, ...]:
    """The paths that this processor can run, slowest first."""
    return PATHS[: lib.gm_best_path() + 1]


def current_path() -> str:
    return PATHS[int(lib.gm_path_in_use())]


def use_path(name: str) -> None:
    if name not in available_paths():
        raise ConfigError(
            f"GMSTREAM_KERNEL is {name!r}, which this processor cannot run. "
            f"Unset it, or choose from {', '.join(available_paths())}."
        )
    lib.gm_use_path(PATHS.index(name))


DEFAULT_PATH = os.environ.get("GMSTREAM_KERNEL") or available_paths()[-1]
use_path(DEFAULT_PATH)

# Passing arguments to C

_STRUCT = ffi.typeof("gm_sketch *")
_ADDRESS = ffi.typeof("uintptr_t")
_SIZES = ffi.typeof("size_t[]")
_CHARS = ffi.typeof("char[]")
_CODES = np.dtype(np.uint64), ffi.typeof("uint64_t[]")
_INTEGERS = np.dtype(np.int64), ffi.typeof("int64_t[]")
_INTEGERS_AS_CODES = _INTEGERS[0], _CODES[1]
_INDICES = np.dtype(np.intp), ffi.typeof("intptr_t[]")
_FLOATS = np.dtype(np.float64), ffi.typeof("double[]")
_FLAGS = np.dtype(np.bool_), ffi.typeof("bool[]")


def _pointer(array: NDArray[Any], kind: tuple[np.dtype[Any], Any], length: int) -> Any:
    """A C array over `array`, or over a copy where its type or layout will not do."""
    dtype, c_type = kind
    if array.dtype != dtype or not ((flags := array.flags).c_contiguous and flags.aligned):
        array = np.require(array, dtype, ["C", "ALIGNED"])
    pointer = ffi.from_buffer(c_type, array)
    if len(pointer) != length:
        raise InputError(f"Columns of {length} and {len(pointer)} values: make them equally long.")
    return pointer


def check(status: int) -> bool:
    """Raise the exception for an error status. Otherwise return whether the sketch changed."""
    if status >= 0:
        return status > 0
    if status == lib.GM_NO_MEMORY:
        raise MemoryError("No memory is left for a sketch.")
    if status == lib.GM_BAD_WEIGHT:
        raise InputError(f"A weight is refused: {WEIGHT_RULE}.")
    raise InputError("An index points outside the sketches or events that were given.")


class SketchParameters(Protocol):
    """What two sketches must have in common to be combined."""

    @property
    def k(self) -> int: ...

    @property
    def seed(self) -> int: ...


def check_compatible(a: SketchParameters, b: SketchParameters) -> None:
    if a.k != b.k or a.seed != b.seed:
        raise IncompatibleError(
            f"A sketch with k={a.k}, seed={a.seed} cannot combine with one with k={b.k}, "
            f"seed={b.seed}. Build both with the same k and seed."
        )


# One sketch


def new(k: int, seed: int, *, compact: bool = False) -> SketchStruct:
    struct: SketchStruct = ffi.new(_STRUCT, (seed, k))
    if compact:
        struct.compact = True
    return struct


clear = lib.gm_clear


def address_of(struct: SketchStruct) -> int:
    return int(ffi.cast(_ADDRESS, struct))


_exported: list[Callable[[int, object, object], bool]] = []
lib.gm_export_add_plain(id(_exported))
(add_plain,) = _exported
"""Add an id and a weight to the sketch at an address. If that returns False, use `add`."""


def add(struct: SketchStruct, code: int, weight: float) -> None:
    check(lib.gm_add(struct, code, weight))


def update(struct: SketchStruct, ids: Codes | Integers, weights: Floats | None) -> None:
    """`ids` are codes, or int64 ids, which the kernel codes as it reads them."""
    count, integers = len(ids), ids.dtype == _INTEGERS[0]
    ids_pointer = _pointer(ids, _INTEGERS_AS_CODES if integers else _CODES, count)
    weights_pointer = ffi.NULL if weights is None else _pointer(weights, _FLOATS, count)
    check(lib.gm_update(struct, ids_pointer, weights_pointer, count, integers))


def merge(target: SketchStruct, other: SketchStruct) -> bool:
    status = lib.gm_merge(target, other)
    if status == lib.GM_INCOMPATIBLE:
        check_compatible(target, other)
    return check(status)


def equal(a: SketchStruct, b: SketchStruct) -> bool:
    return bool(lib.gm_equal(a, b))


def registers(struct: SketchStruct) -> tuple[Floats, Codes]:
    y, s = np.empty(struct.k, np.float64), np.empty(struct.k, np.uint64)
    check(
        lib.gm_copy_registers(struct, ffi.from_buffer(_FLOATS[1], y), ffi.from_buffer(_CODES[1], s))
    )
    return y, s


def pairs(struct: SketchStruct) -> tuple[Codes, Floats]:
    """The ids and weights of an exact sketch. It takes no lock, so pass a private copy."""
    entries = np.frombuffer(ffi.buffer(struct.ids, 16 * struct.capacity), np.uint64).copy()
    return entries[: struct.count], entries[struct.capacity :][: struct.count].view(np.float64)


def held_ids(y: Floats, s: Codes, seed: int) -> tuple[Codes, Floats]:
    """The distinct ids in an estimating sketch's registers, and their weights."""
    k = len(y)
    ids, weights, count = np.empty(k, np.uint64), np.empty(k, np.float64), ffi.new(_SIZES, 1)
    status = lib.gm_held_ids(
        k,
        seed,
        _pointer(y, _FLOATS, k),
        _pointer(s, _CODES, k),
        ffi.from_buffer(_CODES[1], ids),
        ffi.from_buffer(_FLOATS[1], weights),
        count,
    )
    check(status)
    return ids[: count[0]], weights[: count[0]]


def may_contain(struct: SketchStruct, codes: Codes, weights: Floats) -> Flags:
    count = len(codes)
    possible = np.empty(count, np.bool_)
    status = lib.gm_may_contain(
        struct,
        _pointer(codes, _CODES, count),
        _pointer(weights, _FLOATS, count),
        count,
        _pointer(possible, _FLAGS, count),
    )
    check(status)
    return possible


def sum_of(struct: SketchStruct) -> float:
    """The sum of an estimating sketch's times, or the likeliest one if it is compact."""
    found = ffi.new("double *")
    lib.gm_sum_all([struct], 1, found, ffi.new("bool *"))
    return float(found[0])


def precise_sum(values: Floats) -> float:
    """The same on every processor, and in `SketchArray.totals`."""
    return float(lib.gm_sum(_pointer(values, _FLOATS, len(values)), len(values)))


# `getsizeof` of a cffi object leaves out the struct that it holds.
_STRUCT_BYTES: int = sys.getsizeof(new(MIN_K, 0)) + ffi.sizeof("gm_sketch")


def memory_bytes(struct: SketchStruct) -> int:
    return _STRUCT_BYTES + int(lib.gm_allocated_bytes(struct))


# Many sketches


class IdTexts(NamedTuple):
    """For keeping the `limit` heaviest ids. Event i has the text `texts[places[i]]`."""

    limit: int
    texts: Texts
    places: Indices


def fold(
    structs: Sequence[SketchStruct],
    groups: Indices,
    codes: Codes,
    weights: Floats,
    top: IdTexts | None = None,
) -> tuple[Flags, int]:
    count, texts = len(codes), ffi.NULL
    if top:
        if not 1 <= top.limit <= lib.GM_MAX_TOP:
            raise InputError(f"Cannot keep {top.limit} ids by name.")
        members = (  # the struct does not keep these alive
            top.limit,
            _pointer(top.places, _INDICES, count),
            ffi.from_buffer(_CHARS, top.texts.data),
            _pointer(top.texts.starts, _INTEGERS, len(top.texts) + 1),
            len(top.texts),
        )
        texts = ffi.new("gm_id_texts *", members)
    changed = np.zeros(len(structs), np.bool_)
    grown_bytes = ffi.new("int64_t *")
    status = lib.gm_fold(
        structs,
        len(structs),
        _pointer(groups, _INDICES, count),
        _pointer(codes, _CODES, count),
        _pointer(weights, _FLOATS, count),
        count,
        texts,
        _pointer(changed, _FLAGS, len(structs)),
        grown_bytes,
    )
    check(status)
    return changed, grown_bytes[0]


class LogOffsets(NamedTuple):
    """Where some events stand in a log. The offsets never descend."""

    log: int
    """64 bits that tell this log from every other."""
    offsets: Integers


def count(
    structs: Sequence[SketchStruct], groups: Indices, values: Floats, log: LogOffsets
) -> tuple[Flags, int]:
    size = len(values)
    changed, grown_bytes = np.zeros(len(structs), np.bool_), ffi.new("int64_t *")
    status = lib.gm_count(
        structs,
        len(structs),
        _pointer(groups, _INDICES, size),
        _pointer(values, _FLOATS, size),
        _pointer(log.offsets, _INTEGERS, size),
        size,
        log.log,
        _pointer(changed, _FLAGS, len(structs)),
        grown_bytes,
    )
    check(status)
    return changed, grown_bytes[0]


def update_rows(
    structs: list[SketchStruct], starts: Indices, codes: Codes, weights: Floats
) -> None:
    count = len(codes)
    status = lib.gm_update_rows(
        structs,
        len(structs),
        _pointer(starts, _INDICES, len(structs) + 1),
        _pointer(codes, _CODES, count),
        _pointer(weights, _FLOATS, count),
        count,
    )
    check(status)


# The serialised form

_PARSE_ERRORS = {
    lib.GM_TRUNCATED: "they are cut short",
    lib.GM_WRONG_MAGIC: "they do not start with GMSK",
    lib.GM_UNKNOWN_VERSION: "their format version is unknown to this release of gmstream",
    lib.GM_UNKNOWN_FLAGS: "they have flags unknown to this release of gmstream",
    lib.GM_WRONG_K: f"their k is outside {MIN_K} to {MAX_K}",
    lib.GM_WRONG_COUNT: "their count of entries does not fit their k",
    lib.GM_OVERSIZED: "they go on after the sketch ends",
    lib.GM_WRONG_CHECKSUM: "their checksum does not match, so they were altered",
    lib.GM_UNSORTED_IDS: "their ids are not in strictly ascending order",
    lib.GM_WRONG_WEIGHT: "they hold a weight that is NaN or outside 1e-100 to 1e100",
    lib.GM_WRONG_TIME: "they hold a register whose time or level is NaN or out of range",
    lib.GM_WRONG_TOP: "their version is 2, and they have no valid list of heaviest ids",
}


def serialise(structs: Sequence[SketchStruct], *, with_top: bool = False) -> Texts:
    """The bytes of each sketch, one after another."""
    starts = np.zeros(len(structs) + 1, np.int64)
    written = lib.gm_serialise(structs, len(structs), with_top, ffi.from_buffer(_SIZES, starts[1:]))
    if not written:
        check(lib.GM_NO_MEMORY)
    try:
        return Texts(ffi.buffer(written, int(starts[-1]))[:], starts)
    finally:
        lib.gm_free(written)


def parse(data: bytes, *, with_top: bool = False) -> SketchStruct:
    struct: SketchStruct = ffi.new(_STRUCT)
    check_parsed(lib.gm_parse(struct, data, len(data), with_top), data)
    return struct


def check_parsed(status: int, data: bytes) -> None:
    if not status:
        return
    if status == lib.GM_PARSE_NO_MEMORY:
        check(lib.GM_NO_MEMORY)
    raise FormatError(f"These {len(data)} bytes are not a sketch: {_PARSE_ERRORS[status]}.")


# Ids and weights


def code_text(text: bytes) -> int:
    code: int = lib.gm_code_text(text, len(text))
    return code


def code_texts(text: memoryview, offsets: NDArray[np.integer[Any]]) -> tuple[Codes, Flags]:
    """The codes of the ids between consecutive offsets, and which of them are empty."""
    count = len(offsets) - 1
    codes, empty = np.empty(count, np.uint64), np.empty(count, np.bool_)
    chars = ffi.from_buffer(_CHARS, text)
    lib.gm_code_texts(
        chars,
        len(chars),
        _pointer(offsets, _INTEGERS, count + 1),
        count,
        _pointer(codes, _CODES, count),
        _pointer(empty, _FLAGS, count),
    )
    return codes, empty


def code_integers(integers: NDArray[np.signedinteger[Any]]) -> Codes:
    count = len(integers)
    codes = np.empty(count, np.uint64)
    lib.gm_code_integers(
        _pointer(integers, _INTEGERS, count), count, _pointer(codes, _CODES, count)
    )
    return codes


def code_list(values: list[Any]) -> tuple[Codes, Sequence[int]]:
    """The codes of the plain, valid ids in a list, and the positions of all other items."""
    return _read_list(lib.gm_code_list, values, _CODES)


def weigh_list(values: list[Any]) -> tuple[Floats, Sequence[int]]:
    """The plain ints and floats of a list as floats, and the positions of all other items."""
    return _read_list(lib.gm_weigh_list, values, _FLOATS)


def _read_list(
    read: Any, values: list[Any], kind: tuple[np.dtype[Any], Any]
) -> tuple[NDArray[Any], Sequence[int]]:
    count = len(values)
    column, skipped = np.empty(count, kind[0]), np.empty(count, np.bool_)
    # In CPython an object's id is its address.
    skips = read(id(values), count, _pointer(column, kind, count), _pointer(skipped, _FLAGS, count))
    return column, np.flatnonzero(skipped).tolist() if skips else ()
