"""Compiling an Avro schema, as avro.py has rewritten it, into a plan."""

from typing import Any

import pyarrow as pa

from gmstream.events._ingest import lib
from gmstream.events.times import DAY_MS, EARLIEST_DAY, LATEST_DAY
from gmstream.formats.plans import LEAVE, Place, Plan, PlanBuilder, Step, UnsuitedSchema, Wanted

NUMBER, UUID_TEXT, MARKED = "gmstream-number", "gmstream-uuid", "gmstream-marked"
"""The logical types that avro.py puts in the place of a schema's own."""

_MAX_SCALE = 15  # A float holds 10^15 exactly.
_TIMES = {  # the type, and its ticks in a day
    "date": (pa.date32(), 1),
    "timestamp-millis": (pa.timestamp("ms", "UTC"), DAY_MS),
    "timestamp-micros": (pa.timestamp("us", "UTC"), 1000 * DAY_MS),
    "local-timestamp-millis": (pa.timestamp("ms"), DAY_MS),
    "local-timestamp-micros": (pa.timestamp("us"), 1000 * DAY_MS),
}
_PLAIN = {"boolean": lib.GM_OP_BOOLEAN, "float": lib.GM_OP_FLOAT, "double": lib.GM_OP_DOUBLE}
_STRING: Step = {"op": lib.GM_OP_STRING, "least": -1}


def compile_avro(schema: Any, wanted: Wanted) -> Plan | None:
    """`schema` is a parsed record whose one field has the message's."""
    return Plan.compile(lib.gm_scan_avro, lambda built: _AvroCompiler(built, schema).root(wanted))


def compile_counter(schema: Any) -> Plan | None:
    """A plan that only steps over a body, whatever its values mean."""
    return Plan.compile(lib.gm_scan_avro, lambda built: _AvroCompiler(built, schema).counter())


class _AvroCompiler:
    def __init__(self, builder: PlanBuilder, schema: Any) -> None:
        self._has_meanings = True
        self._builder, self._schema = builder, schema["fields"][0]["type"]
        self._named = schema["__named_schemas"]
        self._skipped: dict[str, Step] = {}
        """The step of each record in which nothing is wanted. Such a record may hold itself."""

    def root(self, wanted: Wanted) -> Step:
        def event(schema: Any) -> Step:
            is_record = self._resolved(schema)["type"] == "record"
            return self._step(schema, Place(wanted)) if is_record else LEAVE

        if not isinstance(self._schema, list):
            return event(self._schema)
        return {"op": lib.GM_OP_UNION} | self._builder.add(list(map(event, self._schema)))

    def counter(self) -> Step:
        self._has_meanings = False
        return self._step(self._schema, Place(Wanted(()), None))

    def _resolved(self, schema: Any) -> Any:
        if isinstance(schema, list):
            return {"type": "union"}
        return self._named.get(schema, {"type": schema}) if isinstance(schema, str) else schema

    def _step(self, schema: Any, place: Place) -> Step:
        builder = self._builder
        if isinstance(schema, list):
            return {"op": lib.GM_OP_UNION} | builder.add([self._step(s, place) for s in schema])
        schema = self._resolved(schema)
        schema = schema if self._has_meanings else schema | {"logicalType": None}
        match kind := schema["type"]:
            case "null":
                return {"op": lib.GM_OP_NULL} | builder.column(place)
            case "record":
                return self._record(schema, place)
            case "array" | "map" if place.path is not None:
                return LEAVE
            case "array":
                return {"op": lib.GM_OP_ARRAY} | builder.add([self._step(schema["items"], place)])
            case "map":
                entry = builder.add([_STRING, self._step(schema["values"], place)])
                return {"op": lib.GM_OP_ARRAY} | builder.add([{"op": lib.GM_OP_RECORD} | entry])
            case "int" | "long":
                return self._integer(schema, place)
            case "boolean" | "float" | "double":
                return {"op": _PLAIN[kind]} | builder.value(place)
        if place.is_entered:  # its text may be JSON
            return LEAVE
        if kind == "enum":
            symbols = builder.symbols(list(enumerate(schema["symbols"])))
            return {"op": lib.GM_OP_ENUM} | symbols | builder.value(place)
        return self._span(schema, place)

    def _record(self, schema: Any, place: Place) -> Step:
        builder, fields = self._builder, schema["fields"]
        if place.path is None and schema["name"] in self._skipped:
            return self._skipped[schema["name"]]
        if place.is_column and place.path not in place.wanted.only_tested:
            return LEAVE
        names = [field["name"] for field in fields]
        is_plain = len(set(names)) == len(names) and all(n and "." not in n for n in names)
        if place.path is not None and not is_plain:
            raise UnsuitedSchema
        own = builder.reserve(len(fields))
        step = {"op": lib.GM_OP_RECORD} | own | builder.column(place)
        if place.path is None:
            self._skipped[schema["name"]] = step
        builder.fill(own, [self._step(f["type"], place.inside(f["name"])) for f in fields])
        return step

    def _integer(self, schema: Any, place: Place) -> Step:
        logical, meaning, least, end = schema.get("logicalType"), None, -(2**63), 2**63
        if logical in _TIMES:
            meaning, ticks = _TIMES[logical]
            least, end = EARLIEST_DAY * ticks, (LATEST_DAY + 1) * ticks
        elif logical not in (None, MARKED):
            return LEAVE
        step = {"op": lib.GM_OP_SINT64, "least": least, "most": end - 1}
        return step | self._builder.value(place, meaning, schema.get("mark"))

    def _span(self, schema: Any, place: Place) -> Step:
        """A string, bytes or a fixed."""
        logical, builder = schema.get("logicalType"), self._builder
        is_known = logical in (None, UUID_TEXT, NUMBER, MARKED)
        if not (is_known and 0 <= schema.get("size", 0) < 2**31):
            return LEAVE
        if schema["type"] == "string":
            is_uuid = logical == UUID_TEXT and place.is_column
            step = _STRING | ({"op": lib.GM_OP_UUID} if is_uuid else {})
            return step | builder.value(place, None, schema.get("mark"))
        if logical == UUID_TEXT and place.is_column:
            return LEAVE
        step = {"op": lib.GM_OP_BYTES, "least": schema.get("size", -1)}
        if logical != NUMBER or not place.is_column:
            return step | builder.value(place, pa.binary(), schema.get("mark"))
        if schema["scale"] not in range(_MAX_SCALE + 1):
            return LEAVE
        return (
            step | {"op": lib.GM_OP_DECIMAL, "most": 10 ** schema["scale"]} | builder.value(place)
        )
