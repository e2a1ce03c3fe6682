"""The rule for one id: whatever its type, it has one text, and that text has one 64-bit code."""

import operator
import reprlib
from typing import Any

import numpy as np

from gmstream.errors import InputError
from gmstream.sketch import kernel


def id_text(value: object) -> str:
    """The canonical text of one id or key."""
    try:
        return _id_bytes(value).decode()
    except UnicodeDecodeError:
        raise _id_error(value, "it is not UTF-8. Decode it, or write it in hex") from None


def id_code(value: object) -> int:
    """What a sketch stores for this id."""
    if type(value) is int and 0 <= value < 2**64:
        return value
    return kernel.code_text(_id_bytes(value))


def largest_float_id(float_type: Any) -> float:
    """Beyond this, several integers round to the same float, and ids would merge unnoticed."""
    return 2.0 ** min(np.finfo(float_type).nmant + 1, 53) - 1


def _id_bytes(value: object) -> bytes:
    if isinstance(value, str):
        try:
            text = value.encode()
        except UnicodeEncodeError:
            raise _id_error(value, "it holds a lone surrogate. Pass valid Unicode") from None
    elif isinstance(value, bytes | bytearray | memoryview):
        text = bytes(value)
    else:
        integer = _integer(value)
        try:
            text = b"%d" % integer
        except ValueError:
            raise InputError("An integer id has too many digits. Pass it as text.") from None
    if not text:
        raise _id_error(value, "it is empty")
    return text


def _integer(value: Any) -> int:
    if isinstance(value, float | np.floating):
        if not value.is_integer():
            raise _id_error(value, "a float must be a whole number. Pass it as text")
        if abs(int(value)) > largest_float_id(type(value)):
            raise _id_error(value, "a float this large has lost digits. Pass an integer or text")
        return int(value)
    if not isinstance(value, bool | np.bool_ | np.ndarray):
        try:
            return operator.index(value)
        except TypeError:
            pass
    raise _id_error(value, "it is not text, bytes or a whole number")


def _id_error(value: object, reason: str) -> InputError:
    return InputError(f"{reprlib.repr(value)} cannot be an id or key: {reason}.")
