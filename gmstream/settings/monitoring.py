"""The settings of what happens when a window closes: results, alerts and metrics."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import msgspec
import numpy as np

from gmstream.errors import ConfigError, QueryError
from gmstream.events.dimensions import View, by_names, filter_terms, parse_view
from gmstream.events.measures import Measure
from gmstream.pipeline.fields import Fields
from gmstream.settings.names import check_known
from gmstream.settings.receivers import Receiver, check_url, parse_receivers
from gmstream.settings.schema import MonitoringOptions
from gmstream.windows import format_duration, parse_length

_MAX_METRIC_KEYS = 1_000
_MAX_GROUPINGS = 20
_MAX_RULES = 10_000
_MAX_BASELINE = 100
_CONDITIONS = ("above", "below", "rises_by", "falls_by", "similarity_below")


class Rule(msgspec.Struct, frozen=True, kw_only=True):
    """One condition, on one `key`, on the keys with a `prefix`, or on every key."""

    name: str
    measure: str
    key: str | None = None
    prefix: str = ""
    above: float | None = None
    below: float | None = None
    rises_by: float | None = None
    falls_by: float | None = None
    baseline: int = 5
    """How many earlier windows a rise or a fall is measured against."""
    similarity_below: float | None = None
    to: str | None = None
    """The key to be similar to. By default it is the key itself, a window earlier."""
    confidence: float = 0.999
    filter: tuple[str, ...] = ()
    by: tuple[str, ...] = ()
    """With `by`, the rule's `key`, `prefix` and `to` mean keys of only these dimensions."""
    webhook: str | tuple[str, ...] | None = None
    alertmanager: str | tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        given = [name for name in _CONDITIONS if getattr(self, name) is not None]
        if len(given) != 1:
            raise ValueError(f"it must have exactly one of {', '.join(_CONDITIONS)}")
        value = getattr(self, given[0])
        if not math.isfinite(value):
            raise ValueError(f"{given[0]} is {value}, and must be a finite number")
        if value <= 0 and given[0] not in ("above", "below"):
            raise ValueError(f"{given[0]} is {value}, and must be above 0")
        if (self.falls_by or 0) >= 1 or (self.similarity_below or 0) > 1:
            raise ValueError(f"{given[0]} is {value}, and must be a fraction such as 0.3")
        if self.key is not None and self.prefix:
            raise ValueError("it has both key and prefix")
        if self.to is not None and self.similarity_below is None:
            raise ValueError("`to` goes only with similarity_below")
        if not 1 <= self.baseline <= _MAX_BASELINE:
            raise ValueError(f"baseline must be from 1 to {_MAX_BASELINE} windows")
        if not 0 < self.confidence < 1:
            raise ValueError("confidence must be between 0 and 1")

    @property
    def has_baseline(self) -> bool:
        return bool(self.rises_by or self.falls_by)

    @property
    def is_upper(self) -> bool:
        """Whether it fires above its threshold."""
        return self.above is not None or bool(self.rises_by)

    def covered(self, keys: Collection[str]) -> list[str]:
        """Those of some keys that it watches."""
        if self.key is not None:
            return [self.key] if self.key in keys else []
        if not self.prefix and self.to is None:
            return list(keys)
        return [key for key in keys if key.startswith(self.prefix) and key != self.to]


@dataclass(frozen=True, slots=True)
class Monitoring:
    results: bool
    result_sketches: bool
    grace_ms: int
    rules: tuple[Rule, ...]
    views: Mapping[Rule, View | None]
    """Each rule's `filter` and `by`."""
    receivers: Mapping[str, tuple[Receiver, ...]]
    """By the name of each rule."""
    dashboard_url: str | None
    metric_keys: int | tuple[str, ...]
    """How many of the heaviest keys, or which keys."""
    metric_by: tuple[tuple[str, ...], ...]
    """The dimensions of each grouping. With none, all keys are one group."""
    late_rules: frozenset[Rule]
    """Those that a late event can fire."""
    early_rules: frozenset[Rule]
    """Those that can fire in an open window."""
    watched_sums: frozenset[str]
    """Their measures that only grow for as long as no term is negative."""

    @property
    def is_on(self) -> bool:
        return self.results or bool(self.rules)

    @property
    def revises(self) -> bool:
        """Whether a late event can change a result, a baseline or an alert."""
        return self.results or bool(self.late_rules) or any(r.has_baseline for r in self.rules)

    @property
    def depth(self) -> int:
        """How many earlier windows the results and rules of a window look at."""
        return max((rule.baseline for rule in self.rules if rule.has_baseline), default=1)

    def check_secrets(self) -> None:
        """A worker does this as it starts. A unit test or a preview needs none."""
        for rule, receivers in self.receivers.items():
            try:
                for receiver in receivers:
                    receiver.url()
            except ConfigError as error:
                raise ConfigError(f"alert {rule!r}: {error}") from None

    @classmethod
    def parse(cls, given: MonitoringOptions, fields: Fields, max_grace_ms: int) -> Self:
        """`max_grace_ms` is the time from a window's end until its first pane expires."""
        views, measures = _parse_rules(given["alerts"], fields), fields.measures
        early = [r for r in views if r.above is not None and measures[r.measure].formula is None]
        shared, url = parse_receivers(given), given["dashboard_url"]
        if shared and not views:
            raise ConfigError(f"{shared[0].kind} is set, but there is no rule: add some to alerts")
        monitoring = cls(
            results=given["results"] or given["result_sketches"],
            result_sketches=given["result_sketches"],
            grace_ms=parse_length(given["grace"], "grace").ms,
            rules=tuple(views),
            views=views,
            receivers={r.name: parse_receivers(msgspec.structs.asdict(r), shared) for r in views},
            dashboard_url=None if url is None else check_url(url, "dashboard_url"),
            metric_keys=_parse_metric_keys(given["metric_keys"]),
            metric_by=_parse_metric_by(given["metric_by"], fields.dimensions),
            late_rules=frozenset(
                r for r in views if r.is_upper or not measures[r.measure].only_grows
            ),
            early_rules=frozenset(early),
            watched_sums=frozenset(r.measure for r in early if not measures[r.measure].only_grows),
        )
        if monitoring.is_on and monitoring.grace_ms >= max_grace_ms:
            raise ConfigError(
                f"with a grace of {format_duration(monitoring.grace_ms)}, windows would expire "
                "before they close: make retention longer than window and grace together"
            )
        return monitoring


def _parse_rules(value: object, fields: Fields) -> dict[Rule, View | None]:
    if not isinstance(value, Sequence) or not all(isinstance(rule, Mapping) for rule in value):
        raise ConfigError("alerts must be a list of rules; in TOML, [[streams.NAME.alerts]] tables")
    if len(value) > _MAX_RULES:
        raise ConfigError(
            f"alerts has {len(value):,} rules, and the limit is {_MAX_RULES:,}: "
            "a rule with a prefix, or with no key, watches many keys at once"
        )
    views: dict[Rule, View | None] = {}
    names: set[str] = set()
    for position, given in enumerate(value, 1):
        place = f"alert {given.get('name', position)!r}"
        check_known(given, Rule.__struct_fields__, place)
        try:
            plain = {name: _plain(member) for name, member in given.items()}
            view = {"filter": filter_terms(given.get("filter")), "by": by_names(given.get("by"))}
            if plain.get("measure") is None:
                plain["measure"] = next(iter(fields.measures))
            rule = msgspec.convert(plain | view, Rule)
            _check_measure(rule, fields.measures)
            parsed = parse_view(fields.dimensions, rule.filter, rule.by)
        except (msgspec.ValidationError, QueryError) as error:
            raise ConfigError(f"{place} is invalid: {error}") from None
        if rule.name in names:
            raise ConfigError(f"two alerts are named {rule.name!r}: give each its own name")
        names.add(rule.name)
        views[rule] = parsed
    return views


def _check_measure(rule: Rule, measures: Mapping[str, Measure]) -> None:
    if (measure := measures.get(rule.measure)) is None:
        known = ", ".join(measures)
        raise QueryError(f"there is no measure {rule.measure!r}: the stream has {known}")
    if rule.similarity_below is not None and not measure.is_sketch:
        raise QueryError(
            f"similarity_below needs a measure of distinct ids, which {measure.name} is not"
        )
    if measure.only_grows and (rule.above or 0) < 0:
        raise QueryError(f"above is {rule.above}, and {measure.name} is never below 0")
    if measure.only_grows and rule.below is not None and rule.below <= 0:
        raise QueryError(f"below is {rule.below}, and {measure.name} is never below 0")


def _plain(value: object) -> object:
    """A threshold that was worked out with numpy is a number like any other."""
    return value.item() if isinstance(value, np.generic) else value


def _parse_metric_by(value: Any, dimensions: tuple[str, ...]) -> tuple[tuple[str, ...], ...]:
    if value is None:
        return (dimensions,)
    listed = value if isinstance(value, list | tuple) else [value]
    if not 1 <= len(listed) <= _MAX_GROUPINGS:
        raise ConfigError(
            f'metric_by has {len(listed)} groupings: give 1 to {_MAX_GROUPINGS}, and "" for the '
            "total of all keys"
        )
    groupings = []
    for given in listed:
        if isinstance(given, str) and given not in dimensions:
            given = [name.strip() for name in given.split(",") if name.strip()]
        try:
            parse_view(dimensions, None, names := by_names(given))
        except QueryError as error:
            raise ConfigError(f"metric_by is invalid: {error}") from None
        groupings.append(tuple(name for name in dimensions if name in names))
    return tuple(dict.fromkeys(groupings))


def _parse_metric_keys(value: Any) -> int | tuple[str, ...]:
    if type(value) is int and 0 <= value <= _MAX_METRIC_KEYS:
        return value
    is_short_list = isinstance(value, list | tuple) and len(value) <= _MAX_METRIC_KEYS
    if is_short_list and all(isinstance(key, str) for key in value):
        return tuple(value)
    raise ConfigError(
        f"metric_keys is {value!r}: give a number or a list of keys, up to {_MAX_METRIC_KEYS:,}"
    )
