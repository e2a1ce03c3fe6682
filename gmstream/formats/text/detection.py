"""Tells the format of some text from the settings and from its first lines."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gmstream.errors import InputError
from gmstream.formats.text.delimited import BRACKETED_TIME, COLUMNS, HEADER, Delimited
from gmstream.formats.text.directives import DirectiveLog
from gmstream.formats.text.format import LineFormat, places_of
from gmstream.formats.text.headers import SEPARATORS, find_header
from gmstream.formats.text.lines import as_utf8, split_lines, without_comments
from gmstream.formats.text.patterns import AccessLog, Pattern, is_access_line
from gmstream.pipeline.arrays import byte_lengths
from gmstream.pipeline.line_settings import MORE_COLUMNS, LineSettings

_SAMPLED_LINES = 200
UNDECIDED = -1
TWO_SEPARATORS = "two separators would each give a row the cells that columns names: set separator"


class Detected(NamedTuple):
    format: LineFormat
    header: range = range(0)
    """The lines of the header, from 0. No line before its end is a row."""


def detect(head: bytes, settings: LineSettings, wanted: Collection[str]) -> Detected:
    """`head` is whole lines, and the `wanted` names help to find a header.

    Raises InputError with a phrase to put after the name of the file.
    """
    if settings.pattern:
        return Detected(Pattern(settings.pattern, settings.comment))
    if log := DirectiveLog.detect(head, settings, wanted):
        return Detected(log)
    head = as_utf8(head)
    lines = split_lines(without_comments(head, settings.comment))
    lines = lines.filter(byte_lengths(lines) > 0)[:_SAMPLED_LINES]
    if settings.columns:
        if settings.separator or not len(lines):
            return Detected(with_columns(settings, settings.separator or SEPARATORS[0]))
        chosen = choose_separators(lines, settings.columns)
        if (chosen == UNDECIDED).all():
            raise InputError(TWO_SEPARATORS)
        commonest = np.bincount(chosen[chosen != UNDECIDED]).argmax()
        return Detected(with_columns(settings, SEPARATORS[commonest]))
    is_access = is_access_line(lines)
    if is_access[:1].any():
        return Detected(AccessLog(settings.comment))
    separator, header = find_header(head, wanted, settings)
    # A log that was cut from a longer one begins in the middle of a line.
    if is_access.any() and not any(places_of(header.cells, name) for name in wanted):
        return Detected(AccessLog(settings.comment))
    table = Delimited.of(header.cells, separator, settings, HEADER)
    return Detected(table, range(header.first_line - 1, header.last_line))


def with_columns(settings: LineSettings, separator: str) -> Delimited:
    assert settings.columns
    return Delimited.of(settings.columns, separator, settings, COLUMNS)


def choose_separators(lines: pa.StringArray, columns: tuple[str, ...]) -> NDArray[np.intp]:
    """For each line, the place in SEPARATORS of the one that gives it these columns.

    UNDECIDED where two do. Where none does it is the likeliest, by which the line is then rejected.
    """
    takes_more = columns[-1] == MORE_COLUMNS
    needed = len(columns) - takes_more - 1
    bare = pc.replace_substring_regex(lines, rf'"(?:[^"\\]|\\.)*"|{BRACKETED_TIME}', "_")
    bare = pc.replace_substring_regex(pc.utf8_trim(bare, " "), "  +", " ")
    counts = np.stack([pc.count_substring(bare, mark).to_numpy() for mark in SEPARATORS])
    # A row with a cell too few must not be read by the spaces in its values.
    counts[-1, 2 * counts[:-1].max(axis=0) >= needed] = -1
    fits = (counts >= needed) if takes_more else (counts == needed)
    chosen = np.where(fits.any(axis=0), fits.argmax(axis=0), counts.argmax(axis=0))
    if needed:
        chosen[fits.sum(axis=0) > 1] = UNDECIDED
        chosen[fits[SEPARATORS.index("\t")]] = SEPARATORS.index("\t")
    return np.asarray(chosen)
