"""Rewrites JSON that a strict parser refuses, so that one bad string costs at most one event.

nginx writes bytes as `\\xC3`, other programs leave control characters or stray bytes as they are,
and a text that was cut short may end in half a surrogate pair. A string with one possible meaning
is rewritten as that. Any other is parsed as a placeholder, which then becomes an InvalidText.
"""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import msgspec

from gmstream.events.limits import MAX_MESSAGE_VALUES

# Before Python 3.11.5, a possessive repeat of a group matches wrongly unless the group is atomic.
_STRING = rb'"(?>[^"\\]++|\\.)*+"?'
_PLAIN_STRING = rb'"(?>[ !#-\[\]-~]++|\\["\\/bfnrt]|\\u[0-9a-cA-C][0-9a-fA-F]{3})*+"'
# All up to the next string that may be bad, that string, and the colon if it is a name.
_NEXT_STRING = re.compile(rb'((?>[^"]++|%b)*+)(?:(%b)(\s*:)?)?' % (_PLAIN_STRING, _STRING), re.S)
# nginx escapes only these bytes. Any other `\x64` is more likely part of a Windows path.
_ESCAPE = re.compile(rb"\\x([0189a-fA-F][0-9a-fA-F]|22|5[cC]|7[fF])|\\.|([\0-\x1f])", re.S)
_ASCII_ESCAPE = re.compile(rb'(\\["\\/bfnrt]|\\u00[0-7][0-9a-fA-F])|\\.', re.S)
# Python's json module writes NaN and Infinity. Group 1 matches strings, which must stay unchanged.
_NOT_FINITE = re.compile(rb"(%b)|NaN|-?Infinity" % _STRING, re.S)
_REWRITTEN = bytes(range(32)) + b'"\\NI'  # Each may begin a match, which takes memory.
_PLACEHOLDER = os.urandom(16).hex()  # so that no input can hold it
_read_string = msgspec.json.Decoder(str).decode


@dataclass(frozen=True)
class InvalidText:
    """A string as it was written. No reader knows this type, so an event that uses it is bad."""

    LABEL = "invalid text"

    written: bytes

    def __str__(self) -> str:
        return f"{self.LABEL} {repr(self.written[:200])[1:]}".replace("\\\\", "\\")

    def unescaped(self) -> bytes:
        """With only the valid escapes of ASCII undone, for JSON that is held in the string."""
        repaired = _ESCAPE.sub(_repair_escape, self.written)
        return _ASCII_ESCAPE.sub(
            lambda found: _read_string(b'"%b"' % found[1]).encode() if found[1] else found[0],
            repaired,
        )


def parse_repaired(value: bytes, parse: Callable[[bytes], Any]) -> Any:
    """What `parse` gives for the JSON once it is repaired."""
    if len(value) - len(value.translate(None, _REWRITTEN)) > MAX_MESSAGE_VALUES // 2:
        raise ValueError("it is not valid, and has too many strings and escapes to repair")
    value = _NEXT_STRING.sub(_repair_string, value)
    if b"NaN" in value or b"Infinity" in value:
        value = _NOT_FINITE.sub(lambda found: found[1] or b"null", value)
    parsed = parse(value)
    return _without_placeholders(parsed) if _PLACEHOLDER.encode() in value else parsed


def _repair_string(found: re.Match[bytes]) -> bytes:
    before, written, colon = found.groups(b"")
    if not written or found.end(2) == len(found.string):  # The JSON is cut short.
        return found[0]
    string = _ESCAPE.sub(_repair_escape, written)
    try:
        _read_string(string)
    except (msgspec.DecodeError, ValueError):
        text = written[1:-1]
        string = msgspec.json.encode(
            text.decode(errors="backslashreplace") if colon else _PLACEHOLDER + text.hex()
        )
    return before + string + colon


def _repair_escape(found: re.Match[bytes]) -> bytes:
    if not found.lastindex:
        return found[0]
    byte = int(found[1], 16) if found[1] else found[2][0]
    return b"\\u%04x" % byte if byte < 0x80 else bytes([byte])


def _without_placeholders(value: Any) -> Any:
    if type(value) is str and value.startswith(_PLACEHOLDER):
        return InvalidText(bytes.fromhex(value.removeprefix(_PLACEHOLDER)))
    if isinstance(value, msgspec.Struct):
        for name in value.__struct_fields__:
            setattr(value, name, _without_placeholders(getattr(value, name)))
    elif isinstance(value, dict | list):
        for place, inner in value.items() if isinstance(value, dict) else enumerate(value):
            value[place] = _without_placeholders(inner)
    return value
