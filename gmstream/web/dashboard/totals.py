"""Every measure's total in a range, and how that range compares with another."""

from dataclasses import dataclass

from gmstream.events.dimensions import By, Filter
from gmstream.query.answers import Answer, members
from gmstream.query.expressions import hull
from gmstream.query.gatherer import Gatherer
from gmstream.query.ranges import Span, When
from gmstream.query.selection import KeySet, Partial
from gmstream.query.stream import Stream, gatherer_of

_CONFIDENCE = 0.95


@dataclass(frozen=True, kw_only=True)
class Total(Answer):
    measure: str
    part: str
    """`range`, `other`, `kept`, `new` or `lost`."""


@dataclass(frozen=True)
class Totals:
    totals: list[Total]


async def totals_of(
    stream: Stream,
    *named: str,
    filter: Filter = None,
    by: By = None,
    start: When = None,
    end: When = None,
    other_start: When = None,
    other_end: When = None,
) -> Totals:
    """With another range, its totals too, and what each sketch has kept, gained and lost since."""
    gatherer = gatherer_of(stream)
    gatherer = gatherer.of(*gatherer.settings.measures)
    keys = [KeySet.of(named, gatherer.view(filter, by))]
    asked = {"range": gatherer.range(start, end)}
    if (other_start, other_end) != (None, None):
        asked["other"] = gatherer.range(other_start, other_end)
    partials = {part: (await gatherer.gather(keys, span))[0] for part, span in asked.items()}
    return Totals([it for name in gatherer.names for it in _of(gatherer.of(name), asked, partials)])


def _of(gatherer: Gatherer, asked: dict[str, Span], partials: dict[str, Partial]) -> list[Total]:
    """Of the gatherer's one measure, which may have begun later than the others."""
    spans = {part: gatherer.covered(asked[part], partials[part]) for part in asked}
    estimates = {
        part: gatherer.totals(partial.groups.padded([0]), _CONFIDENCE).to_list()[0]
        for part, partial in partials.items()
    }
    if "other" in asked and gatherer.measure.is_sketch:
        own, other = (gatherer.sketches_of(partial, 1)[0] for partial in partials.values())
        estimator = gatherer.estimator
        estimates["kept"] = own.intersection(other, _CONFIDENCE, estimator=estimator)
        estimates["new"] = own.difference(other, _CONFIDENCE, estimator=estimator)
        estimates["lost"] = other.difference(own, _CONFIDENCE, estimator=estimator)
        spans = dict.fromkeys(estimates, hull(list(spans.values()), spans["range"].lag)) | spans
    name = gatherer.measure.name
    return [Total(**members(estimates[it], spans[it]), measure=name, part=it) for it in estimates]
