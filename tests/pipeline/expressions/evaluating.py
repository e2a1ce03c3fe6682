"""An expression's value for each of some events."""

import pyarrow as pa

from gmstream.pipeline.columns import ABSENT, Column
from gmstream.pipeline.expressions import Type, nodes, parse
from gmstream.pipeline.expressions.conversions import Notation
from gmstream.pipeline.fields import MISSING_MARKERS
from gmstream.pipeline.table import Table
from gmstream.pipeline.texts import Budget

FAILED = type("Failed", (), {"__repr__": lambda self: "FAILED"})()
TYPES = {"condition": Type.BOOLEAN, "integer": Type.NUMBER, "time": Type.TIME}
TYPES |= {"number": Type.NUMBER, "text": Type.TEXT}


def values_of(text, events, kind="condition", markers=MISSING_MARKERS, **notation):
    """`events` is a list of dicts or an Arrow table. Null is None."""

    def field(name):
        if isinstance(events, pa.Table):
            return Table.of(
                range(len(events)), dict(zip(events.column_names, events.columns, strict=True)), ()
            ).column(name)
        return Column.of([event.get(name, ABSENT) for event in events])

    values, states = (
        parse("key", text, TYPES[kind])
        .evaluate(field, len(events), markers, Notation(**notation), Budget())
        .result
    )
    values = values.expand().to_pylist() if kind == "text" else values.tolist()
    special = {nodes.NULL: None}
    return [
        special.get(state, FAILED) if state else value
        for value, state in zip(values, states.tolist(), strict=True)
    ]
