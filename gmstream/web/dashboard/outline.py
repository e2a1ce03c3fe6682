"""What the dashboard needs to know of a stream that the public API does not say."""

from dataclasses import dataclass

from gmstream.query.stream import Stream, gatherer_of
from gmstream.sketch.estimators.totals import JOINT
from gmstream.web.dashboard.extent import Extent, extent_of


@dataclass(frozen=True)
class Outline:
    extent: Extent
    similarity_rules: list[str]
    """The values of their alerts do not have their measure's unit."""
    sketches: list[str]
    """The measures that have ids."""
    comparable: list[str]
    """Those of them that have drift and similarity, which compact ones may lack."""


async def outline_of(stream: Stream) -> Outline:
    settings = gatherer_of(stream).settings
    rules = [rule.name for rule in settings.monitoring.rules if rule.similarity_below is not None]
    sketches = [name for name, measure in settings.measures.items() if measure.is_sketch]
    comparable = [
        name
        for name in sketches
        if name not in settings.compact or settings.estimator_of(name) == JOINT
    ]
    return Outline(await extent_of(stream), rules, sketches, comparable)
