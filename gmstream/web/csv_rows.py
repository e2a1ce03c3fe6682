"""Replies as CSV, for the routes and for `gmstream query`. It imports no heavy library."""

import csv
import io
import json
from collections.abc import Sequence
from itertools import chain, product
from typing import Any

from gmstream.terminal import csv_cell, left_out_cell

JsonObject = dict[str, Any]

_LISTS = ("windows", "cohorts", "keys", "totals", "alerts", "rejections")


def records_of(reply: JsonObject) -> list[JsonObject]:
    """A record for each item of a reply's list, or else for the reply itself."""
    if "rows" in reply:
        pairs = zip(product(reply["keys"], repeat=2), chain(*reply["rows"]), strict=True)
        return [{"a": a, "b": b} | answer for (a, b), answer in pairs]
    own = {name: it for name, it in reply.items() if name not in ("ids", "operands", "unknown")}
    if "ids" in reply:
        return [own | top_id for top_id in reply["ids"]]
    return next((reply[name] for name in _LISTS if name in reply), [own])


def to_csv(records: Sequence[JsonObject]) -> bytes:
    """Empty if there are no records, since only they say what the columns are."""
    if not (rows := list(map(_cells, records))):
        return b""
    names, text = list(dict.fromkeys(chain(*rows))), io.StringIO()
    writer = csv.DictWriter(text, names)  # Its line end has it quote a cell with \r too.
    writer.writerow({name: csv_cell(name) for name in names})
    writer.writerows(rows)
    return text.getvalue().encode()


def _cells(record: JsonObject) -> dict[str, object]:
    """An estimate in a record gets a column for each of its members."""
    cells: dict[str, object] = {}
    for name, value in record.items():
        if isinstance(value, dict) and "exact" in value:
            own = _cells(value).items()
            cells |= {name if it == "value" else f"{name}_{it}": cell for it, cell in own}
        elif name == "left_out" and isinstance(value, dict):
            cells[name] = left_out_cell(value)
        elif isinstance(value, str):
            cells[name] = csv_cell(value)
        else:
            cells[name] = "" if value is None else json.dumps(value)
    return cells
