"""The table of measures for a terminal, or as JSON Lines or CSV."""

from collections.abc import Iterator, Mapping
from itertools import chain, islice
from typing import Any, TextIO

import pyarrow as pa

from gmstream.offline.output import empty_label, json_line
from gmstream.offline.summary import Summary
from gmstream.query.table_formats import TableEncoder, records
from gmstream.terminal import column_width, incomplete, printable, table, with_margin

_ROWS_AT_A_TIME = 4096


def write_json(summary: Summary, out: TextIO) -> None:
    out.writelines(map(json_line, _records(summary)))


def write_csv(summary: Summary, out: TextIO) -> None:
    encoder = TableEncoder("csv", summary.panes.window_spec.zone)
    for piece in summary.table():
        rows = _printable(piece) if out.isatty() else piece
        out.writelines(map(bytes.decode, encoder.encode(rows)))
    out.write(encoder.finish().decode())


def write_table(summary: Summary, out: TextIO) -> None:
    """There may be millions of rows, so the first few thousand set the widths."""
    assert summary.definitions
    labels = [*summary.definitions.dimensions, *["start", "end"] * bool(summary.window_spec)]
    measures, empty = list(summary.definitions.measures), empty_label(summary)

    def cells(record: Mapping[str, Any]) -> list[str]:
        return [
            *(printable(record[name]) or empty for name in labels),
            *(
                with_margin(*(record[name + end] for end in ("", "_low", "_high")))
                for name in measures
            ),
            incomplete(record["left_out"]) if record["left_out"] else "",
        ]

    rows = map(cells, _records(summary))
    head = [[*map(printable, labels), *measures, ""], *islice(rows, _ROWS_AT_A_TIME)]
    widths = list(map(column_width, zip(*head, strict=True)))
    right = range(len(labels), len(labels) + len(measures))
    out.writelines(f"{line}\n" for line in table(chain(head, rows), right, widths))


WRITERS = {"table": write_table, "json": write_json, "csv": write_csv}


def _records(summary: Summary) -> Iterator[dict[str, Any]]:
    for piece in summary.table():
        for first in range(0, len(piece), _ROWS_AT_A_TIME):
            rows = piece[first : first + _ROWS_AT_A_TIME]
            yield from records(rows, summary.panes.window_spec.zone)


def _printable(rows: pa.Table) -> pa.Table:
    columns = [
        pa.array(map(printable, it.to_pylist()), it.type) if pa.types.is_string(it.type) else it
        for it in rows.columns
    ]
    return pa.table(columns, schema=rows.schema)
