"""Checking the settings of one stream."""

import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC
from os import PathLike
from pathlib import Path
from typing import Any, Literal, Self

import msgspec

from gmstream.errors import ConfigError, InputError
from gmstream.events.measures import CARDINALITY, Measure
from gmstream.pipeline.fields import Fields
from gmstream.pipeline.pipeline import Pipeline
from gmstream.settings.measures import parse_compact, parse_tops, parse_units
from gmstream.settings.memory import default_memory_limit, parse_memory_limit
from gmstream.settings.monitoring import Monitoring
from gmstream.settings.names import check_name
from gmstream.settings.schema import FieldOptions, LineOptions, MessageOptions, StreamOptions
from gmstream.settings.setting import check, select, settings_of
from gmstream.settings.start import Start, parse_from
from gmstream.settings.windows import parse_tiers, parse_window_spec, parse_zone
from gmstream.sketch.estimators.totals import DEFAULT_ESTIMATOR, JOINT, WEIGHTS
from gmstream.windows import Grid, Panes, TierSpec, WindowSpec, format_duration, parse_positive

log = logging.getLogger(__name__)

_CHECKPOINT_MS, _MAX_CHECKPOINT_MS = 1_000, 30_000
_MAX_TOPICS = 100


@dataclass(slots=True)
class Settings:
    """Nothing changes them but `inherit`, `inherit_compact` and `share_memory`."""

    name: str
    options: StreamOptions
    """Every setting, as it was given or by default. The members below are parsed from these."""
    topics: tuple[str, ...]
    start: Start | Literal["latest"] | None
    fields: Fields
    window_spec: WindowSpec
    tiers: list[TierSpec]
    """The stream's own panes, then those of `history`."""
    tops: dict[str, int]
    """How many of its heaviest ids a measure keeps by name, where that is given or inherited."""
    units: dict[str, str]
    compact: frozenset[str]
    """The measures whose sketches are compact, where that is given or inherited."""
    monitoring: Monitoring
    checkpoint_ms: int
    max_checkpoint_ms: int
    """Large checkpoints may be this far apart. A `checkpoint_interval` that is given sets both."""
    memory_limit_bytes: int
    state_dir: Path | None
    omitted: frozenset[str]
    """The settings that were not given."""

    @classmethod
    def parse(cls, name: str, written: Mapping[str, Any]) -> Self:
        """Check what a user wrote. A setting that is None takes its default."""
        given = check(StreamOptions, written, f"stream {name!r}")
        zone = parse_zone(given["window_timezone"], "window_timezone")
        spec = parse_window_spec(given["window"], given["hop"], zone)
        fields = parse_fields(given)
        tiers = parse_tiers(given["retention"], given["history"], spec)
        interval = given["checkpoint_interval"]
        interval_ms = (
            None if interval is None else parse_positive(interval, "checkpoint_interval").ms
        )
        settings = cls(
            name=check_name(name, "name"),
            options=given,
            topics=_parse_topics(name if given["topic"] is None else given["topic"]),
            start=parse_from(given["from_"], zone),
            fields=fields,
            window_spec=spec,
            tiers=list(tiers),
            tops=parse_tops(given["top"], fields.measures),
            units=parse_units(given["unit"], fields.measures),
            compact=parse_compact(given["compact"], fields.measures),
            monitoring=Monitoring.parse(
                given, fields, max_grace_ms=tiers[0].retention_ms - spec.window.ms
            ),
            checkpoint_ms=interval_ms or _CHECKPOINT_MS,
            max_checkpoint_ms=interval_ms or _MAX_CHECKPOINT_MS,
            memory_limit_bytes=parse_memory_limit(given["memory_limit"]),
            state_dir=_parse_state_dir(given["state_dir"]),
            omitted=frozenset(settings_of(StreamOptions).keys() - select(written, StreamOptions)),
        )
        settings.check_compact(settings.compact)
        return settings

    def check_compact(self, measures: Collection[str]) -> None:
        """Raise if another setting needs what compact sketches of these measures would lack."""
        needs = "needs the ids that compact sketches do not keep"
        if measures and self.estimator == WEIGHTS:
            raise ConfigError(f"the weights estimator {needs}: leave out estimator")
        for rule in self.monitoring.rules:
            is_lacking = rule.measure in measures and self.estimator_of(rule.measure) != JOINT
            if is_lacking and rule.similarity_below is not None:
                raise ConfigError(
                    f"the rule {rule.name}, on the similarity of unequal weights, {needs}: give it "
                    'a count(distinct ...), or set estimator = "joint" if an id has one weight'
                )

    def inherit(self, retention_ms: int, tops: Mapping[str, int]) -> None:
        """Take the stream's stored values for settings that were left out, so that nothing goes."""
        text = "%s: %s is not set, so it stays %s, as the stream had it"
        given = {} if "top" in self.omitted else parse_tops(self.options["top"], self.measures)
        for name, top in tops.items():
            if name in self.measures and name not in given and top != self.tops.get(name, 0):
                self.tops[name] = top
                log.info(text, self.name, "top" if name == CARDINALITY else f"top of {name}", top)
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

    def inherit_compact(self, stored: Collection[str]) -> None:
        """A measure whose stored sketches are compact stays so."""
        if more := sorted(self.measures.keys() & set(stored) - self.compact):
            if self.options["compact"] is False:
                raise ConfigError(
                    f"stream {self.name} has compact sketches, which cannot be made full again: "
                    "leave out compact, or count again under a new name"
                )
            self.check_compact(more)
            self.compact |= set(more)
            log.info("%s: %s stays compact, as the stream had it", self.name, ", ".join(more))

    @property
    def measures(self) -> dict[str, Measure]:
        """By name. The first is the default."""
        return self.fields.measures

    @property
    def has_counters(self) -> bool:
        return any(measure.is_counter for measure in self.measures.values())

    @property
    def top(self) -> int:
        """The most ids that any measure keeps by name."""
        return max(self.tops.values(), default=0)

    @property
    def k(self) -> int:
        return self.options["k"]

    @property
    def seed(self) -> int:
        return self.options["seed"]

    @property
    def estimator(self) -> str:
        return self.options["estimator"]

    def estimator_of(self, measure: str) -> str:
        """In a count of ids each weighs 1, which is all that the joint estimator needs."""
        is_count = self.measures[measure].is_count
        return JOINT if is_count and self.estimator == DEFAULT_ESTIMATOR else self.estimator

    @property
    def standbys(self) -> int:
        return self.options["standbys"]

    @property
    def replication(self) -> int | None:
        return self.options["replication"]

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

        The exceptions are that `topic` may gain topics, `history` tiers and `measure` measures.
        """
        is_local = any(grid.zone is not UTC for grid in self.grids)
        unparsed = {
            name: value for name, value in self.options.items() if not hasattr(self.fields, name)
        }
        return {
            "topic": list(self.topics) if len(self.topics) > 1 else self.topics[0],
            "k": self.k,
            "seed": self.seed,
            "pane": str(self.window_spec.grid.length),
            **({"window_timezone": str(self.window_spec.zone)} if is_local else {}),
            **({"history": self.history} if self.history else {}),
            **_fixed(unparsed),
            **fixed_fields(self.fields),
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
            **describe_compact(self.compact),
            **({"measure": list(self.fields.measure)} if self.fields.measure else {}),
            **self._describe_each("top", {name: n for name, n in self.tops.items() if n}),
            **({"alerts": rules} if rules else {}),
            **self._describe_each("unit", self.units),
        }

    def _describe_each(self, setting: str, values: Mapping[str, Any]) -> dict[str, Any]:
        is_plain = not self.fields.measure and values.keys() == {CARDINALITY}
        return {setting: values[CARDINALITY] if is_plain else dict(values)} if values else {}

    def new_pipeline(self) -> Pipeline:
        return Pipeline(self.fields, date_zone=self.window_spec.zone)

    def new_panes(self) -> Panes:
        measures, history = self.fields.stored_measures.values(), self.grids[1:]
        panes = Panes(self.window_spec, self.k, self.seed, measures=measures, history=history)
        self.apply_to(panes)
        return panes

    def apply_to(self, panes: Panes) -> None:
        """Give panes the `top` and `compact` that these settings have or have inherited."""
        for name, measure in panes.measures.items():
            measure.top = self.tops.get(name, 0)
        panes.make_compact(self.compact)


def parse_fields(given: Mapping[str, Any]) -> Fields:
    """The settings among these that say how to read events. `check` or click has seen them."""
    try:
        return Fields(
            **select(given, FieldOptions, LineOptions, MessageOptions),
            distinct=bool(given.get("distinct")),
        )
    except InputError as error:
        raise ConfigError(str(error)) from None


def fixed_fields(fields: Fields) -> dict[str, Any]:
    """The named settings that decide what is counted, as changelogs and saved files hold them."""
    stored = {name: it.definition for name, it in fields.stored_measures.items() if it.definition}
    return _fixed(msgspec.structs.asdict(fields)) | ({"measure": stored} if stored else {})


def _fixed(values: Mapping[str, Any]) -> dict[str, Any]:
    """The fixed settings among these, as JSON would give them back.

    Defaults are left out, so that a new setting does not change what existing streams store.
    """
    defaults = {s.keyword: s.default for s in settings_of(StreamOptions).values() if s.fixed}
    return {
        name: list(value) if isinstance(value, tuple) else value
        for name, value in values.items()
        if name in defaults and value != defaults[name]
    }


def share_memory(streams: Sequence[Settings]) -> None:
    """Divide the default `memory_limit` equally among the streams that set none."""
    sharing = [settings for settings in streams if "memory_limit" in settings.omitted]
    for settings in sharing:
        settings.memory_limit_bytes = default_memory_limit(len(sharing))


def describe_estimator(name: str) -> dict[str, str]:
    """Like other settings that are off, the default is left out."""
    return {} if name == DEFAULT_ESTIMATOR else {"estimator": name}


def describe_compact(measures: Collection[str]) -> dict[str, list[str]]:
    return {"compact": sorted(measures)} if measures else {}


def _parse_topics(value: object) -> tuple[str, ...]:
    """Sorted, since their order means nothing."""
    given = value if isinstance(value, list | tuple) else [value]
    topics = sorted({check_name(topic, "topic") for topic in given})
    if not 1 <= len(topics) <= _MAX_TOPICS:
        raise ConfigError(f"topic names {len(topics)} topics: give 1 to {_MAX_TOPICS}")
    return tuple(topics)


def _parse_state_dir(value: object) -> Path | None:
    if value is None:
        return None
    if not isinstance(value, str | PathLike) or value == "" or "\0" in str(value):
        raise ConfigError(f"state_dir is {value!r}: give a folder, such as /var/lib/gmstream")
    return Path(value).absolute()
