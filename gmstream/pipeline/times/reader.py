"""Chooses how to read each time: as a timestamp, an epoch number or a text in some layout."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import UTC, tzinfo
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmstream.errors import InputError
from gmstream.events.times import DAY_MS, EARLIEST_MS, LATEST_MS, find_zone, to_utc
from gmstream.pipeline.arrays import as_string, byte_lengths, is_text, mask
from gmstream.pipeline.columns import Column, ErrorCode, ReadResult
from gmstream.pipeline.times.epochs import infer_epochs, read_epochs
from gmstream.pipeline.times.layouts import DAY_FIRST, ORDERED, digits_in, is_pattern, layouts_for
from gmstream.pipeline.times.text import read_layout
from gmstream.pipeline.values import NUMBER, canonical_text

# The part of ISO 8601 that Arrow parses itself, many times faster than a layout is taken apart.
_ISO = r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d{1,6})?"
_ISO_ZONED = _ISO + r"(Z|[+-]\d\d(:?\d\d)?)$"
_ISO_LOCAL = _ISO + "$"
_ISO_KINDS = [pa.timestamp(unit, zone) for unit in ("us", "ns") for zone in ("UTC", None)]
# Nineteen digits are allowed as far as they surely fit in 64 bits.
_INTEGER = r"^-?[0-8]?\d{1,18}$"
_DATE_BYTES = len("2024-05-06")
_GROUPED_DAYS = r"^\d\d?\.\d{3}$"  # 19.849 is more likely 19,849 than a moment of January 1970


class TimeReader:
    """Reads arrays of times under the settings `time_format`, `time_unit` and `timezone`.

    A date with no time of day begins at midnight in `date_zone`, by default `timezone`.
    """

    def __init__(
        self,
        time_format: str | None = None,
        time_unit: str | None = None,
        timezone: str | tzinfo | None = None,
        date_zone: tzinfo | None = None,
    ) -> None:
        self._layouts = layouts_for(time_format)
        self._by_pattern = is_pattern(time_format)
        self._digits = digits_in(time_format)
        self._unit = time_unit
        self._zone = timezone if isinstance(timezone, tzinfo) else find_zone(timezone)
        self._date_zone = date_zone or self._zone

    def __call__(self, array: pa.Array) -> ReadResult:
        times, errors = self._read(array)
        if times.min() < EARLIEST_MS or times.max() > LATEST_MS:
            errors[(times < EARLIEST_MS) | (times > LATEST_MS)] = ErrorCode.BAD
        return ReadResult(times, errors)

    def _read(self, array: pa.Array) -> ReadResult:
        if pa.types.is_date(array.type):
            days_ms = array.cast(pa.timestamp("ms")).view(pa.int64()).to_numpy()
            return ReadResult(to_utc(days_ms, self._date_zone), np.zeros(len(array), np.uint8))
        if pa.types.is_timestamp(array.type):
            return self._read_timestamps(array)
        if self._by_pattern or is_text(array):
            return self._read_texts(as_string(canonical_text(array)))
        if pa.types.is_decimal(array.type):
            return self._read_texts(array.cast(pa.string()))
        if pa.types.is_integer(array.type) or pa.types.is_floating(array.type):
            numbers = array.to_numpy()
            wide = numbers.astype(np.float64) if numbers.dtype == np.float32 else numbers
            return self._read_numbers(wide)
        return ReadResult.failed(len(array), np.int64)

    def _read_numbers(self, numbers: NDArray[Any]) -> ReadResult:
        if self._unit is None:
            return infer_epochs(numbers)
        times, errors = read_epochs(numbers, self._unit)
        if self._unit == "d":  # which states no zone
            is_date = times % DAY_MS == 0
            times = np.where(is_date, to_utc(times, self._date_zone), to_utc(times, self._zone))
        return ReadResult(times, errors)

    def _read_timestamps(self, array: pa.TimestampArray) -> ReadResult:
        times, errors = read_epochs(array.view(pa.int64()).to_numpy(), array.type.unit)
        return ReadResult(times if array.type.tz else to_utc(times, self._zone), errors)

    def _read_texts(self, texts: pa.StringArray) -> ReadResult:
        if not self._by_pattern:
            if pc.ascii_is_decimal(texts[0]).as_py():
                if not pc.ascii_is_decimal(texts).false_count:
                    with suppress(pa.ArrowInvalid):
                        return self._read_as(pa.int64(), texts)
            elif (lengths := byte_lengths(texts)).max() == _DATE_BYTES:
                with suppress(pa.ArrowInvalid):
                    return self._read_as(pa.date32(), texts)
            elif lengths.min() > _DATE_BYTES:
                for kind in _ISO_KINDS:
                    with suppress(pa.ArrowInvalid):
                        texts[:1].cast(kind)  # try one first, so that a wrong kind fails quickly
                        if kind.unit == "us" or _fit_nanoseconds(texts):
                            return self._read_as(kind, texts)
        read = ReadResult.failed(len(texts), np.int64)
        where = np.arange(len(texts))
        texts = pc.utf8_trim_whitespace(texts)
        if self._digits:  # As a number, 01072013 loses its zero, and would be read as 10 July.
            texts = pc.replace_substring_regex(texts, rf"^\d{{{self._digits - 1}}}\b", r"0\0")
        for pattern, reader in self._patterns():
            matches = pc.match_substring_regex(texts, pattern)
            if not matches.true_count:
                continue
            try:
                read.put(where[mask(matches)], reader(texts.filter(matches)))
            except pa.ArrowInvalid:
                continue  # Some day does not exist. A later layout rejects only that text.
            where, texts = where[~mask(matches)], texts.filter(pc.invert(matches))
            if not len(texts):
                break
        return read

    def _patterns(self) -> Iterator[tuple[str, Callable[[pa.StringArray], ReadResult]]]:
        """Patterns in the order to try them, each with the reader of the texts that match it."""
        if not self._by_pattern:
            yield _ISO_ZONED, partial(self._read_as, pa.timestamp("us", "UTC"))
            yield _ISO_LOCAL, partial(self._read_as, pa.timestamp("us"))
            if self._unit == "d":
                yield _GROUPED_DAYS, lambda t: ReadResult.failed(len(t), np.int64)
            yield _INTEGER, partial(self._read_as, pa.int64())
            yield NUMBER, partial(self._read_as, pa.float64())
        for layout in self._layouts:
            yield (
                layout,
                partial(read_layout, layout=layout, zone=self._zone, date_zone=self._date_zone),
            )
        if not self._by_pattern:
            yield (
                ORDERED[DAY_FIRST],
                lambda t: ReadResult.failed(len(t), np.int64, ErrorCode.AMBIGUOUS),
            )

    def _read_as(self, kind: pa.DataType, texts: pa.StringArray) -> ReadResult:
        return self._read(texts.cast(kind))


class _AnyEpochReader(TimeReader):
    """The bound of a range may be 0, or far in the future."""

    def _read_numbers(self, numbers: NDArray[Any]) -> ReadResult:
        return read_epochs(numbers, None)


def _fit_nanoseconds(texts: pa.StringArray) -> bool:
    """Whether ISO times lie in years that 64 bits of nanoseconds reach. Arrow may wrap around."""
    extremes = pc.min_max(texts).as_py()
    return bool(extremes["min"] > "1700" and extremes["max"] < "2200")


def parse_time(value: str | float, zone: tzinfo = UTC) -> int:
    """Milliseconds since 1970 for one time, in any form that an event's time may have by default.

    Raises InputError for anything else.
    """
    with suppress(UnicodeEncodeError):
        times, errors = Column.of([value]).read(_AnyEpochReader(timezone=zone), np.int64)
        if not errors[0]:
            return int(times[0])
    raise InputError(
        f"{value!r:.80} is not a time. Use ISO 8601, such as 2013-07-04 or "
        "2013-07-04T12:00:00Z, or an epoch number."
    )
