"""Dates and times written in a layout."""

import datetime as dt
from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmstream.events.times import DAY_MS, named_offsets, to_utc
from gmstream.pipeline.arrays import byte_lengths, mask
from gmstream.pipeline.columns import ErrorCode, ReadResult
from gmstream.pipeline.times.layouts import MONTHS


def read_layout(
    texts: pa.StringArray, layout: str, zone: dt.tzinfo, date_zone: dt.tzinfo
) -> ReadResult:
    """Texts that all match the layout. Those that name no real moment are bad."""
    # Taking a text apart costs far more than finding its repeats.
    encoded = texts.dictionary_encode()
    parts = _parts(encoded.dictionary, layout)
    days, real_day = _days(parts)
    clock_ms, real_clock = _clock(parts)
    offset_ms, real_offset = _offset(parts["zone"])
    times = days * DAY_MS + clock_ms - offset_ms
    real = real_day & real_clock & real_offset
    named = _given(parts["zone_name"])
    local = ~(_given(parts["zone"]) | named)
    is_date = ~_given(parts["hour"])
    for rows, local_zone in ((local & ~is_date, zone), (local & is_date, date_zone)):
        times[rows] = to_utc(times[rows], local_zone)
    if named.any():
        offsets = _by_name(times, pc.ascii_upper(parts["zone_name"]), zone)[named]
        real[named] &= ~np.isnat(offsets)
        times[named] -= np.where(np.isnat(offsets), 0, offsets.astype(np.int64))
    errors = (~real).astype(np.uint8)
    if zone is dt.UTC:  # CST and IST each stand for several zones.
        errors[named & ~real] = ErrorCode.AMBIGUOUS
    index = encoded.indices.to_numpy()
    return ReadResult(times[index], errors[index])


def _by_name(
    local_ms: NDArray[np.int64], names: pa.StringArray, zone: dt.tzinfo
) -> NDArray[np.timedelta64]:
    """The offset of each time that names its zone, or NaT."""
    offsets = np.full(len(names), "NaT", "timedelta64[ms]")
    encoded = names.dictionary_encode()
    index = encoded.indices.to_numpy()
    groups = np.split(np.argsort(index), np.bincount(index).cumsum()[:-1])
    for name, rows in zip(encoded.dictionary.to_pylist(), groups, strict=True):
        if name:
            offsets[rows] = named_offsets(local_ms[rows], zone, name)
    return offsets


def _parts(texts: pa.StringArray, layout: str) -> Mapping[str, pa.StringArray]:
    """Every part of every text, "" where it is left out."""
    found = pc.extract_regex(texts, layout)
    names = ("month", "month_name", "day", "hour", "minute", "second", "fraction", "half", "zone")
    parts = dict.fromkeys((*names, "zone_name"), pa.repeat("", len(texts)))
    return parts | dict(zip(found.type.names, found.flatten(), strict=True))


def _days(parts: Mapping[str, pa.StringArray]) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    year = _numbers(parts["year"])
    short = byte_lengths(parts["year"]) == 2
    year = year + short * np.where(year < 69, 2000, 1900)  # as POSIX reads two digits
    named = pc.index_in(
        pc.ascii_lower(pc.utf8_slice_codeunits(parts["month_name"], 0, 3)),
        pa.array(["", *(name[:3] for name in MONTHS)]),
    )
    month = np.where(
        _given(parts["month_name"]), named.fill_null(0).to_numpy(), _numbers(parts["month"], "1")
    )
    day = _numbers(parts["day"], "1")
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    real = (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
    return days.astype(np.int64), real


def _clock(parts: Mapping[str, pa.StringArray]) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    hour, minute, second = (_numbers(parts[name]) for name in ("hour", "minute", "second"))
    halved = _given(parts["half"])
    real = np.where(halved, (hour >= 1) & (hour <= 12), hour < 24) & (minute < 60) & (second <= 60)
    afternoon = mask(pc.equal(pc.ascii_upper(parts["half"]), "PM"))
    hour = np.where(halved, hour % 12 + 12 * afternoon, hour)
    milli = _numbers(pc.ascii_rpad(pc.utf8_slice_codeunits(parts["fraction"], 0, 3), 3, "0"))
    # A leap second stays in the minute that it is written in.
    return (hour * 60 + minute) * 60_000 + np.minimum(second * 1000 + milli, 59_999), real


def _offset(zones: pa.StringArray) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    encoded = zones.dictionary_encode()
    digits = pc.replace_substring_regex(encoded.dictionary, r"\D", "")
    hours, minutes = np.divmod(_numbers(pc.ascii_rpad(digits, 4, "0")), 100)
    sign = np.where(mask(pc.starts_with(encoded.dictionary, "-")), -1, 1)
    index = encoded.indices.to_numpy()
    return (sign * (hours * 60 + minutes) * 60_000)[index], ((hours < 24) & (minutes < 60))[index]


def _given(part: pa.StringArray) -> NDArray[np.bool_]:
    return byte_lengths(part) > 0


def _numbers(part: pa.StringArray, default: str = "0") -> NDArray[np.int64]:
    return np.asarray(pc.ascii_lpad(part, 1, default).cast(pa.int64()))
