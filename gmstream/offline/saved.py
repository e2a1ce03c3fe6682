"""The file of saved sketches. docs/files.md specifies it, and every release must read it."""

import os
import struct
import uuid
import zlib
from collections.abc import Iterator
from datetime import UTC
from pathlib import Path
from typing import Annotated, Any

import msgspec

from gmstream.errors import FormatError, GmstreamError, InputError
from gmstream.formats.files.input_file import InputFile
from gmstream.offline.summary import ALL_TIME, ANY_TIME, ONLY_PANE, Summary
from gmstream.query.selection import Counts
from gmstream.settings.stream import Settings
from gmstream.sketch import top
from gmstream.sketch.maps import look_up
from gmstream.sketch.top import MAX_TOP
from gmstream.windows import AFTER_ALL_MS, BEFORE_ALL_MS, Pane, Panes, WindowSpec
from gmstream.windows.left_out import Cause, LeftOut, Stored

# As in PNG: a transfer in text mode alters these bytes, so the damage is detected.
MAGIC = b"\x89GMF\r\n\x1a\n"
# Version 2 is written only for windows in months or in a zone, which version 1 cannot describe.
_VERSIONS = (1, 2)
# Magic, version, flags, k, seed, window, hop, sketches, and the length of the description.
_HEADER = struct.Struct("<8sHHIQQQQI")
# The pane's start, in version 2 its end too, and the lengths of the key and of the sketch.
_ENTRIES = {1: struct.Struct("<qII"), 2: struct.Struct("<qqII")}
_CHECKSUM = struct.Struct("<I")


class _Description(msgspec.Struct, omit_defaults=True):
    fields: dict[str, Any]
    accepted: int
    rejected: dict[str, int]
    filtered: int = 0
    windows: dict[str, str] | None = None
    top: Annotated[int, msgspec.Meta(ge=0, le=MAX_TOP)] = 0
    left_out: Stored | None = None
    """Written if any row was rejected or deleted, even when empty. Release 0.2.0 wrote none."""


def save(summary: Summary, path: Path) -> None:
    """Write a temporary file and rename it, so that a failure leaves the old file intact."""
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".gmstream-{uuid.uuid4().hex[:12]}.partial")
    allowed = 0o600 if summary.panes.top else 0o666  # ids by name may be personal data
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, allowed)) as file:
            if target.exists():
                partial.chmod(target.stat().st_mode & allowed)
            checksum = 0
            for part in _encode(summary):
                file.write(part)
                checksum = zlib.crc32(part, checksum)
            file.write(_CHECKSUM.pack(checksum))
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    finally:
        partial.unlink(missing_ok=True)


def check_target(path: Path) -> None:
    """Raise if `path` is not writable, or holds anything but sketches.

    Call it before reading: it fails early, and a mistyped --save cannot overwrite an input file.
    """
    try:
        if not path.exists():
            if not os.access(path.parent, os.W_OK) or not path.parent.is_dir():
                raise InputError(f"cannot write {path}: its folder is missing or read-only")
            return
        if path.is_file():
            with path.open("rb") as file:
                if file.read(len(MAGIC)) in (MAGIC, b""):
                    return
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    raise InputError(f"{path} is there already and holds no sketches: save to another name")


def read_saved(source: InputFile) -> Summary:
    name, data = source.name, b"".join(source.blocks())
    damaged = FormatError(f"{name} is cut short or damaged: copy it again, or count again")
    if len(data) < _HEADER.size + _CHECKSUM.size:
        raise damaged
    _, version, flags, *_ = _HEADER.unpack_from(data)
    if version not in _VERSIONS or flags:
        raise FormatError(
            f"{name} has format version {version} and flags {flags:#x}, and this release reads "
            "versions 1 and 2 with none: upgrade gmstream"
        )
    body = memoryview(data)[: -_CHECKSUM.size]
    if _CHECKSUM.pack(zlib.crc32(body)) != data[len(body) :]:
        raise damaged
    try:
        return _decode(body)
    except (struct.error, ValueError, GmstreamError) as error:
        raise FormatError(f"{name} is not a valid file of sketches: {error}") from None


def _encode(summary: Summary) -> Iterator[bytes]:
    panes, spec, counts = summary.panes, summary.window_spec, summary.counts
    found = _Description(summary.fields, counts.accepted, counts.rejected, counts.filtered)
    found.top = panes.top
    if (left_out := summary.left_out.stored()) or counts.rejected:
        found.left_out = left_out
    version, lengths = 1, (spec.window.ms, spec.hop.ms) if spec else (0, 0)
    if spec and (spec.window.months or spec.hop.months or spec.zone is not UTC):
        version, lengths, found.windows = 2, (0, 0), spec.describe()
    description = msgspec.json.encode(found, order="sorted")
    yield _HEADER.pack(
        MAGIC, version, 0, panes.k, panes.seed, *lengths, len(panes), len(description)
    )
    yield description
    for pane, held in sorted(panes.sketches.items()):
        keys = sorted(held)
        sketches = look_up([held], keys).present().serialise(with_top=panes.top > 0)
        bounds = pane if version == 2 else [pane.start_ms if spec else 0]
        for key, sketch in zip(map(str.encode, keys), sketches, strict=True):
            yield _ENTRIES[version].pack(*bounds, len(key), len(sketch)) + key + sketch


def _decode(body: memoryview) -> Summary:
    _, version, _, k, seed, window_ms, hop_ms, count, length = _HEADER.unpack_from(body)
    at = _HEADER.size + length
    found = msgspec.json.decode(body[_HEADER.size : at], type=_Description)
    spec = ALL_TIME
    if version == 2 or window_ms or hop_ms:
        given = found.windows or {"window": f"{window_ms}ms", "hop": f"{hop_ms}ms"}
        spec = Settings.parse("saved", given).window_spec
    counts = Counts(found.accepted, 0, found.rejected, found.filtered)
    summary = Summary(Panes(spec, k, seed, top=found.top), found.fields, counts)
    for _ in range(count):
        *bounds, key_length, length = _ENTRIES[version].unpack_from(body, at)
        key_at = at + _ENTRIES[version].size
        sketch_at = key_at + key_length
        at = sketch_at + length
        key, sketch = (
            str(body[key_at:sketch_at], "utf-8"),
            top.from_bytes(bytes(body[sketch_at:at])),
        )
        summary.panes.merge(_pane(spec, *bounds), key, sketch)
    if at != len(body):
        raise ValueError("its length does not match its count of sketches")
    if found.left_out is not None:
        summary.left_out = _left_out(found.left_out)
    else:  # Its rejected rows, if it has any, may be from any of its panes.
        panes = summary.panes.sketches or [ANY_TIME]
        whole = Pane(min(panes).start_ms, max(panes).end_ms)
        summary.mark(Cause.REJECTED, whole, sum(found.rejected.values()))
    return summary


def _left_out(stored: Stored) -> LeftOut:
    left_out = LeftOut(stored)
    for cause, start_ms, end_ms, total in left_out.kept():
        if not (BEFORE_ALL_MS < start_ms < end_ms < AFTER_ALL_MS and 0 < total < 2**53):
            raise ValueError(f"left_out has {total} {cause} from {start_ms} to {end_ms}")
    return left_out


def _pane(spec: WindowSpec, start_ms: int, end_ms: int | None = None) -> Pane:
    if end_ms is not None and start_ms < end_ms:
        return Pane(start_ms, end_ms)
    if spec is ALL_TIME and start_ms == 0:
        return ONLY_PANE
    if spec is not ALL_TIME and end_ms is None and spec.grid.floor(start_ms) == start_ms:
        return spec.grid.pane(start_ms)
    raise ValueError(f"no pane begins at {start_ms}")
