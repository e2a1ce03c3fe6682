"""The one place where a name in the settings becomes a column."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Protocol

import numpy as np
from numpy.typing import NDArray

from gmstream.events.columns import Column, MixedColumn
from gmstream.events.fields import Fields
from gmstream.events.names import path_of
from gmstream.events.texts import Budget

if TYPE_CHECKING:
    from gmstream.events.expressions import Computed, Scope


class RawEvents(Protocol):
    """Events as a parser left them. `raw/` has a kind each for records, tables and columns."""

    def column(self, path: str, /) -> "Column | MixedColumn":
        """One of `Fields.paths()`, for every event."""

    def names(self, where: NDArray[np.intp], /) -> Sequence[tuple[str, ...]]:
        """The fields that each of these events has, to tell a user who misnamed one."""


class Lookup:
    """The columns of one batch of events. Each is built once, when it is first needed."""

    def __init__(
        self,
        column: Callable[[str], "Column | MixedColumn"],
        metadata: Callable[[str], Column],
        size: int,
        fields: Fields,
        budget: Budget | None = None,
    ) -> None:
        self.budget = budget or Budget()
        found: dict[str, Column | MixedColumn] = {}

        def field(name: str) -> "Column | MixedColumn":
            """A field of the events, or of their messages' metadata."""
            if name not in found:
                path = path_of(name)
                found[name] = metadata(name) if path is None else column(path)
            return found[name]

        # A method would make a cycle with the scope, which would keep the batch in memory.
        self.field = field
        self._size = size
        self._fields = fields
        self._computed: dict[tuple[str, str], Computed] = {}
        self._scope: Scope | None = None

    def computed(self, setting: str, name: str) -> "Computed | None":
        """None if the name is that of a field."""
        expression = self._fields.expression(setting, name)
        if expression is None:
            return None
        if (setting, name) not in self._computed:
            self._computed[setting, name] = expression.evaluate(self._scope or self._new_scope())
        return self._computed[setting, name]

    def _new_scope(self) -> "Scope":
        from gmstream.events.expressions import Notation, Scope

        fields = self._fields
        notation = Notation(fields.decimal, fields.time_format, fields.time_unit, fields.timezone)
        self._scope = Scope(self.field, self._size, fields.markers, notation, self.budget)
        return self._scope
