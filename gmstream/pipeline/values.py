"""Ids, keys and weights. Each is one value, however a format writes it."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmstream.events.batch import ALL_KEY
from gmstream.events.limits import MAX_ID_BYTES, MAX_KEY_BYTES
from gmstream.pipeline.arrays import as_string, byte_lengths, bytes_of, is_text, mask
from gmstream.pipeline.columns import Column, ErrorCode, ReadResult
from gmstream.pipeline.texts import escape_colons
from gmstream.sketch.columns import bad_weights, validate_ids
from gmstream.sketch.maps import number_keys
from gmstream.sketch.texts import Texts

_WHOLE_FLOAT = r"^(0|-?[1-9]\d{0,15})\.0+$"
_E_NOTATION = r"^-?\d([.,]\d+)?[Ee]\+\d\d$"


def read_ids(array: pa.Array) -> ReadResult:
    """Each id as the 64-bit code that a sketch's registers hold."""
    if not (pa.types.is_integer(array.type) or pa.types.is_floating(array.type)):
        array = id_text(array)
    ids, bad = validate_ids(array)
    errors = bad.astype(np.uint8)
    if is_text(array):
        errors[byte_lengths(array) > MAX_ID_BYTES] = ErrorCode.TOO_LONG
        errors[are_rounded(array)] = ErrorCode.AMBIGUOUS
    return ReadResult(ids, errors)


def read_id_lengths(array: pa.Array) -> ReadResult:
    """The bytes in each id's text, as weights."""
    lengths = byte_lengths(id_text(array))
    return ReadResult(lengths.astype(np.float64), np.zeros(len(array), np.uint8))


def id_text(array: pa.Array) -> pa.Array:
    """As `canonical_text`. The text 101.0 is 101, as pandas writes it in a column with a gap."""
    texts = canonical_text(array)
    if is_text(array) and len(rows := _matching(texts, -1, "0", _WHOLE_FLOAT)):
        is_float = np.zeros(len(texts), np.bool_)
        is_float[rows] = True
        whole = pc.replace_substring_regex(texts.take(rows), _WHOLE_FLOAT, r"\1")
        return pc.replace_with_mask(texts, pa.array(is_float), whole)
    return texts


def are_rounded(texts: pa.Array) -> NDArray[np.intp]:
    """The rows in E notation, such as 1.23457E+15, to which a spreadsheet rounds long numbers."""
    return _matching(texts, -3, "+", _E_NOTATION)


def _matching(texts: pa.Array, place: int, byte: str, pattern: str) -> NDArray[np.intp]:
    """The rows that match. Only those with this byte so far from their end are tried."""
    offsets, data = bytes_of(texts)
    if not len(data):
        return np.empty(0, np.intp)
    rows = np.flatnonzero(data.take(offsets[1:] + place, mode="clip") == ord(byte))
    rows = rows[data.take(offsets[rows], mode="clip") <= ord("9")]
    return rows[mask(pc.match_substring_regex(texts.take(rows), pattern))] if len(rows) else rows


def canonical_text(array: pa.Array) -> pa.Array:
    """The text that identifies each value, so that 42, 42.0 and "42" agree; "" if it has none."""
    if is_text(array):
        return array
    if (
        pa.types.is_integer(array.type)
        or pa.types.is_date(array.type)
        or pa.types.is_boolean(array.type)
    ):
        return array.cast(pa.string())
    if pa.types.is_decimal(array.type):
        whole = r"^(-?\d+)(?:\.0*)?$|^(0)E-\d+$|^.*$"
        return pc.replace_substring_regex(array.cast(pa.string()), whole, r"\1\2")
    if pa.types.is_floating(array.type):
        bad = validate_ids(array)[1]
        integers = np.where(bad, 0, array.to_numpy()).astype(np.int64)
        return pa.array(integers, mask=bad).cast(pa.string()).fill_null("")
    return pa.repeat("", len(array))


_ONLY_ALL_KEY = pa.array([ALL_KEY], pa.string())


@dataclass(frozen=True)
class Keys:
    """Event `i` has the key `texts[index[i]]`. Texts in use are distinct; some may be unused."""

    texts: pa.StringArray
    index: NDArray[np.intp]

    @classmethod
    def one_for_all(cls, size: int) -> "Keys":
        return cls(_ONLY_ALL_KEY, np.zeros(size, np.intp))

    def join(self, other: "Keys") -> "Keys":
        """Each event's two texts with a colon between them."""
        width = len(other.texts)
        pairs, index = _distinct(pa.array(self.index * width + other.index))
        left, right = np.divmod(pairs.to_numpy(), width)
        texts = pc.binary_join_element_wise(self.texts.take(left), other.texts.take(right), ":")
        return Keys(texts, index)

    def escaped(self) -> "Keys":
        return Keys(escape_colons(self.texts), self.index)

    def distinct(self) -> tuple[Texts, NDArray[np.intp]]:
        """The keys in use, and every event's place among them."""
        used = np.zeros(len(self.texts), np.bool_)
        used[self.index] = True
        if used[1:].all():
            first = 0 if used[0] else 1
            return as_texts(self.texts[first:]), self.index - first
        places = np.cumsum(used, dtype=np.intp) - 1
        return as_texts(self.texts.take(np.flatnonzero(used))), places.take(self.index)


def read_keys(
    column: Column,
) -> tuple[Keys, NDArray[np.uint8]]:
    """One key field, and its errors. An event with an error or a null has ALL_KEY."""
    texts = [_ONLY_ALL_KEY]

    def read(array: pa.Array) -> ReadResult:
        """Keys repeat, so only the distinct ones are looked at."""
        (entries, index), start = _distinct(array), sum(map(len, texts))
        texts.append(as_string(canonical_text(entries)))
        lengths = byte_lengths(texts[-1])
        errors = (lengths == 0).astype(np.uint8)
        errors[lengths > MAX_KEY_BYTES] = ErrorCode.TOO_LONG
        if is_text(array):
            errors[byte_lengths(entries) == 0] = ErrorCode.EMPTY
        if not errors.any():
            return ReadResult(index + start, np.zeros(len(index), np.uint8))
        return ReadResult(np.where(errors[index], 0, index + start), errors[index])

    index, errors = column.read(read, np.intp, markers=None)
    if errors.any():
        index[errors != ErrorCode.NONE] = 0
    if len(texts) <= 2:
        return Keys(pa.concat_arrays(texts), index), errors
    # Values of two types, such as 42 and "42", can be one key.
    merged, places = _distinct(pa.concat_arrays(texts))
    return Keys(merged, places[index]), errors


def _distinct(array: pa.Array) -> tuple[pa.Array, NDArray[np.intp]]:
    """The distinct integers or texts, and each value's place among them."""
    if pa.types.is_integer(array.type):
        encoded = array.dictionary_encode()
        return encoded.dictionary, encoded.indices.to_numpy().astype(np.intp)
    index, firsts = number_keys(as_texts(texts := canonical_text(array)))  # twice Arrow's speed
    return texts.take(firsts), index


def as_texts(texts: pa.StringArray) -> Texts:
    offsets, data = bytes_of(texts)
    return Texts(data[offsets[0] :].tobytes(), np.subtract(offsets, offsets[0], dtype=np.int64))


NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"

_FULL_WIDTH = r"^[\x{ff01}-\x{ff5e}.,]+$"  # as East Asian keyboards type digits
_CURRENCY = r"^\s*(-?)\p{Sc}[\s\pZ]*(.*)$|^(.*\d)[\s\pZ]*\p{Sc}\s*$"
_NEGATIVE = r"^\s*(?:\x{2212}(.+)|\((.+)\)|(.+)-)\s*$"  # a typeset minus, (12.50) and 12.50-
# Beside the mark that is not the decimal one: spaces of three widths, and the Swiss apostrophes.
_GROUP_MARKS = " \u00a0\u202f'\u2019"


def read_weights(array: pa.Array, decimal: str | None = None, signed: bool = False) -> ReadResult:
    """Text may use thousands separators only when `decimal` says which mark is not one."""
    if pa.types.is_integer(array.type) or pa.types.is_floating(array.type):
        weights = array.to_numpy().astype(np.float64, copy=False)
    elif pa.types.is_decimal(array.type):
        weights = parse_floats(array.cast(pa.string()))  # Arrow's own cast can be a last bit off.
    elif is_text(array):
        texts = as_string(array)
        weights = parse_numbers(texts, decimal)
        if signed and np.isnan(weights).any():
            weights = parse_numbers(
                pc.replace_substring_regex(texts, _NEGATIVE, r"-\1\2\3"), decimal
            )
    else:
        return ReadResult.failed(len(array), np.float64)
    return ReadResult(weights, bad_weights(np.abs(weights) if signed else weights).astype(np.uint8))


def parse_numbers(texts: pa.StringArray, decimal: str | None) -> NDArray[np.float64]:
    """NaN where the text is no number. It may have a currency sign."""
    numbers = parse_floats(without_marks(texts, decimal) if decimal else texts)
    if not len(rows := np.flatnonzero(np.isnan(numbers))):
        return numbers
    bare = pc.replace_substring_regex(texts.take(rows), _CURRENCY, r"\1\2\3")
    is_full_width = pc.match_substring_regex(bare, _FULL_WIDTH)
    bare = pc.if_else(is_full_width, pc.utf8_normalize(bare, "NFKC"), bare)
    numbers = numbers.copy()
    numbers[rows] = parse_floats(without_marks(bare, decimal) if decimal else bare)
    return numbers


def parse_floats(texts: pa.StringArray) -> NDArray[np.float64]:
    """NaN where the text is no number."""
    try:
        if not texts.null_count and _has_only_digits(texts):  # Integers take half the time.
            with suppress(pa.ArrowInvalid):
                return np.asarray(texts.cast(pa.uint64()), np.float64)
        return np.asarray(texts.cast(pa.float64()))
    except pa.ArrowInvalid:
        texts = pc.utf8_trim_whitespace(texts)
        numeric = pc.match_substring_regex(texts, NUMBER)
        weights = np.full(len(texts), np.nan)
        weights[mask(numeric)] = texts.filter(numeric).cast(pa.float64()).to_numpy()
        return weights


def _has_only_digits(texts: pa.StringArray) -> bool:
    offsets, data = bytes_of(texts)
    data = data[offsets[0] :]
    return len(data) > 0 and data.min() >= ord("0") and data.max() <= ord("9")


def without_marks(texts: pa.StringArray, decimal: str) -> pa.StringArray:
    """Numbers rewritten with a point and no groups; "" where a mark is out of place."""
    other = "," if decimal == "." else "."
    group = f"[{other}{_GROUP_MARKS}]"
    # Groups of two before the last are the Indian way: 12,34,567.
    whole = rf"(\d*|[1-9]\d{{0,2}}({group}\d{{2,3}})*{group}\d{{3}})"
    texts = pc.utf8_trim_whitespace(texts)
    fit = pc.match_substring_regex(texts, rf"^[+-]?{whole}([{decimal}]\d*)?([eE][+-]?\d+)?$")
    texts = pc.replace_substring_regex(pc.if_else(fit, texts, ""), group, "")
    return pc.replace_substring(texts, decimal, ".")
