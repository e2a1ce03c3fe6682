"""The mean weight of a set's ids, from its weighted and its unweighted sketch."""

import math

from gmstream.sketch import Estimate, Sketch
from gmstream.sketch.estimates import between, exactly
from gmstream.sketch.estimators.intervals import normal_quantile
from gmstream.sketch.kernel import Floats
from gmstream.sketch.sketch import Snapshot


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
