"""An expression's value for each of some events."""

import pyarrow as pa

from gmstream.events.columns import ABSENT
from gmstream.events.expressions import Notation, Scope, Type, nodes, parse
from gmstream.events.fields import MISSING_MARKERS
from gmstream.events.raw import RawTable

FAILED = type("Failed", (), {"__repr__": lambda self: "FAILED"})()
TYPES = {"condition": Type.BOOLEAN, "integer": Type.NUMBER, "time": Type.TIME}
TYPES |= {"number": Type.NUMBER, "text": Type.TEXT}


def values_of(text, events, kind="condition", markers=MISSING_MARKERS, **notation):
    """`events` is a list of dicts or an Arrow table. Null is None."""

    def field(name):
        if isinstance(events, pa.Table):
            return RawTable(events).column(name)
        return [event.get(name, ABSENT) for event in events]

    scope = Scope(field, len(events), markers, Notation(**notation))
    values, states = parse("key", text, TYPES[kind]).evaluate(scope).result
    values = values.expand().to_pylist() if kind == "text" else values.tolist()
    special = {nodes.NULL: None}
    return [
        special.get(state, FAILED) if state else value
        for value, state in zip(values, states.tolist(), strict=True)
    ]
