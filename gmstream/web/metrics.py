"""`/metrics`: this worker's own partitions, in Prometheus's format."""

import asyncio
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, Histogram, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from gmstream.events import wall_clock_ms
from gmstream.monitor import KeyEstimates
from gmstream.query.selection import Counts
from gmstream.state.assignment import AssignedPartitions
from gmstream.state.source import SourcePartition
from gmstream.web.measure_samples import measure_samples
from gmstream.web.visible import Visible

_Row = tuple[Any, ...]
_Kind = type[GaugeMetricFamily] | type[CounterMetricFamily]

_NO_SUMS = (
    "Do not sum distinct counts or formulas in PromQL: groups share ids. Name the grouping in "
    "metric_by, and gmstream merges it."
)
_STREAM_GAUGES: dict[str, tuple[str, Callable[[AssignedPartitions], float]]] = {
    "ready": (
        "1 when the worker can answer for its partitions.",
        lambda s: not (s.not_ready_reason() or s.recovering_reason()),
    ),
    "stalled_partitions": ("Source partitions that cannot advance.", lambda s: len(s.stalls)),
    "state_bytes": ("Memory that the sketches take.", lambda s: s.nbytes),
    "memory_limit_bytes": ("The limit on that memory.", lambda s: s.settings.memory_limit_bytes),
    "memory_full": (
        "1 while consuming has stopped at the memory limit.",
        lambda s: s.disk.is_memory_full,
    ),
    "disk_bytes": ("The size of the stores on disk.", lambda s: s.disk.nbytes),
    "disk_full": ("1 if the last write to a store failed.", lambda s: s.disk.fault is not None),
    "standby_partitions": ("Partitions of which it has a warm standby.", lambda s: len(s.standbys)),
    "checkpoint_age_seconds": (
        "Time since all state was last known to be in the changelog.",
        lambda s: time.monotonic() - s.checkpointed_at,
    ),
}
_SOURCE_GAUGES: dict[str, tuple[str, Callable[[SourcePartition], float | None]]] = {
    "lag_messages": (
        "Messages not yet read. Absent while that is not known.",
        lambda s: s.offsets.lag if s.offsets.is_end_known else None,
    ),
    "stream_time_seconds": (
        "Stream time, since 1970.",
        lambda s: None if (time_ms := s.retention.clock.time_ms) is None else time_ms / 1000,
    ),
}
_COUNTERS: dict[str, tuple[str, Callable[[Counts], int]]] = {
    "events_accepted": ("Events folded.", lambda c: c.accepted),
    "events_filtered": ("Events that `where` or `from` left out.", lambda c: c.filtered),
    "messages_skipped": ("Null or empty messages, and deletes.", lambda c: c.skipped),
    "messages_lost": ("Messages that were deleted before they were read.", lambda c: c.lost),
}


class Metrics:
    def __init__(self) -> None:
        self._estimates: dict[str, KeyEstimates] = {}
        self._latency = Histogram(
            "gmstream_request_seconds",
            "Time to answer a request, or a statement on the SQL port.",
            ["route"],
            registry=None,  # apart from the host app's
            buckets=(0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10),
        )

    def timing(self, route: str) -> AbstractContextManager[Any]:
        return self._latency.labels(route).time()

    async def respond(self, visible: Visible, request: web.Request) -> web.Response:
        for name, stream in visible.streams.items():
            # Estimates span all partitions, so only the owner of the first reports them.
            if name not in visible.assigned or 0 in visible.assigned[name].restored:
                self._estimates.setdefault(name, KeyEstimates(stream))
            else:
                self._estimates.pop(name, None)
        estimates = visible.scope.select(self._estimates)
        await asyncio.gather(*(each.refresh() for each in estimates.values()))
        body = generate_latest(StreamMetrics(estimates, list(visible.assigned.values())))
        if not visible.scope.is_limited:  # it counts the requests about every stream
            body += generate_latest(self._latency)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})


@dataclass(frozen=True)
class StreamMetrics(Collector):
    estimates: Mapping[str, KeyEstimates]
    assigned: list[AssignedPartitions]

    def collect(self) -> Iterator[Metric]:
        yield from _estimate_metrics(self.estimates)
        streams = {assigned.settings.name: assigned for assigned in self.assigned}
        yield from _stream_metrics(streams)
        yield from _source_metrics(streams)


def _family(
    name: str, text: str, labels: str, rows: Iterable[_Row], kind: _Kind = GaugeMetricFamily
) -> Metric:
    """A row has the labels' values and then the sample's, which is None to leave it out."""
    family = kind(f"gmstream_{name}", text, labels=labels.split())
    for *values, sample in rows:
        if sample is not None:
            family.add_metric(list(map(str, values)), sample)
    return family


def _estimate_metrics(streams: Mapping[str, KeyEstimates]) -> Iterator[Metric]:
    text = f"A key's cardinality in the last whole window, and its 95% interval. {_NO_SUMS}"
    rows: Iterable[_Row] = (
        (name, key, part, getattr(estimate, part))
        for name, estimates in streams.items()
        for key, estimate in estimates.by_key.items()
        for part in ("value", "low", "high")
    )
    yield _family("cardinality", text, "stream key estimate", rows)

    text = f"A measure of a group in the last whole window, and its 95% interval. {_NO_SUMS}"
    measures = GaugeMetricFamily("gmstream_measure", text)
    for estimates in streams.values():
        for sample in measure_samples(estimates):
            measures.add_sample(measures.name, *sample)
    yield measures

    text = "Messages or events that the last whole window lacks, or may. Absent if there are none."
    rows = ((n, *gap) for n, it in streams.items() if it.by_grouping for gap in it.left_out.items())
    yield _family("left_out", text, "stream cause", rows)


def _stream_metrics(streams: Mapping[str, AssignedPartitions]) -> Iterator[Metric]:
    for name, (text, of_stream) in _STREAM_GAUGES.items():
        yield _family(name, text, "stream", ((n, of_stream(it)) for n, it in streams.items()))

    rows: Iterable[_Row] = (
        (name, number, len(partition.panes))
        for name, assigned in streams.items()
        for number, partition in list(assigned.restored.items())
    )
    yield _family("sketches", "Sketches held, one for each key and pane.", "stream partition", rows)

    text = "For how long a source partition has been unable to advance. Absent while it can."
    rows = (
        (name, stall.topic, stall.partition, stall.cause, stall.seconds)
        for name, assigned in streams.items()
        for stall in assigned.stalls
    )
    yield _family("stalled_seconds", text, "stream topic partition cause", rows)

    firsts = {name: first for name, it in streams.items() if (first := it.restored.get(0))}
    text = "Keys for which a rule is firing. Only the owner of partition 0 reports it."
    rows = (
        (name, *rule) for name, first in firsts.items() for rule in first.firing_by_rule.items()
    )
    yield _family("alerts_firing", text, "stream rule", rows)

    closed_ms = {name: it.closed_ms for name, it in firsts.items() if it.closed_ms is not None}
    text = "Time since the end of the last closed window. Only the owner of partition 0 reports it."
    rows = ((name, (wall_clock_ms() - ms) / 1000) for name, ms in closed_ms.items())
    yield _family("closed_window_age_seconds", text, "stream", rows)

    text = "The age at which the next window is due to close: hop and grace."
    closing = (streams[name].settings for name in closed_ms)
    rows = ((it.name, (it.window_spec.hop.ms + it.monitoring.grace_ms) / 1000) for it in closing)
    yield _family("window_due_seconds", text, "stream", rows)

    text = "Results and alerts that a receiver or handler refused, failed on or missed."
    rows = ((name, it.dropped_deliveries) for name, it in streams.items())
    yield _family("deliveries_dropped", text, "stream", rows, CounterMetricFamily)


def _source_metrics(streams: Mapping[str, AssignedPartitions]) -> Iterator[Metric]:
    labels = "stream topic partition"
    sources = [(name, source) for name, it in streams.items() for _, source in it.sources()]
    for name, (text, of_source) in _SOURCE_GAUGES.items():
        yield _family(name, text, labels, ((n, *it.tp, of_source(it)) for n, it in sources))

    read = [
        (name, *pair) for name, it in streams.items() for pair in list(it.worker_counts.items())
    ]
    for name, (text, of_counts) in _COUNTERS.items():
        rows: Iterable[_Row] = ((n, *tp, of_counts(counts)) for n, tp, counts in read)
        yield _family(name, text, labels, rows, CounterMetricFamily)
    rows = ((n, *tp, *reason) for n, tp, counts in read for reason in counts.rejected.items())
    text = "Events dead-lettered."
    yield _family("events_rejected", text, f"{labels} reason", rows, CounterMetricFamily)
