"""The plain number of ids, and their mean weight, from a weighted and an unweighted sketch."""

import math

from gmstream.errors import QueryError
from gmstream.events.measures import CARDINALITY
from gmstream.query.answers import DistinctAnswer, members
from gmstream.query.gatherer import Gatherer
from gmstream.query.ranges import Span
from gmstream.query.selection import KeySet
from gmstream.sketch import Estimate, Sketch
from gmstream.sketch.estimates import between, exactly
from gmstream.sketch.estimators.intervals import normal_quantile
from gmstream.sketch.kernel import Floats
from gmstream.sketch.sketch import Snapshot


async def gather_distinct(
    gatherer: Gatherer, measure: str | None, keys: KeySet, asked: Span, confidence: float
) -> DistinctAnswer:
    counted, weighted = _count_and_weights(gatherer.of(measure), measure)
    gatherer = gatherer.of(counted, weighted or counted)
    partial, span = await gatherer.gather([keys], asked)
    (ids,), mean = gatherer.sketches_of(partial, 1), None
    count = gatherer.total(ids, confidence)
    if weighted:
        (weights,) = gatherer.sketches_of(partial, 1, weighted)
        mean = mean_weight(weights, ids, confidence, gatherer.settings.estimator)
    return DistinctAnswer(**members(count, span), mean_weight=mean and span.qualify(mean))


def _count_and_weights(gatherer: Gatherer, given: str | None) -> tuple[str, str | None]:
    """The measure that counts another's ids, and the one that weighs them, if there is one."""
    own, measures = gatherer.measure, gatherer.settings.measures.values()
    if given is None and not own.is_sketch:
        own = next((it for it in measures if it.is_sketch), own)
    alike = [
        it for it in (own, *measures) if it.id and (it.id, it.condition) == (own.id, own.condition)
    ]
    counts = [it.name for it in alike if it.is_count and it.name != CARDINALITY]
    if not counts:
        advice = "add a count(distinct ...) of its ids" if own.definition else "set distinct = true"
        raise QueryError(
            f"stream {gatherer.settings.name} keeps no distinct counts of {own.name}: {advice}"
        )
    return counts[0], next((it.name for it in alike if it.name not in counts), None)


def mean_weight(
    weighted: Sketch, unweighted: Sketch, confidence: float, estimator: str
) -> Estimate | None:
    count = unweighted.cardinality(estimator=estimator).value
    if not count:
        return None
    mean = weighted.cardinality(estimator=estimator).value / count
    if weighted.exact and unweighted.exact:
        return exactly(mean)
    if weighted.exact:  # the other ids weigh 0, so only their number is in doubt
        ids = unweighted.cardinality(confidence, estimator=estimator)
        return between(mean, mean * count / ids.high, mean * count / ids.low, 0.0, math.inf)
    # The two sketches use the same random numbers in each register, so most of their error
    # cancels in the ratio. The rest is estimated from how much the pairs of registers differ.
    (heavy, heavy_sum), (light, light_sum) = _times(weighted), _times(unweighted)
    ratio = light_sum / heavy_sum
    error = float((light / light.mean() - heavy / heavy.mean()).std(ddof=1)) / math.sqrt(
        unweighted.k
    )
    # A few ids of another weight may be in no register, which 1/k allows for.
    spread = math.exp(normal_quantile(confidence) * math.hypot(error, 1 / unweighted.k))
    # The interval is centred on the ratio by the paper's estimator, and is valid for either one.
    return between(mean, ratio / spread, ratio * spread, 0.0, math.inf)


def _times(sketch: Sketch) -> tuple[Floats, float]:
    """The registers' times, which a compact sketch has rounded down, and their likeliest sum."""
    view = Snapshot(sketch)
    times, _ = view.registers()
    return times, float(times.sum()) if sketch.exact else view.sum_of_times()
