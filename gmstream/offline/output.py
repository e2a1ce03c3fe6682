"""Estimates as a table, JSON Lines or CSV. Keys are escaped as each format needs."""

import csv
import json
from collections.abc import Iterator, Mapping
from datetime import tzinfo
from functools import lru_cache
from typing import Any, TextIO

from gmstream.events import ALL_KEY
from gmstream.offline.summary import ANY_TIME, Summary, WindowEstimate
from gmstream.sketch import Estimate
from gmstream.terminal import (
    column_width,
    counted,
    csv_cell,
    incomplete,
    left_out_cell,
    number,
    printable,
    table,
)
from gmstream.windows import format_time
from gmstream.windows.left_out import MarkIndex

_COLUMNS = ("key", "start", "end", "value", "low", "high", "exact")
_ID_COLUMNS = ("id", "weight", "share", "new")
_FLAGS = {True: "true", False: "false", None: ""}
_VALUE_WIDTH = 15
_MAX_WINDOWS_NAMED = 5

_time = lru_cache(maxsize=4)(format_time)


def write_json(summary: Summary, out: TextIO) -> None:
    for row in summary.estimates():
        record = dict(zip(_COLUMNS, _values(row, _zone(summary)), strict=True))
        record["left_out"] = row.left_out
        if summary.panes.top:
            record["top"] = list(map(vars, row.top))
        out.write(json_line(record))


def json_line(record: Mapping[str, Any]) -> str:
    """JSON escapes only some control characters, so unprintable text is written as ASCII."""
    line = json.dumps(record, ensure_ascii=False)
    return (line if line.isprintable() else json.dumps(record)) + "\n"


def write_csv(summary: Summary, out: TextIO) -> None:
    """With `top`, there is a row for each id."""
    writer, on_terminal = csv.writer(out, lineterminator="\n"), out.isatty()
    # With \n as the line end, csv does not quote a cell for a \r. Such rows use this writer.
    quoting = csv.writer(out, lineterminator="\n", quoting=csv.QUOTE_ALL)

    def cell(text: str) -> str:
        return csv_cell(printable(text) if on_terminal else text)

    writer.writerow([*_COLUMNS, *(_ID_COLUMNS if summary.panes.top else ()), "left_out"])
    for row in summary.estimates():
        key, *values, exact = _values(row, _zone(summary))
        cells, left_out = [cell(key), *values, _FLAGS[exact]], left_out_cell(row.left_out)
        if not summary.panes.top:
            (quoting if "\r" in key else writer).writerow([*cells, left_out])
        for top_id in row.top:
            more = [cell(top_id.id), top_id.weight, top_id.share, _FLAGS[top_id.new], left_out]
            (quoting if "\r" in key + top_id.id else writer).writerow(cells + more)


def write_table(summary: Summary, out: TextIO) -> None:
    labels = {key: printable(key) for key in summary.keys}
    if ALL_KEY in labels:
        labels[ALL_KEY] = empty_label(summary)
    spec = summary.window_spec
    time_headings = ("start", "end") if spec else ()
    zone = _zone(summary)
    has_milliseconds = spec is not None and spec.grid.length.ms % 1000 > 0
    time_width = len(format_time(int(has_milliseconds), zone))

    def rows() -> Iterator[tuple[str, ...]]:
        ids = ", or an id's share" if summary.panes.top else ""
        yield "key", *time_headings, "value", f"95% interval{ids}"
        for key, start_ms, end_ms, estimate, top, left_out in summary.estimates():
            times = [_time(time_ms, zone) for time_ms in (start_ms, end_ms) if time_ms is not None]
            value = number(estimate.value, estimate.low == estimate.high)
            yield labels[key], *times, value, _interval(estimate, left_out)
            for top_id in top:
                share = f"{top_id.share:6.1%} {'new' if top_id.new else '':3}"
                blanks = ("" for _ in time_headings)
                yield "", *blanks, number(top_id.weight, True), f"{share} {printable(top_id.id)}"

    # There may be millions of rows, so the widths are fixed in advance and the rows are streamed.
    key_width = column_width(["key", *labels.values()])
    widths = [key_width, *(time_width for _ in time_headings), _VALUE_WIDTH, 0]
    value_column = 1 + len(time_headings)
    out.writelines(f"{line}\n" for line in table(rows(), [value_column], widths))


WRITERS = {"table": write_table, "json": write_json, "csv": write_csv}


def empty_label(summary: Summary) -> str:
    """What a terminal shows for a key, or a part of one, that is empty."""
    return "(empty)" if summary.fields.get("key") or len(summary.keys) > 1 else "(all)"


def describe_unlisted(summary: Summary) -> Iterator[str]:
    """A note of what is left out where there is no estimate to say so."""
    marks, spec = MarkIndex(summary.left_out.marks()), summary.panes.window_spec
    if starts_ms := summary.rejected_windows():
        named = [
            f"{format_time(ms, spec.zone)} ({incomplete(marks.between(ms, spec.end(ms)))})"
            for ms in starts_ms[:_MAX_WINDOWS_NAMED]
        ]
        named += ["..."] if starts_ms[_MAX_WINDOWS_NAMED:] else []
        windows = counted(len(starts_ms), "window")
        yield f"there is no estimate for {windows} with only rejected rows: {', '.join(named)}"
    elif not summary.panes.sketches and (left_out := marks.between(*ANY_TIME)):
        yield f"no row was counted ({incomplete(left_out)})"


def describe(summary: Summary) -> Iterator[str]:
    """The lines that `inspect` shows above the table."""
    counts = summary.counts
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in sorted(counts.rejected.items()))
    facts = {
        **{name: value for name, value in summary.describe().items() if value is not None},
        "keys": f"{len(summary.keys):,}",
        "sketches": f"{summary.sketch_count:,}",
        "accepted": f"{counts.accepted:,}",
        **({"filtered": f"{counts.filtered:,}"} if counts.filtered else {}),
        "rejected": reasons or "0",
    }
    width = max(12, *map(len, facts))
    for name, value in facts.items():
        if name == "top" and summary.definitions:
            value = " ".join(f"{measure}={top}" for measure, top in summary.tops.items())
        if name == "compact":
            value = " ".join(summary.panes.compact)
        for text in value if name == "measure" else [value]:
            yield printable(f"{name:<{width}} {text}")


def _interval(estimate: Estimate, left_out: Mapping[str, int]) -> str:
    if left_out:
        return incomplete(left_out)
    if estimate.exact:
        return "exact"
    return f"{number(estimate.low, False)} to {number(estimate.high, False)}"


def _zone(summary: Summary) -> tzinfo:
    return summary.panes.window_spec.zone


def _values(row: WindowEstimate, zone: tzinfo) -> tuple[Any, ...]:
    key, start_ms, end_ms, estimate, *_ = row
    start, end = (
        None if time_ms is None else _time(time_ms, zone) for time_ms in (start_ms, end_ms)
    )
    return key, start, end, estimate.value, estimate.low, estimate.high, estimate.exact
