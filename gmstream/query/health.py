"""A stream's status and latest rejections, from what its partitions report."""

from collections import Counter
from math import inf

from gmstream.events import wall_clock_ms
from gmstream.query.answers import Activity, Status, bounds
from gmstream.query.gatherer import Gatherer
from gmstream.query.status import PartitionStatus, Rejected
from gmstream.windows import format_time, to_datetime

_MIN_IDLE_MS, _MAX_IDLE_MS = 10_000, 60_000
_REJECTING_MS = 5_000
_MAX_REJECTIONS = 100


async def gather_rejections(gatherer: Gatherer) -> list[Rejected]:
    partial, _ = await gatherer.statuses()
    listed = [rejected for status in partial.statuses for rejected in status.rejections]
    listed.sort(key=lambda it: (it.at, it.offset), reverse=True)
    latest = {rejected.reason: rejected for rejected in reversed(listed)}
    return [it for n, it in enumerate(listed) if n < _MAX_REJECTIONS or latest[it.reason] is it]


async def gather_status(gatherer: Gatherer, dead_letter_topic: str | None) -> Status:
    settings, (partial, span) = gatherer.settings, await gatherer.statuses()
    counts = partial.counts
    times_ms = [status.time_ms for status in partial.statuses if status.time_ms is not None]
    lags: Counter[str] = Counter()
    for status in partial.statuses:
        lags[status.topic or settings.topics[0]] += status.lag
    start = {} if partial.from_ms is None else {"from": format_time(partial.from_ms)}
    seen = {name for status in partial.statuses for name in status.seen_fields}
    stalls = [it for status in partial.statuses for it in (status.stall, status.window_stall) if it]
    return Status(
        name=settings.name,
        settings=settings.describe() | start,
        time=to_datetime(max(times_ms)) if times_ms else None,
        lag=lags.total(),
        accepted=counts.accepted,
        skipped=counts.skipped,
        rejected=sum(counts.rejected.values()),
        rejected_by_reason=counts.rejected,
        dimensions=settings.fields.dimensions,
        measures=tuple(settings.measures),
        filtered=counts.filtered,
        lost=counts.lost,
        unseen_fields=settings.fields.unseen(seen),
        left_out=span.left_out,
        lag_by_topic=dict(sorted(lags.items())) or None,
        state="stalled" if stalls else _activity(partial.statuses, settings.window_spec.hop.ms),
        lag_known=all(status.is_lag_known for status in partial.statuses),
        stalls=sorted(stalls, key=lambda stall: (stall.topic, stall.partition)),
        failing_receivers=[it for status in partial.statuses for it in status.failing_receivers],
        dead_letter_topic=dead_letter_topic,
        **bounds(span),
    )


def _activity(statuses: list[PartitionStatus], hop_ms: int) -> Activity | None:
    if any(status.is_behind for status in statuses):
        return "catching_up"
    idle_ms = min(max(hop_ms, _MIN_IDLE_MS), _MAX_IDLE_MS)
    since_event_ms = min((it.idle_ms for it in statuses if it.latest_ms is not None), default=inf)
    rejected_s = max((it.at.timestamp() for s in statuses for it in s.rejections), default=-inf)
    if wall_clock_ms() - 1000 * rejected_s < min(idle_ms, since_event_ms - _REJECTING_MS):
        return "rejecting"
    return "live" if since_event_ms < idle_ms else "idle" if statuses else None
