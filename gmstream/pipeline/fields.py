"""The settings that say which events count, where their key, id, weight and time are,
and how to read them.
"""

from collections.abc import Collection, Iterator
from functools import cached_property
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

import msgspec
import numpy as np

from gmstream.errors import ConfigError
from gmstream.events.limits import MAX_UNNEST_STEPS
from gmstream.events.measures import CARDINALITY, DISTINCT, Measure
from gmstream.events.times import find_zone
from gmstream.pipeline.line_settings import LineSettings
from gmstream.pipeline.names import (
    EXPRESSION,
    HEADER,
    ID_LENGTH,
    LITERAL,
    MESSAGE_KEY,
    is_metadata,
    path_of,
)
from gmstream.pipeline.times.layouts import is_pattern, layouts_for
from gmstream.sketch.columns import bad_weights

if TYPE_CHECKING:
    from gmstream.pipeline.expressions import SqlExpression

MISSING_MARKERS = ("NA", "N/A", "#N/A", "-", "null", "NULL", "\\N", "NaN")


class Fields(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, dict=True):
    """How to read events. None means that the user did not name the setting.

    An event that lacks a named field is rejected. One that lacks an unnamed `key`, `weight` or
    `time` gets one key for all, weight 1, or its message's timestamp.
    """

    key: str | tuple[str, ...] | None = None
    id: str | tuple[str, ...] | None = None
    weight: str | float | None = None
    time: str | tuple[str, ...] | None = None
    measure: str | tuple[str, ...] | None = None
    distinct: bool = False
    where: str | None = None
    unnest: str | None = None
    time_format: str | None = None
    time_unit: str | None = None
    timezone: str | None = None
    decimal: str | None = None
    missing: str | tuple[str, ...] | None = None
    columns: str | tuple[str, ...] | None = None
    pattern: str | None = None
    separator: str | None = None
    quote: str | None = None
    comment: str | None = None
    format: str | None = None
    schema_registry: str | None = None

    def __post_init__(self) -> None:
        self._normalise()
        self._check_measures()
        self._check_names()
        self._check_unnest()
        self._check_expressions()
        self._check_values()
        self._check_registry()
        self.lines.check()

    @property
    def key_names(self) -> tuple[str, ...]:
        """The fields that make the key; none for one total."""
        return _several(self.key, ("key",))

    @property
    def id_names(self) -> tuple[str, ...]:
        return _several(self.id, ("id",))

    @property
    def time_names(self) -> tuple[str, ...]:
        return _several(self.time, ("time",))

    @property
    def markers(self) -> tuple[str, ...]:
        """The texts that stand for a missing value, beside the empty one."""
        return _several(self.missing, MISSING_MARKERS)

    @property
    def lines(self) -> LineSettings:
        columns = None if self.columns is None else _several(self.columns, ())
        settings = self.pattern, self.separator, self.quote, self.comment
        joins_time = self.time_names == ("time",)
        states_gmt = self.timezone is not None and not is_pattern(self.time_format)
        return LineSettings(columns, *settings, joins_time=joins_time, states_gmt=states_gmt)

    @property
    def dimensions(self) -> tuple[str, ...]:
        """A name for each part of the key, in order."""
        return tuple(
            (found.alias or found.text)
            if (found := self.expression("key", name))
            else name.removeprefix(LITERAL)
            for name in self.key_names
        )

    @cached_property
    def measures(self) -> dict[str, Measure]:
        """By name. The first is the default."""
        implied = []
        if self.id is not None or not self.measure:
            weight = "weight" if self.weight is None else self.weight
            implied.append(Measure(CARDINALITY, id=self.id_names, value=weight))
            implied += [Measure(DISTINCT, id=self.id_names)] * self.distinct
        if not self.measure:
            return {measure.name: measure for measure in implied}
        from gmstream.pipeline.measures import parse_measures  # late, as in `expression`

        return parse_measures(_several(self.measure, ()), implied, self.dimensions)

    @cached_property
    def stored_measures(self) -> dict[str, Measure]:
        """All but the formulas."""
        return {name: it for name, it in self.measures.items() if it.formula is None}

    @property
    def measure_texts(self) -> list[str]:
        """The setting `measure`, in one spelling."""
        return [f"{it.definition} as {it.name}" for it in self.measures.values() if it.definition]

    @property
    def unnamed(self) -> list[str]:
        """The settings that are left out, and so read the field of their own name, if any."""
        settings = ("key", "weight", "time") if CARDINALITY in self.measures else ("key", "time")
        return [setting for setting in settings if getattr(self, setting) is None]

    def measure_with(self, setting: str, name: str) -> str | None:
        """The measure whose definition has one of `names`. None if a setting has it."""
        if setting == "where" and name == self.where:
            return None
        for measure in self.stored_measures.values():
            if (setting, name) in _arguments(measure):
                return measure.name if measure.definition else None
        return None

    def names(self, *, timed: bool = True) -> Iterator[tuple[str, str]]:
        """Each field or expression to read, with its setting. The unnamed defaults are included."""
        yield from (("key", name) for name in self.key_names)
        for measure in self.stored_measures.values():
            yield from _arguments(measure)
        if timed:
            yield from (("time", name) for name in self.time_names)
        if self.where is not None:
            yield "where", self.where

    def expression(self, setting: str, name: str) -> "SqlExpression | None":
        """One of `names`, parsed. None if it is the name of a field."""
        if setting != "where" and not name.startswith(EXPRESSION):
            return None
        # Imported late, since the SQL parser takes longer to load than all of this package.
        from gmstream.pipeline.expressions import Type, parse

        types = {"where": Type.BOOLEAN, "weight": Type.NUMBER, "value": Type.NUMBER}
        if len(self.time_names) == 1:
            types["time"] = Type.TIME
        return parse(setting, name.removeprefix(EXPRESSION), types.get(setting, Type.TEXT))

    def inputs(self, setting: str, name: str) -> list[str]:
        """The fields that one of `names` reads."""
        expression = self.expression(setting, name)
        return list(expression.fields) if expression else [name]

    def copied_metadata(self) -> list[str]:
        """A message's key and headers that are in an expression, or joined to other fields."""
        has_joined_id = any(len(measure.id) > 1 for measure in self.measures.values())
        joined = {"id": has_joined_id, "time": len(self.time_names) > 1}
        inputs = (
            field
            for setting, name in self.names()
            if joined.get(setting) or self.expression(setting, name)
            for field in self.inputs(setting, name)
        )
        names = (
            name for name in filter(is_metadata, inputs) if name.startswith((MESSAGE_KEY, HEADER))
        )
        return list(dict.fromkeys(names))

    def field_names(self, *, timed: bool = True) -> list[str]:
        """The distinct fields that the settings read, from events or their messages."""
        inputs = (field for named in self.names(timed=timed) for field in self.inputs(*named))
        return list(dict.fromkeys(inputs))

    def named(self, *, timed: bool = True) -> Iterator[tuple[str, str]]:
        """Those of `names` that the user has given, or that have no default."""
        unnamed = self.unnamed
        return (named for named in self.names(timed=timed) if named[0] not in unnamed)

    def unseen(self, seen: Collection[str]) -> tuple[str, ...]:
        """The named fields that are not among those seen. Nothing, until some field is seen."""
        inputs = (field for named in self.named() for field in self.inputs(*named))
        return tuple(dict.fromkeys(field for field in inputs if seen and field not in seen))

    def paths(self) -> list[str]:
        """Those of them that are in the events."""
        return list(dict.fromkeys(filter(None, map(path_of, self.field_names()))))

    def _normalise(self) -> None:
        """Check the types, and give equal settings one spelling so that they compare equal."""
        for member in msgspec.structs.fields(self):
            value = getattr(self, member.name)
            try:
                value = msgspec.convert(value, member.type)
            except msgspec.ValidationError as error:
                raise ConfigError(f"The setting {member.name} is invalid: {error}.") from None
            if member.name in ("key", "missing") and value is not None:
                value = (value,) if isinstance(value, str) else value
                if member.name == "missing":
                    value = tuple(sorted(set(value) - {""}))
                elif len(value) == 1:
                    value = value[0] or ()
            elif member.name in ("id", "time") and isinstance(value, tuple) and len(value) < 2:
                value = value[0] if value else ""
            elif member.name == "measure":
                value = _several(value, ()) or None
            elif member.name == "columns" and value is not None:
                names = value.split(",") if isinstance(value, str) else value
                value = tuple(name.strip() for name in names)
            elif member.name == "separator" and value == r"\t":
                value = "\t"
            msgspec.structs.force_setattr(self, member.name, value)

    def _check_measures(self) -> None:
        for name in ("measure", "distinct", "unnest", "where") if self.format == "sketch" else ():
            if getattr(self, name):
                raise ConfigError(
                    f"{name} needs each event's fields, which format = 'sketch' lacks"
                )
        if self.measure and self.id is None and (self.weight is not None or self.distinct):
            raise ConfigError(
                "weight and distinct go with id. Give that too, or write a measure such as "
                "'sum_distinct(id, weight) as total'."
            )

    def _check_names(self) -> None:
        for setting, name in self.names():
            if setting == "where" and not name.strip():
                raise ConfigError("The setting where is empty. Give a condition, or leave it out.")
            if not name.removeprefix(LITERAL):
                raise ConfigError(f"The setting {setting} has an empty name. Name a field.")
            if name == ID_LENGTH:
                raise ConfigError(f"{setting} is {ID_LENGTH!r}, which only weight can be.")
        if isinstance(self.weight, float) and (
            self.weight == 0 or bad_weights(np.array([self.weight]))[0]
        ):
            raise ConfigError(f"The constant weight is {self.weight}. Use 1e-100 to 1e100.")

    def _check_unnest(self) -> None:
        if self.unnest is None:
            return
        steps = self.unnest.split(".")
        is_path = all(steps) and path_of(self.unnest) == self.unnest
        if not is_path or self.unnest.startswith(EXPRESSION) or len(steps) > MAX_UNNEST_STEPS:
            raise ConfigError(
                f"unnest is {self.unnest!r:.100}. Give the path to an array in the event, such as "
                f"Records or order.items, of at most {MAX_UNNEST_STEPS} steps."
            )

    def _check_expressions(self) -> None:
        for setting, name in self.names():
            is_constant = not self.inputs(setting, name)
            if is_constant and setting in ("id", "where") and not self.measure_with(setting, name):
                raise ConfigError(
                    f"{setting} is {name!r:.100}, which reads no field and so is the same for "
                    "every event. Write a field's name bare or in double quotes."
                )
        dimensions = self.dimensions
        for name, dimension in zip(self.key_names, dimensions, strict=True):
            if name.startswith(EXPRESSION) and dimensions.count(dimension) > 1:
                raise ConfigError(
                    f"Two parts of the key are named {dimension!r}. Give the computed one another "
                    "name, as in 'expr:lower(host) as site'."
                )

    def _check_values(self) -> None:
        if (self.columns or self.pattern) and self.format not in (None, "text"):
            raise ConfigError(f"format is {self.format!r}, and columns or pattern is for text.")
        layouts_for(self.time_format)
        find_zone(self.timezone)
        if self.time_format and self.time_unit:
            raise ConfigError(
                "Both time_format and time_unit are set. Keep time_format for dates, "
                "or time_unit for epoch numbers."
            )

    def _check_registry(self) -> None:
        if self.schema_registry is None:
            if self.format in ("avro", "protobuf"):
                raise ConfigError(f"format is {self.format!r}, so set schema_registry to a URL.")
            return
        # Neither message repeats the URL, which may hold a password.
        if "@" in self.schema_registry:
            raise ConfigError(
                "schema_registry holds credentials. Put them in the environment, as "
                "GMSTREAM_SCHEMA_REGISTRY_USERNAME and GMSTREAM_SCHEMA_REGISTRY_PASSWORD."
            )
        try:
            url = urlsplit(self.schema_registry)
            usable = url.scheme in ("http", "https") and url.hostname and url.port != 0
        except ValueError:
            usable = False
        if not usable or url.query or url.fragment:
            raise ConfigError("schema_registry is not a URL such as http://localhost:8081.")


def _arguments(measure: Measure) -> Iterator[tuple[str, str]]:
    yield from (("id", name) for name in measure.id)
    if isinstance(measure.value, str) and measure.value != ID_LENGTH:
        yield "value" if measure.definition else "weight", measure.value
    if measure.condition is not None:
        yield "where", measure.condition


def _several(value: str | tuple[str, ...] | None, default: tuple[str, ...]) -> tuple[str, ...]:
    if value is None:
        return default
    return (value,) if isinstance(value, str) else value
