"""The heaviest ids that a stream keeps with a sketch (csrc/top.h). `Sketch` never shows them."""

import codecs
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from gmstream.sketch import kernel
from gmstream.sketch._kernel import ffi, lib
from gmstream.sketch.incomplete import NO_GAPS
from gmstream.sketch.kernel import Codes, Floats
from gmstream.sketch.sketch import Sketch

MAX_TOP: int = lib.GM_MAX_TOP
MAX_TEXT_BYTES: int = lib.GM_MAX_TOP_TEXT
MAX_LIST_BYTES = 8 + MAX_TOP * (17 + MAX_TEXT_BYTES)


class HeaviestIds(NamedTuple):
    codes: Codes
    weights: Floats
    texts: list[str]


def limit_of(sketch: Sketch) -> int:
    """How many of its heaviest ids it can list. It is 0 if it has taken any without its text."""
    return int(lib.gm_top_limit(sketch._struct))


def heaviest(sketch: Sketch, limit: int) -> HeaviestIds:
    """Fewer than `limit` if `limit_of` is less. Nothing may be changing the sketch."""
    codes, weights = np.empty(MAX_TOP, np.uint64), np.empty(MAX_TOP, np.float64)
    sizes, text = ffi.new("uint8_t[]", MAX_TOP), ffi.new("char[]", MAX_TOP * MAX_TEXT_BYTES)
    pointers = ffi.from_buffer("uint64_t[]", codes), ffi.from_buffer("double[]", weights)
    count = min(lib.gm_copy_top(sketch._struct, *pointers, sizes, text), limit)
    spans, view = pairwise(accumulate(sizes[0:count], initial=0)), ffi.buffer(text)
    texts = [_shown(view[a:b], code) for (a, b), code in zip(spans, codes.tolist(), strict=False)]
    return HeaviestIds(codes[:count], weights[:count], texts)


def from_bytes(data: bytes) -> Sketch:
    """As `Sketch.from_bytes`, with its heaviest ids."""
    sketch = object.__new__(Sketch)
    sketch._struct, sketch._gaps = kernel.parse(data, with_top=True), NO_GAPS
    return sketch


def _shown(text: bytes, code: int) -> str:
    """Bytes that are not UTF-8 are escaped, and an id that was cut ends in an ellipsis."""
    if len(text) < MAX_TEXT_BYTES or kernel.code_text(text) == code:
        return text.decode(errors="backslashreplace")
    return codecs.utf_8_decode(text, "backslashreplace", False)[0] + "…"  # without a cut character
