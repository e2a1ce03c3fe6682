"""Set expressions whose operands each have a stream, keys and a range."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from gmstream import sketch
from gmstream.errors import QueryError
from gmstream.events.dimensions import By, Filter, Key, View
from gmstream.query.admission import admitted, in_thread
from gmstream.query.answers import Answer, answer
from gmstream.query.gatherer import Gatherer
from gmstream.query.ranges import Span, When
from gmstream.query.selection import KeySet, Partial
from gmstream.query.stream import Stream, gatherer_of
from gmstream.sketch.estimators.totals import DEFAULT_ESTIMATOR, JOINT
from gmstream.sketch.expression import Expression


@dataclass(frozen=True)
class Operand:
    stream: Stream
    keys: tuple[Key, ...] = ()
    start: When = None
    end: When = None
    view: View | None = None
    measure: str | None = None


_Group = tuple[Stream, str | None, When, When]
_OPERAND_MEMBERS = ("stream", "keys", "start", "end", "filter", "by", "measure")


def bind_operands(
    expression: Expression,
    given: Mapping[str, Mapping[str, Any]],
    find_stream: Callable[[Any, str], Stream],
    *,
    start: When,
    end: When,
    filter: Filter,
    by: By,
    measure: str | None = None,
) -> dict[str, Operand]:
    """A name that is not in `given` is a key. Other operands take their defaults from the query.

    `find_stream` takes an operand's `stream`, which may be None, and its name.
    """
    for name in given.keys() - set(expression.names):
        raise QueryError(f"operands has {name!r}, which expression does not use")
    operands = {}
    for name in expression.names:
        own = {
            m: value for m, value in given.get(name, {"keys": name}).items() if value is not None
        }
        for member in own.keys() - _OPERAND_MEMBERS:
            raise QueryError(
                f"the operand {name!r} has {member!r}: it takes {', '.join(_OPERAND_MEMBERS)}"
            )
        stream, keys = find_stream(own.get("stream"), name), own.get("keys", ())
        operands[name] = Operand(
            stream,
            (keys,) if isinstance(keys, Key) else tuple(keys),
            own.get("start", start),
            own.get("end", end),
            gatherer_of(stream).view(own.get("filter"), own.get("by", by), inherited=filter),
            gatherer_of(stream)
            .of_sketches(own.get("measure", measure), "an expression")
            .measure.name,
        )
    return operands


@admitted
async def evaluate(
    expression: Expression, operands: Mapping[str, Operand], confidence: float
) -> tuple[Answer, dict[str, Answer]]:
    """The expression's answer, and the cardinality and range of each operand."""
    # Operands that share a stream and a range are gathered together, so that retention
    # cuts them all at the same place.
    together: dict[_Group, list[str]] = defaultdict(list)
    for name in expression.names:
        operand = operands[name]
        together[operand.stream, operand.measure, operand.start, operand.end].append(name)

    async def gather(group: _Group, start_ms: int | None = None) -> tuple[Partial, Span]:
        stream, measure, start, end = group
        gatherer = gatherer_of(stream).of(measure)
        asked = gatherer.range(start, end)
        key_sets = [KeySet.of(operands[name].keys, operands[name].view) for name in together[group]]
        if start_ms is None:
            return await gatherer.gather(key_sets, asked)
        end_ms = None if asked.end_ms is None else max(asked.end_ms, start_ms)
        partial, span = await gatherer.gather(key_sets, Span(start_ms, end_ms))
        return partial, replace(span, truncated=True)

    gathered = {group: await gather(group) for group in together}  # one turn is one merge at a time
    # Streams that are asked for one range are compared only where all of them hold it.
    for group, (_, span) in list(gathered.items()):
        others = (
            p for other, (p, _) in gathered.items() if other != group and other[2:] == group[2:]
        )
        whole_ms = max((ms for partial in others for ms in partial.whole_from), default=None)
        if whole_ms is not None and span.start_ms is not None and span.start_ms < whole_ms:
            gathered[group] = await gather(group, whole_ms)

    # One estimator makes every number of a reply, so that the result agrees with its operands.
    estimator = _common_estimator([gatherer_of(stream).of(name) for stream, name, *_ in together])
    sketches: dict[str, sketch.Sketch] = {}
    answers: dict[str, Answer] = {}
    for group, (partial, span) in gathered.items():
        names = together[group]
        for name, one in zip(
            names, gatherer_of(group[0]).of(group[1]).sketches_of(partial, len(names)), strict=True
        ):
            sketches[name] = one
            answers[name] = answer(one.cardinality(confidence, estimator=estimator), span)
    estimate = await in_thread(sketch.evaluate, expression, sketches, confidence, estimator)
    lags = {stream: span.lag for (stream, *_), (_, span) in gathered.items()}
    lag = None if None in lags.values() else sum(filter(None, lags.values()))
    return answer(estimate, hull([span for _, span in gathered.values()], lag)), answers


async def unknown_names(
    operands: Mapping[str, Operand], answers: Mapping[str, Answer]
) -> list[str]:
    """The operands whose keys have no event that their streams hold. They may be misspelt."""
    empty: dict[tuple[Stream, str | None], list[str]] = defaultdict(list)
    for name, operand in operands.items():
        if operand.keys and not answers[name].value:
            empty[operand.stream, operand.measure].append(name)
    unknown = []
    for (stream, measure), names in empty.items():
        key_sets = [KeySet.of(operands[name].keys, operands[name].view) for name in names]
        with suppress(QueryError):  # too much is held to look through, so the name may be right
            partial, _ = await gatherer_of(stream).of(measure).gather(key_sets, Span(None, None))
            found = set(map(int, partial.groups.row_keys.to_pylist()))
            unknown += [name for position, name in enumerate(names) if position not in found]
    return unknown


def hull(spans: list[Span], lag: int | None) -> Span:
    return Span(
        min((span.start_ms for span in spans if span.start_ms is not None), default=None),
        max((span.end_ms for span in spans if span.end_ms is not None), default=None),
        truncated=any(span.truncated for span in spans),
        widened=any(span.widened for span in spans),
        lag=lag,
        left_out=dict(sum((Counter(span.left_out) for span in spans), Counter[str]())),
        is_complete=all(span.is_complete for span in spans),
    )


def _common_estimator(gatherers: list[Gatherer]) -> str:
    """An id has one weight in all counts of ids, but may have another in each other measure."""
    first, *others = {each.estimator for each in gatherers}
    weights = {it.measure.is_count or (it.settings.name, it.measure.name) for it in gatherers}
    return DEFAULT_ESTIMATOR if others or (first == JOINT and len(weights) > 1) else first
