"""The settings of time: `window`, `hop`, `window_timezone`, `retention` and `history`."""

from collections.abc import Sequence
from datetime import UTC, tzinfo

from gmstream.errors import ConfigError
from gmstream.events.times import DAY_MS, find_zone
from gmstream.windows import Grid, Length, TierSpec, WindowSpec, format_duration, parse_positive

_DEFAULT_PANES = 1440
_MAX_PANES = 1_000_000
_MAX_PANES_PER_WINDOW = 10_000
_MAX_HISTORY = 8


def parse_zone(value: object, setting: str) -> tzinfo:
    if value is not None and not isinstance(value, str):
        raise ConfigError(f"{setting} is {value!r}: give a zone's name, such as 'Europe/Paris'")
    return find_zone(value, setting)


def parse_window_spec(
    window: object, hop: object, zone: tzinfo = UTC, hop_name: str = "hop"
) -> WindowSpec:
    step = None if hop is None else parse_positive(hop, hop_name)
    length = parse_positive(window, "window")
    spec = WindowSpec(length, step or length, zone)
    if spec.hop.ms > (length.ms if spec.hop.months else _shortest_ms(length)):
        raise ConfigError(
            f"{hop_name} ({hop}) is longer than window ({window}), so some events would be in no "
            f"window: shorten {hop_name} or lengthen window"
        )
    if length.months and spec.hop.ms % DAY_MS:
        raise ConfigError(
            f"window ({window}) is in months, so {hop_name} ({hop}) must be whole days"
        )
    if (panes := length.ms // spec.grid.length.ms) > _MAX_PANES_PER_WINDOW:
        raise ConfigError(
            f"window ({window}) and {hop_name} ({hop}) cut a window into {panes:,} panes, "
            f"and the limit is {_MAX_PANES_PER_WINDOW:,}: lengthen {hop_name} to a divisor of it"
        )
    return spec


def parse_tiers(retention: object, history: object, spec: WindowSpec) -> tuple[TierSpec, ...]:
    """The stream's own panes, then those of `history`, the finest first."""
    tiers = [TierSpec(spec.grid, _parse_retention(retention, spec))]
    entries = [history] if isinstance(history, str) else history
    if not isinstance(entries, Sequence) or len(entries) > _MAX_HISTORY:
        raise ConfigError(
            f"history is {history!r}: give a list of up to {_MAX_HISTORY} tiers, such as "
            '["1h:30d", "1d:2y"]'
        )
    parsed = [(_parse_tier(entry, spec.zone), entry) for entry in entries]
    for tier, entry in sorted(parsed, key=lambda pair: pair[0].grid.length):
        finer = tiers[-1]
        if tier.grid.length == finer.grid.length or not finer.grid.length.divides(tier.grid.length):
            raise ConfigError(
                f"history has {entry!r}, whose panes cannot be made of several whole panes of "
                f"{finer.grid.length}: choose a multiple of that"
            )
        if tier.retention_ms <= finer.retention_ms:
            raise ConfigError(
                f"history has {entry!r}, but panes of {finer.grid.length} are kept for "
                f"{format_duration(finer.retention_ms)}: keep the longer panes for longer"
            )
        tiers.append(tier)
    return tuple(tiers)


def _parse_tier(entry: object, zone: tzinfo) -> TierSpec:
    if not isinstance(entry, str) or entry.count(":") != 1:
        raise ConfigError(
            f"history has {entry!r}: write the length of a pane and how long to keep it, such as "
            "1h:30d"
        )
    pane, kept = (parse_positive(part, f"in history, {entry!r}") for part in entry.split(":"))
    if not pane.ms <= kept.ms <= _MAX_PANES * pane.ms:
        raise ConfigError(f"history has {entry!r}: keep 1 to {_MAX_PANES:,} panes")
    return TierSpec(Grid(pane, zone), kept.ms)


def _parse_retention(value: object, spec: WindowSpec) -> int:
    pane = spec.grid.length
    if value is None:
        return max(_DEFAULT_PANES * pane.ms, spec.window.ms)
    retention_ms = parse_positive(value, "retention").ms
    if retention_ms < spec.window.ms:
        raise ConfigError(
            f"retention ({value}) is shorter than window ({spec.window}), "
            "so no window would be whole: lengthen retention"
        )
    if retention_ms > _MAX_PANES * pane.ms:
        raise ConfigError(
            f"retention ({value}) is more than {_MAX_PANES:,} panes of {pane}: "
            "shorten it, or lengthen window and hop"
        )
    return retention_ms


def _shortest_ms(length: Length) -> int:
    return length.months * 28 * DAY_MS or length.ms
