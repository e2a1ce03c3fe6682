"""The file of saved sketches. docs/files.md specifies it, and every release must read it."""

import os
import struct
import uuid
import zlib
from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC
from pathlib import Path
from typing import Annotated, Any, Self

import msgspec

from gmstream.errors import FormatError, GmstreamError, InputError
from gmstream.formats.files.input_file import InputFile
from gmstream.offline.summary import ALL_TIME, ANY_TIME, ONLY_PANE, Run, Summary
from gmstream.pipeline.fields import Fields
from gmstream.query.selection import Counts
from gmstream.settings.measures import parse_compact, parse_tops
from gmstream.settings.stream import Settings
from gmstream.sketch.maps import look_up
from gmstream.sketch.top import MAX_TOP
from gmstream.windows import AFTER_ALL_MS, BEFORE_ALL_MS, Pane, Panes, WindowSpec
from gmstream.windows.left_out import Cause, LeftOut, Stored

# As in PNG: a transfer in text mode alters these bytes, so the damage is detected.
MAGIC = b"\x89GMF\r\n\x1a\n"
# Version 2 is written only for windows in months or in a zone, which version 1 cannot describe.
# Version 3 is written only with the setting `measure`.
_VERSIONS = (1, 2, 3)
# Magic, version, flags, k, seed, window, hop, sketches, and the length of the description.
_HEADER = struct.Struct("<8sHHIQQQQI")
# The pane's start, from version 2 its end too, the lengths of the key and of the sketch, and in
# version 3 the measure's number.
_ENTRIES = {1: struct.Struct("<qII"), 2: struct.Struct("<qqII"), 3: struct.Struct("<qqIII")}
_CHECKSUM = struct.Struct("<I")

_Top = Annotated[int, msgspec.Meta(ge=0, le=MAX_TOP)]


class _Rows(msgspec.Struct, omit_defaults=True, kw_only=True):
    accepted: int
    rejected: dict[str, int]
    filtered: int = 0
    left_out: Stored | None = None
    """Written if any row was rejected or deleted, even when empty. Release 0.2.0 wrote none."""

    @classmethod
    def of(cls, counts: Counts, left_out: LeftOut, **more: Any) -> Self:
        rows = cls(accepted=counts.accepted, rejected=counts.rejected, **more)
        rows.filtered = counts.filtered
        if (stored := left_out.stored()) or counts.rejected:
            rows.left_out = stored
        return rows

    def run(self) -> Run:
        counts = Counts(self.accepted, 0, self.rejected, self.filtered)
        return Run(counts, _left_out(self.left_out or {}))


class _Definitions(msgspec.Struct, omit_defaults=True):
    """The settings that name the table's columns."""

    measure: Annotated[tuple[str, ...], msgspec.Meta(min_length=1)]
    key: str | tuple[str, ...] | None = None
    id: str | tuple[str, ...] | None = None
    weight: str | float | None = None


class _Description(_Rows, kw_only=True):
    fields: dict[str, Any]
    windows: dict[str, str] | None = None
    top: _Top = 0
    definitions: _Definitions | None = None
    tops: dict[str, _Top] = {}
    runs: dict[str, _Rows] = {}
    compact: list[str] = []


def save(summary: Summary, path: Path) -> None:
    """Write a temporary file and rename it, so that a failure leaves the old file intact."""
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".gmstream-{uuid.uuid4().hex[:12]}.partial")
    allowed = 0o600 if summary.tops else 0o666  # ids by name may be personal data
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
            "versions 1 to 3 with none: upgrade gmstream"
        )
    body = memoryview(data)[: -_CHECKSUM.size]
    if _CHECKSUM.pack(zlib.crc32(body)) != data[len(body) :]:
        raise damaged
    try:
        return _decode(body)
    except (struct.error, ValueError, GmstreamError) as error:
        raise FormatError(f"{name} is not a valid file of sketches: {error}") from None


def _encode(summary: Summary) -> Iterator[bytes]:
    panes, spec = summary.panes, summary.window_spec
    found = _Description.of(summary.counts, summary.left_out, fields=summary.fields)
    version, lengths = 1, (spec.window.ms, spec.hop.ms) if spec else (0, 0)
    if defined := summary.definitions:
        version, lengths, found.windows = 3, (0, 0), spec.describe() if spec else None
        texts = tuple(defined.measure_texts)
        found.definitions = _Definitions(texts, defined.key, defined.id, defined.weight)
        found.tops = summary.tops
        found.runs = {name: _Rows.of(*run) for name, run in summary.runs.items()}
    else:
        found.top = panes.top
        if spec and (spec.window.months or spec.hop.months or spec.zone is not UTC):
            version, lengths, found.windows = 2, (0, 0), spec.describe()
    found.compact = panes.compact
    description = msgspec.json.encode(found, order="sorted")
    yield _HEADER.pack(
        MAGIC, version, 0, panes.k, panes.seed, *lengths, summary.sketch_count, len(description)
    )
    yield description
    for number, measure in enumerate(panes.measures.values()):
        for pane, held in sorted(measure.tiers[0].sketches.items()):
            keys = sorted(held)
            sketches = look_up([held], keys).present().serialise(with_top=measure.top > 0)
            bounds = (pane if spec else (0, 0))[: min(version, 2)]
            numbers = [number] * (version == 3)
            for key, sketch in zip(map(str.encode, keys), sketches, strict=True):
                head = _ENTRIES[version].pack(*bounds, len(key), len(sketch), *numbers)
                yield head + key + sketch


def _decode(body: memoryview) -> Summary:
    """Its `runs` are not yet added to its counts and marks."""
    _, version, _, k, seed, window_ms, hop_ms, count, length = _HEADER.unpack_from(body)
    at = _HEADER.size + length
    found = msgspec.json.decode(body[_HEADER.size : at], type=_Description)
    spec = ALL_TIME
    if version == 2 or found.windows or window_ms or hop_ms:
        given = found.windows or {"window": f"{window_ms}ms", "hop": f"{hop_ms}ms"}
        spec = Settings.parse("saved", given).window_spec
    summary = Summary(Panes(spec, k, seed, top=found.top), found.fields)
    if version == 3:
        if found.definitions is None:
            raise ValueError("it defines no measure")
        summary.definitions = Fields(**msgspec.structs.asdict(found.definitions))
        summary.panes = Panes(spec, k, seed, measures=summary.definitions.stored_measures.values())
        for name, top in parse_tops(found.tops or None, summary.definitions.measures).items():
            summary.panes.measures[name].top = top
    defined = summary.definitions or Fields()
    summary.panes.make_compact(parse_compact(found.compact, defined.measures))
    _load_entries(summary.panes, body[at:], version, count)
    if version == 3:
        summary.runs = {name: rows.run() for name, rows in found.runs.items()}
        return summary
    run = summary.runs[uuid.uuid4().hex] = found.run()
    if found.left_out is None and (rejected := sum(found.rejected.values())):
        # Its rejected rows may be from any of its panes.
        panes = summary.panes.sketches or [ANY_TIME]
        run.left_out.add(Cause.REJECTED, Pane(min(panes).start_ms, max(panes).end_ms), rejected)
    return summary


def _load_entries(panes: Panes, entries: memoryview, version: int, count: int) -> None:
    measures, layout, at = list(panes.measures.values()), _ENTRIES[version], 0
    by_pane: dict[tuple[int, ...], list[tuple[bytes, memoryview]]] = defaultdict(list)
    for _ in range(count):
        head = layout.unpack_from(entries, at)
        *bounds, key_length, length, number = head if version == 3 else (*head, 0)
        key_at = at + layout.size
        sketch_at = key_at + key_length
        at = sketch_at + length
        key = str(entries[key_at:sketch_at], "utf-8").encode()
        by_pane[number, *bounds].append((key, entries[sketch_at:at]))
    if at != len(entries):
        raise ValueError("its length does not match its count of sketches")
    for (number, *bounds), pairs in by_pane.items():
        if number >= len(measures):
            raise ValueError(f"it defines no measure number {number}")
        keys, sketches = zip(*pairs, strict=True)
        pane = _pane(panes.window_spec, *bounds)
        measures[number].load(0, pane, keys, list(map(bytes, sketches)))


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
