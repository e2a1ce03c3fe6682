"""Refusing a changelog that was written with other settings."""

import dataclasses
from typing import Any

from gmstream.errors import ConfigError
from gmstream.events.measures import CARDINALITY, DISTINCT
from gmstream.settings.stream import Settings
from gmstream.sketch import Sketch
from gmstream.state import records
from gmstream.state.records import SketchKey
from gmstream.windows import format_duration


class StoredChecks:
    """Each raises a ConfigError that names the setting."""

    def __init__(self, settings: Settings, changelog: str) -> None:
        self._settings, self._fixed, self._changelog = settings, settings.fixed(), changelog

    def level_of(self, run: SketchKey) -> int:
        history = self._settings.history
        if run.tier and run.tier not in history:
            raise self._mismatch("history", [run.tier])
        if run.measure not in self._settings.fields.stored_measures:
            if run.measure == DISTINCT:
                raise self._mismatch(DISTINCT, True)
            raise self._lacks(run.measure)
        return history.index(run.tier) + 1 if run.tier else 0

    def sketch(self, run: SketchKey, level: int, raw: bytes) -> None:
        """Check the sketches too, since a crash may have left them with no progress record."""
        if not self._settings.measures[run.measure].is_counter:
            sketch = Sketch.from_bytes(raw)
            for setting, value in (("k", sketch.k), ("seed", sketch.seed)):
                if value != self._fixed[setting]:
                    raise self._mismatch(setting, value)
        grid, length_ms = self._settings.grids[level], run.pane.end_ms - run.pane.start_ms
        if grid.is_regular and length_ms != grid.length.ms:
            raise self._mismatch("pane", format_duration(length_ms))

    def settings(self, stored: dict[str, Any]) -> None:
        """Refuse any change to the stored settings but added topics, tiers and measures.

        None may be removed: a topic's events cannot be taken out of the sketches, and a tier
        may hold the only copy of its events.
        """
        settings, history = self._settings, stored.get("history", [])
        if not set(records.topics_of(stored)) <= set(settings.topics):
            raise self._mismatch("topic", stored.get("topic"))
        if not set(history) <= set(settings.history):
            raise self._mismatch("history", history)
        # A zone matters only if it changes the panes of the tiers that were stored.
        earlier = [tier for tier in settings.tiers[1:] if str(tier.grid.length) in history]
        current = dataclasses.replace(settings, tiers=[settings.tiers[0], *earlier]).fixed()
        self._check_measures(stored.get("measure", {}))
        if records.id_of(stored) != records.id_of(current):
            if records.id_of(current) is None:
                raise self._lacks(CARDINALITY)
            raise self._mismatch("id", stored.get("id"))
        for setting in current | stored:
            is_checked = setting in ("topic", "measure", "id")
            if not is_checked and stored.get(setting) != current.get(setting):
                raise self._mismatch(setting, stored.get(setting))

    def _check_measures(self, stored: dict[str, str]) -> None:
        for name, definition in stored.items():
            current = self._fixed.get("measure", {}).get(name)
            if current is None:
                raise self._lacks(name, definition)
            if current != definition:
                raise ConfigError(
                    f"the measure {name} is {current!r}, but {self._changelog} was written with "
                    f"{definition!r}. Restore that, and add the new definition under another name"
                )

    def _lacks(self, name: str, definition: str = "...") -> ConfigError:
        remedy = f"add '{definition} as {name}' to measure"
        if name == CARDINALITY:
            remedy = "set id to the field that it counts, which is 'id' if it was never set"
        return ConfigError(
            f"{self._changelog} has the measure {name}, which these settings lack, and a measure "
            f"cannot be removed. To carry on, {remedy}. To count again from the start of the "
            "topic, give the stream another name (--name, or [streams.NAME] in TOML)"
        )

    def _mismatch(self, setting: str, stored: object) -> ConfigError:
        def show(value: object) -> str:
            return "unset" if value is None else repr(value)

        label = "the pane (the greatest common divisor of window and hop)"
        return ConfigError(
            f"{label if setting == 'pane' else setting} is {show(self._fixed.get(setting))}, but "
            f"{self._changelog} was written with {show(stored)}. To count again from the "
            "start of the topic, give the stream another name (--name, or [streams.NAME] in TOML). "
            "To carry on, restore that setting"
        )
