"""What the dashboard needs to know of a stream that the public API does not say."""

from dataclasses import dataclass

from gmstream.query.stream import Stream, gatherer_of
from gmstream.sketch.estimators.totals import JOINT
from gmstream.web.dashboard.extent import Extent, extent_of


@dataclass(frozen=True)
class RuleView:
    """What the keys of a rule's alerts mean, and whether their values have their measure's unit."""

    name: str
    filter: tuple[str, ...]
    by: tuple[str, ...]
    is_similarity: bool


@dataclass(frozen=True)
class Outline:
    extent: Extent
    rules: list[RuleView]
    sketches: list[str]
    """The measures that have ids."""
    comparable: list[str]
    """Those of them that have drift and similarity, which compact ones may lack."""


async def outline_of(stream: Stream) -> Outline:
    settings = gatherer_of(stream).settings
    views = [
        RuleView(rule.name, rule.filter, rule.by, rule.similarity_below is not None)
        for rule in settings.monitoring.rules
    ]
    sketches = [name for name, measure in settings.measures.items() if measure.is_sketch]
    comparable = [
        name
        for name in sketches
        if name not in settings.compact or settings.estimator_of(name) == JOINT
    ]
    return Outline(await extent_of(stream), views, sketches, comparable)
