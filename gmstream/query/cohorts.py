"""Retention: how much of each window's ids came back in each later window."""

from collections import Counter
from dataclasses import replace

from gmstream.errors import QueryError
from gmstream.query.admission import in_thread, take_permit, while_wanted
from gmstream.query.answers import CohortAnswer, members
from gmstream.query.gatherer import Gatherer
from gmstream.query.series import Series, Windows
from gmstream.sketch import Estimate
from gmstream.sketch.estimates import between, exactly
from gmstream.sketch.estimators import algebra
from gmstream.sketch.expression import INTERSECTION
from gmstream.windows import to_datetime

MAX_COHORTS = 200
_MAX_CHEAP_COHORTS = 16


async def gather_cohorts(
    gatherer: Gatherer, windows: Windows, confidence: float
) -> list[CohortAnswer]:
    if len(windows.listed) > MAX_COHORTS:
        raise QueryError(
            f"the range has {len(windows.listed):,} windows, and the limit for cohorts is "
            f"{MAX_COHORTS}: narrow it, or give a longer every"
        )
    if len(windows.listed) > _MAX_CHEAP_COHORTS:
        await take_permit()
    return await in_thread(_cohorts, await Series.of(gatherer, windows), confidence)


def _cohorts(series: Series, confidence: float) -> list[CohortAnswer]:
    estimator, answers = series.gatherer.estimator, []
    sketches = dict(series.sketches(series.windows.listed))
    spans = {window: series.windows.span(window, series.partial) for window in sketches}
    for first, cohort in sketches.items():
        size, own = algebra.cardinality(cohort, confidence, estimator), spans[first]
        start, end = map(to_datetime, first)
        for later in while_wanted(
            it for it in sketches if it == first or it.start_ms >= first.end_ms
        ):
            span, returned = spans[later], size
            share = exactly(1.0) if size.value else None
            if later != first:
                span = replace(
                    span,
                    truncated=span.truncated or own.truncated,
                    left_out=dict(Counter(span.left_out) + Counter(own.left_out)),
                    is_complete=span.is_complete and own.is_complete,
                )
                both = {"a": cohort, "b": sketches[later]}
                returned = algebra.evaluate(INTERSECTION, both, confidence, estimator)
                share = _share(returned, size)
            share = share and span.qualify(share)
            answers.append(
                CohortAnswer(
                    **members(returned, span), cohort_start=start, cohort_end=end, share=share
                )
            )
    return answers


def _share(part: Estimate, whole: Estimate) -> Estimate | None:
    if not whole.value:
        return None
    if part.exact and whole.exact:
        return exactly(part.value / whole.value)
    return between(part.value / whole.value, part.low / whole.high, part.high / whole.low, 0.0, 1.0)
