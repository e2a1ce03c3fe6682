"""Checking the settings of one stream."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC
from os import PathLike
from pathlib import Path
from typing import Any, Literal, Self

import msgspec

from gmstream.errors import ConfigError, InputError
from gmstream.pipeline.fields import Fields
from gmstream.pipeline.pipeline import Pipeline
from gmstream.settings.memory import default_memory_limit, parse_memory_limit
from gmstream.settings.monitoring import MONITORING_DEFAULTS, Monitoring, parse_switch
from gmstream.settings.names import check_known, check_name
from gmstream.settings.start import Start, parse_from
from gmstream.settings.windows import parse_tiers, parse_window_spec, parse_zone
from gmstream.sketch import Sketch
from gmstream.sketch.estimators.totals import DEFAULT_ESTIMATOR, estimator_named
from gmstream.sketch.top import MAX_TOP
from gmstream.windows import Grid, Panes, TierSpec, WindowSpec, format_duration, parse_positive

log = logging.getLogger(__name__)

_DEFAULTS: dict[str, Any] = {
    "topic": None,
    "from": "earliest",
    "window": "1m",
    "hop": None,
    "window_timezone": None,
    "retention": None,
    "history": (),
    "k": 1024,
    "seed": 0,
    "estimator": DEFAULT_ESTIMATOR,
    "distinct": False,
    "top": 0,
    "unit": None,
    "checkpoint_interval": None,
    "memory_limit": None,
    "state_dir": None,
    "standbys": 1,
    "replication": None,
    **MONITORING_DEFAULTS,
}
STREAM_SETTINGS = (*_DEFAULTS, *Fields.__struct_fields__)
_CHECKPOINT_MS, _MAX_CHECKPOINT_MS = 1_000, 30_000
_MAX_TOPICS = 100
_MAX_STANDBYS = 8
_MAX_UNIT_LENGTH = 32
_SET_LATER = ("retention", "top", "memory_limit")


@dataclass(slots=True)
class Settings:
    """Nothing changes them but `inherit` and `share_memory`."""

    name: str
    topics: tuple[str, ...]
    start: Start | Literal["latest"] | None
    fields: Fields
    window_spec: WindowSpec
    tiers: list[TierSpec]
    """The stream's own panes, then those of `history`."""
    k: int
    seed: int
    estimator: str
    distinct: bool
    top: int
    unit: str | None
    monitoring: Monitoring
    checkpoint_ms: int
    max_checkpoint_ms: int
    """Large checkpoints may be this far apart. A `checkpoint_interval` that is given sets both."""
    memory_limit_bytes: int
    state_dir: Path | None
    standbys: int
    replication: int | None
    omitted: frozenset[str]
    """Which of `retention`, `top` and `memory_limit` were not given."""

    @classmethod
    def parse(cls, name: str, options: Mapping[str, Any]) -> Self:
        """Check what a user wrote. An option that is None takes its default."""
        reading = Fields.__struct_fields__
        check_known(options, STREAM_SETTINGS, f"stream {name!r}")
        given = _DEFAULTS | {
            option: value for option, value in options.items() if value is not None
        }
        zone = parse_zone(given["window_timezone"], "window_timezone")
        spec = parse_window_spec(given["window"], given["hop"], zone)
        try:
            fields = msgspec.convert({f: given[f] for f in reading if f in given}, Fields)
            empty = Sketch(given["k"], given["seed"])
            estimator_named(given["estimator"])
        except (msgspec.ValidationError, InputError) as error:
            raise ConfigError(str(error)) from None
        if given["distinct"] and fields.format == "sketch":
            raise ConfigError("distinct needs each event's id, which format = 'sketch' lacks")
        tiers = parse_tiers(given["retention"], given["history"], spec)
        interval = given["checkpoint_interval"]
        interval_ms = (
            None if interval is None else parse_positive(interval, "checkpoint_interval").ms
        )
        return cls(
            name=check_name(name, "name"),
            topics=_parse_topics(name if given["topic"] is None else given["topic"]),
            start=parse_from(given["from"], zone),
            fields=fields,
            window_spec=spec,
            tiers=list(tiers),
            k=empty.k,
            seed=empty.seed,
            estimator=given["estimator"],
            distinct=parse_switch(given["distinct"], "distinct"),
            top=_parse_count(given["top"], "top", MAX_TOP),
            unit=parse_unit(given["unit"]),
            monitoring=Monitoring.parse(
                given, fields.dimensions, max_grace_ms=tiers[0].retention_ms - spec.window.ms
            ),
            checkpoint_ms=interval_ms or _CHECKPOINT_MS,
            max_checkpoint_ms=interval_ms or _MAX_CHECKPOINT_MS,
            memory_limit_bytes=parse_memory_limit(given["memory_limit"]),
            state_dir=_parse_state_dir(given["state_dir"]),
            standbys=_parse_count(given["standbys"], "standbys", _MAX_STANDBYS),
            replication=_parse_replication(given["replication"]),
            omitted=frozenset(each for each in _SET_LATER if options.get(each) is None),
        )

    def inherit(self, retention_ms: int, top: int) -> None:
        """Take the stream's stored values for settings that were left out, so that nothing goes."""
        text = "%s: %s is not set, so it stays %s, as the stream had it"
        if "top" in self.omitted and top != self.top:
            self.top = top
            log.info(text, self.name, "top", top)
        needed_ms = self.window_spec.window.ms + self.monitoring.is_on * (
            self.monitoring.grace_ms + 1
        )
        if "retention" in self.omitted and self.retention_ms != retention_ms >= needed_ms:
            kept = format_duration(retention_ms)
            if len(self.tiers) > 1 and self.tiers[1].retention_ms <= retention_ms:
                raise ConfigError(
                    f"stream {self.name} has a retention of {kept}, and history keeps panes of "
                    f"{self.history[0]} no longer than that: lengthen that tier, or set retention"
                )
            self.tiers[0] = self.tiers[0]._replace(retention_ms=retention_ms)
            log.info(text, self.name, "retention", kept)

    @property
    def retention_ms(self) -> int:
        return self.tiers[0].retention_ms

    @property
    def grids(self) -> list[Grid]:
        return [tier.grid for tier in self.tiers]

    @property
    def history(self) -> list[str]:
        """The length of each coarser tier's panes, which is that tier's name in the changelog."""
        return [str(grid.length) for grid in self.grids[1:]]

    def fixed(self) -> dict[str, Any]:
        """The settings that give stored sketches their meaning, and so cannot change.

        The exceptions are that `topic` may gain topics, and `history` tiers.
        """
        is_local = any(grid.zone is not UTC for grid in self.grids)
        return {
            "topic": list(self.topics) if len(self.topics) > 1 else self.topics[0],
            "k": self.k,
            "seed": self.seed,
            "pane": str(self.window_spec.grid.length),
            **({"window_timezone": str(self.window_spec.zone)} if is_local else {}),
            **({"history": self.history} if self.history else {}),
            **({"distinct": True} if self.distinct else {}),
            **self.fields.mapping(),
        }

    def describe(self) -> dict[str, Any]:
        """The settings that a query's author needs, as they could be written."""
        history = [f"{t.grid.length}:{format_duration(t.retention_ms)}" for t in self.tiers[1:]]
        rules = [rule.name for rule in self.monitoring.rules]
        return {
            **self.fixed(),
            **self.window_spec.describe(),
            "retention": format_duration(self.retention_ms),
            **({"history": history} if history else {}),
            **describe_estimator(self.estimator),
            **({"top": self.top} if self.top else {}),
            **({"alerts": rules} if rules else {}),
            **({"unit": self.unit} if self.unit else {}),
        }

    def new_pipeline(self) -> Pipeline:
        return Pipeline(self.fields, date_zone=self.window_spec.zone)

    def new_panes(self) -> Panes:
        spec, history = self.window_spec, self.grids[1:]
        return Panes(spec, self.k, self.seed, distinct=self.distinct, history=history, top=self.top)


def share_memory(streams: Sequence[Settings]) -> None:
    """Divide the default `memory_limit` equally among the streams that set none."""
    sharing = [settings for settings in streams if "memory_limit" in settings.omitted]
    for settings in sharing:
        settings.memory_limit_bytes = default_memory_limit(len(sharing))


def describe_estimator(name: str) -> dict[str, str]:
    """Like other settings that are off, the default is left out."""
    return {} if name == DEFAULT_ESTIMATOR else {"estimator": name}


def _parse_topics(value: object) -> tuple[str, ...]:
    """Sorted, since their order means nothing."""
    given = value if isinstance(value, list | tuple) else [value]
    topics = sorted({check_name(each, "topic") for each in given})
    if not 1 <= len(topics) <= _MAX_TOPICS:
        raise ConfigError(f"topic names {len(topics)} topics: give 1 to {_MAX_TOPICS}")
    return tuple(topics)


def parse_unit(value: object) -> str | None:
    if value is None:
        return None
    if (
        isinstance(value, str)
        and value.isprintable()
        and 0 < len(value.strip()) <= _MAX_UNIT_LENGTH
    ):
        return value.strip()
    raise ConfigError(
        f"unit is {value!r}: give bytes, a currency such as EUR, or a word of up to "
        f"{_MAX_UNIT_LENGTH} characters"
    )


def _parse_state_dir(value: object) -> Path | None:
    if value is None:
        return None
    if not isinstance(value, str | PathLike) or value == "" or "\0" in str(value):
        raise ConfigError(f"state_dir is {value!r}: give a folder, such as /var/lib/gmstream")
    return Path(value).absolute()


def _parse_count(value: object, setting: str, limit: int) -> int:
    if type(value) is int and 0 <= value <= limit:
        return value
    raise ConfigError(f"{setting} is {value!r}: give a number from 0 to {limit}")


def _parse_replication(value: object) -> int | None:
    if value is None or (type(value) is int and 1 <= value <= 100):
        return value
    raise ConfigError(f"replication is {value!r}: give a number of replicas, such as 3")
