"""What the dashboard needs to know of a stream that the public API does not say."""

from dataclasses import dataclass

from gmstream.query import Stream, gatherer_of
from gmstream.web.dashboard.extent import Extent, extent_of


@dataclass(frozen=True)
class RuleView:
    """A rule's `filter` and `by`, which say what the keys of its alerts mean."""

    name: str
    filter: tuple[str, ...]
    by: tuple[str, ...]


@dataclass(frozen=True)
class Outline:
    extent: Extent
    rules: list[RuleView]


async def outline_of(stream: Stream) -> Outline:
    rules = gatherer_of(stream).settings.monitoring.rules
    views = [RuleView(rule.name, rule.filter, rule.by) for rule in rules]
    return Outline(await extent_of(stream), views)
