"""Checking the settings of one stream."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self

import msgspec

from gmstream.errors import ConfigError, InputError
from gmstream.events import Fields
from gmstream.settings.memory import parse_memory_limit
from gmstream.settings.monitoring import MONITORING_DEFAULTS, Monitoring, parse_switch
from gmstream.settings.names import check_known, check_name
from gmstream.settings.start import Start, parse_from
from gmstream.sketch import Sketch
from gmstream.windows import Panes, WindowSpec, format_duration, parse_duration

_DEFAULTS: dict[str, Any] = {
    "topic": None,
    "from": "earliest",
    "window": "1m",
    "hop": None,
    "retention": None,
    "k": 1024,
    "seed": 0,
    "distinct": False,
    "checkpoint_interval": None,
    "memory_limit": None,
    "replication": None,
    **MONITORING_DEFAULTS,
}
STREAM_SETTINGS = (*_DEFAULTS, *Fields.__struct_fields__)
_DEFAULT_PANES = 1440
_CHECKPOINT_MS, _MAX_CHECKPOINT_MS = 1_000, 30_000
_MAX_TOPICS = 100
_MAX_PANES = 1_000_000
_MAX_PANES_PER_WINDOW = 10_000


@dataclass(frozen=True, slots=True)
class Settings:
    name: str
    topics: tuple[str, ...]
    start: Start | Literal["latest"] | None
    fields: Fields
    window_spec: WindowSpec
    retention_ms: int
    k: int
    seed: int
    distinct: bool
    monitoring: Monitoring
    checkpoint_ms: int
    max_checkpoint_ms: int
    """Large checkpoints may be this far apart. A `checkpoint_interval` that is given sets both."""
    memory_limit_bytes: int
    replication: int | None

    @classmethod
    def parse(cls, name: str, options: Mapping[str, Any]) -> Self:
        """Check what a user wrote. An option that is None takes its default."""
        reading = Fields.__struct_fields__
        check_known(options, STREAM_SETTINGS, f"stream {name!r}")
        given = _DEFAULTS | {
            option: value for option, value in options.items() if value is not None
        }
        spec = _parse_window_spec(given["window"], given["hop"])
        try:
            fields = msgspec.convert({f: given[f] for f in reading if f in given}, Fields)
            empty = Sketch(given["k"], given["seed"])
        except (msgspec.ValidationError, InputError) as error:
            raise ConfigError(str(error)) from None
        if given["distinct"] and fields.format == "sketch":
            raise ConfigError("distinct needs each event's id, which format = 'sketch' lacks")
        retention_ms = _parse_retention(given["retention"], spec)
        interval = given["checkpoint_interval"]
        interval_ms = None if interval is None else _parse_positive(interval, "checkpoint_interval")
        return cls(
            name=check_name(name, "name"),
            topics=_parse_topics(name if given["topic"] is None else given["topic"]),
            start=parse_from(given["from"]),
            fields=fields,
            window_spec=spec,
            retention_ms=retention_ms,
            k=empty.k,
            seed=empty.seed,
            distinct=parse_switch(given["distinct"], "distinct"),
            monitoring=Monitoring.parse(
                given, fields.dimensions, max_grace_ms=retention_ms - spec.window_ms
            ),
            checkpoint_ms=interval_ms or _CHECKPOINT_MS,
            max_checkpoint_ms=interval_ms or _MAX_CHECKPOINT_MS,
            memory_limit_bytes=parse_memory_limit(given["memory_limit"]),
            replication=_parse_replication(given["replication"]),
        )

    def fixed(self) -> dict[str, Any]:
        """The settings that give stored sketches their meaning, and so cannot change.

        The one exception is that `topic` may gain topics.
        """
        return {
            "topic": list(self.topics) if len(self.topics) > 1 else self.topics[0],
            "k": self.k,
            "seed": self.seed,
            "pane": format_duration(self.window_spec.pane_ms),
            **({"distinct": True} if self.distinct else {}),
            **self.fields.mapping(),
        }

    def describe(self) -> dict[str, Any]:
        """The settings that a query's author needs, in the words that they were written in."""
        return self.fixed() | {
            "window": format_duration(self.window_spec.window_ms),
            "hop": format_duration(self.window_spec.hop_ms),
            "retention": format_duration(self.retention_ms),
        }

    def new_panes(self) -> Panes:
        return Panes(self.window_spec, self.k, self.seed, distinct=self.distinct)


def _parse_topics(value: object) -> tuple[str, ...]:
    """Sorted, since their order means nothing."""
    given = value if isinstance(value, list | tuple) else [value]
    topics = sorted({check_name(each, "topic") for each in given})
    if not 1 <= len(topics) <= _MAX_TOPICS:
        raise ConfigError(f"topic names {len(topics)} topics: give 1 to {_MAX_TOPICS}")
    return tuple(topics)


def _parse_positive(value: object, setting: str) -> int:
    duration_ms = parse_duration(value, setting)
    if duration_ms == 0:
        raise ConfigError(f"{setting} is {value!r}: it must be longer than zero")
    return duration_ms


def _parse_window_spec(window: object, hop: object) -> WindowSpec:
    window_ms = _parse_positive(window, "window")
    spec = WindowSpec(window_ms, window_ms if hop is None else _parse_positive(hop, "hop"))
    if spec.hop_ms > spec.window_ms:
        raise ConfigError(
            f"hop ({hop}) is longer than window ({window}), so some events would be in no "
            "window: shorten hop or lengthen window"
        )
    if len(spec.panes(0)) > _MAX_PANES_PER_WINDOW:
        raise ConfigError(
            f"window ({window}) and hop ({hop}) cut a window into {len(spec.panes(0)):,} panes, "
            f"and the limit is {_MAX_PANES_PER_WINDOW:,}: choose a longer hop that divides window"
        )
    return spec


def _parse_retention(value: object, spec: WindowSpec) -> int:
    if value is None:
        return max(_DEFAULT_PANES * spec.pane_ms, spec.window_ms)
    retention_ms = _parse_positive(value, "retention")
    if retention_ms < spec.window_ms:
        raise ConfigError(
            f"retention ({value}) is shorter than window ({format_duration(spec.window_ms)}), "
            "so no window would be whole: lengthen retention"
        )
    if retention_ms > _MAX_PANES * spec.pane_ms:
        raise ConfigError(
            f"retention ({value}) is more than {_MAX_PANES:,} panes of "
            f"{format_duration(spec.pane_ms)}: shorten it, or lengthen window and hop"
        )
    return retention_ms


def _parse_replication(value: object) -> int | None:
    if value is None or (type(value) is int and 1 <= value <= 100):
        return value
    raise ConfigError(f"replication is {value!r}: give a number of replicas, such as 3")
