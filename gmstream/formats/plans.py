"""The fast path for Avro and Protobuf: a schema compiled into steps for csrc/ingest/plans.h.

The libraries that decode batches into Arrow are no faster, and with them one bad message fails a
whole batch without being named.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from gmstream.events._ingest import ffi, lib
from gmstream.events.batch import Reason
from gmstream.events.limits import MAX_MESSAGE_BYTES, MAX_MESSAGE_VALUES
from gmstream.events.messages import NO_TIMESTAMP, Message, Messages
from gmstream.formats.errors import InvalidMessage
from gmstream.formats.scanner import MAX_TEXT_BYTES, ColumnBuffers
from gmstream.pipeline.columns import Column, with_type

_MAX_STEPS, _MAX_SYMBOL_BYTES = 100_000, 256
_MAX_DIGITS = 20

Step = dict[str, int]
"""The members of a gm_step."""
LEAVE: Step = {"op": lib.GM_OP_LEAVE}


class UnsuitedSchema(Exception):
    """No plan reads this schema as its full reader does."""


class Wanted(NamedTuple):
    paths: tuple[str, ...]
    only_tested: frozenset[str] = frozenset()
    """Those that may be records, since it matters only whether they are there."""


class Place(NamedTuple):
    """Where a value is in its event. `path` is None if nothing in it is wanted."""

    wanted: Wanted
    path: str | None = ""

    @property
    def is_column(self) -> bool:
        return self.path in self.wanted.paths

    @property
    def is_entered(self) -> bool:
        """Whether a wanted path goes on into the value."""
        start = f"{self.path}." if self.path else ""
        return self.path is not None and any(p.startswith(start) for p in self.wanted.paths)

    def inside(self, name: str) -> Self:
        inner = self._replace(path=f"{self.path}.{name}" if self.path else name)
        is_wanted = self.path is not None and (inner.is_column or inner.is_entered)
        return inner if is_wanted else self._replace(path=None)


class Outcomes(NamedTuple):
    is_taken: NDArray[np.bool_]
    is_too_deep: NDArray[np.bool_]
    is_other: NDArray[np.bool_]
    """Which messages do not have the prefix."""
    column: Callable[[str], Column]


class PlanBuilder:
    def __init__(self) -> None:
        self.steps: list[Step] = [LEAVE]
        self.text = b""
        self.columns: dict[str, int] = {}
        self.meanings: dict[str, tuple[pa.DataType | None, Any]] = {}
        """For each column, the type that `ColumnBuffers` is to give it, and its Connect type."""

    def reserve(self, count: int) -> Step:
        """Room for a step's own steps, as its members `first` and `count`."""
        if len(self.steps) + count > _MAX_STEPS:
            raise UnsuitedSchema
        self.steps += [LEAVE] * count
        return {"first": len(self.steps) - count, "count": count}

    def fill(self, reserved: Step, steps: Sequence[Step]) -> Step:
        self.steps[reserved["first"] : reserved["first"] + reserved["count"]] = steps
        return reserved

    def add(self, steps: Sequence[Step]) -> Step:
        return self.fill(self.reserve(len(steps)), steps)

    def symbols(self, numbered: Sequence[tuple[int, str]]) -> Step:
        steps = []
        for number, symbol in numbered:
            if len(text := symbol.encode()) > _MAX_SYMBOL_BYTES:
                raise UnsuitedSchema
            span = {"least": len(self.text), "most": len(self.text) + len(text)}
            steps.append({"op": lib.GM_OP_SYMBOL, "number": number} | span)
            self.text += text
        return self.add(steps)

    def column(self, place: Place) -> Step:
        """The member `column`, for a value that may be null or only tested."""
        if place.path is None or not place.is_column:
            return {}
        return {"column": self.columns.setdefault(place.path, len(self.columns))}

    def value(self, place: Place, meaning: pa.DataType | None = None, mark: Any = None) -> Step:
        """The same for a value that is read. All in one column must have one meaning."""
        if place.path is not None and self.meanings.setdefault(place.path, (meaning, mark)) != (
            meaning,
            mark,
        ):
            raise UnsuitedSchema
        return self.column(place)


class Plan:
    def __init__(self, scan: Any, built: PlanBuilder) -> None:
        self._scan = scan
        self._steps = ffi.new("gm_step[]", [{"column": -1} | step for step in built.steps])
        self._text = ffi.from_buffer(built.text)
        meanings = {path: built.meanings.get(path, (None, None)) for path in built.columns}
        self._types = {path: kind for path, (kind, _) in meanings.items()}
        self._marks = {path: mark for path, (_, mark) in meanings.items() if mark}
        self._more_bytes = _MAX_SYMBOL_BYTES if built.text else _MAX_DIGITS

    @classmethod
    def compile(cls, scan: Any, root: Callable[[PlanBuilder], Step]) -> Self | None:
        builder = PlanBuilder()
        try:
            builder.steps[0] = root(builder)
        except (UnsuitedSchema, RecursionError, UnicodeError):
            return None
        return cls(scan, builder)

    def scan(self, messages: Messages, prefix: bytes) -> Outcomes:
        count = len(messages)
        text_bytes = int(messages.value_sizes.sum()) + count * self._more_bytes
        if text_bytes > MAX_TEXT_BYTES and self._types:
            return NO_PLAN.scan(messages, prefix)
        columns = {path: ColumnBuffers(count, text_bytes, t) for path, t in self._types.items()}
        start, outcomes = ffi.from_buffer(prefix), np.empty(count, np.int8)
        members = self._steps, self._text, len(columns), start, len(prefix)
        events = self._scan(
            messages.data,
            ffi.from_buffer("gm_message[]", np.ascontiguousarray(messages.table)),
            count,
            ffi.new("gm_plan *", (*members, MAX_MESSAGE_BYTES, MAX_MESSAGE_VALUES)),
            ffi.new("gm_column[]", [buffers.pointers() for buffers in columns.values()]),
            ffi.from_buffer("int8_t[]", outcomes),
        )

        def column(path: str) -> Column:
            if path not in columns:
                return Column.absent(events)
            return with_type(columns[path].column(events), self._marks.get(path))

        return Outcomes(
            outcomes == lib.GM_TAKEN,
            outcomes == lib.GM_LEFT_TOO_DEEP,
            outcomes == lib.GM_OTHER_PREFIX,
            column,
        )


def check_by_plan(body: bytes, values_per_byte: int, plan: Callable[[], Plan | None]) -> None:
    """The limit on values, for a body that might exceed it. The plan must want no field."""
    if (len(body) + 1) * values_per_byte <= MAX_MESSAGE_VALUES:
        return
    message = Messages.of([Message(0, NO_TIMESTAMP, None, body)])
    scanned = (plan() or NO_PLAN).scan(message, b"")
    if scanned.is_too_deep[0]:
        raise RecursionError
    if not scanned.is_taken[0]:
        detail = f"The message has over {MAX_MESSAGE_VALUES:,} values, or they cannot be counted."
        raise InvalidMessage(Reason.TOO_LARGE, f"{detail} Send it in parts.")


NO_PLAN = Plan(lib.gm_scan_avro, PlanBuilder())
"""It leaves every message, and only tells which have the prefix."""
