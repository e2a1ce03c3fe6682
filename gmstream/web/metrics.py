"""`/metrics`: this worker's own partitions, in Prometheus's format."""

import asyncio
import time
from collections.abc import Callable, Iterator, Mapping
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
            "Time to answer a request.",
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
        cardinality = GaugeMetricFamily(
            "gmstream_cardinality",
            f"A key's cardinality in the last whole window, and its 95% interval. {_NO_SUMS}",
            labels=["stream", "key", "estimate"],
        )
        for name, estimates in self.estimates.items():
            for key, estimate in estimates.by_key.items():
                for part in ("value", "low", "high"):
                    cardinality.add_metric([name, key, part], getattr(estimate, part))
        yield cardinality

        text = f"A measure of a group in the last whole window, and its 95% interval. {_NO_SUMS}"
        measures = GaugeMetricFamily("gmstream_measure", text)
        for estimates in self.estimates.values():
            for sample in measure_samples(estimates):
                measures.add_sample(measures.name, *sample)
        yield measures

        text = (
            "Messages or events that the last whole window lacks, or may. Absent if there are none."
        )
        left_out = GaugeMetricFamily("gmstream_left_out", text, labels=["stream", "cause"])
        for name, estimates in self.estimates.items():
            for cause, count in estimates.left_out.items() if estimates.by_grouping else ():
                left_out.add_metric([name, cause], count)
        yield left_out

        streams = self.assigned
        for name, (text, of_stream) in _STREAM_GAUGES.items():
            gauge = GaugeMetricFamily(f"gmstream_{name}", text, labels=["stream"])
            for assigned in streams:
                gauge.add_metric([assigned.settings.name], of_stream(assigned))
            yield gauge

        text = "Sketches held, one for each key and pane."
        sketches = GaugeMetricFamily("gmstream_sketches", text, labels=["stream", "partition"])
        for assigned in streams:
            for number, partition in list(assigned.restored.items()):
                sketches.add_metric([assigned.settings.name, str(number)], len(partition.panes))
        yield sketches

        text = "For how long a source partition has been unable to advance. Absent while it can."
        labels = ["stream", "topic", "partition", "cause"]
        stalled = GaugeMetricFamily("gmstream_stalled_seconds", text, labels=labels)
        for assigned in streams:
            for stall in assigned.stalls:
                values = [assigned.settings.name, stall.topic, str(stall.partition), stall.cause]
                stalled.add_metric(values, stall.seconds)
        yield stalled

        text = "Keys for which a rule is firing. Only the owner of partition 0 reports it."
        firing = GaugeMetricFamily("gmstream_alerts_firing", text, labels=["stream", "rule"])
        for assigned in streams:
            first = assigned.restored.get(0)
            for rule, count in first.firing_by_rule.items() if first else ():
                firing.add_metric([assigned.settings.name, rule], count)
        yield firing
        yield from _window_metrics(streams)
        yield from _source_metrics(streams)


def _window_metrics(streams: list[AssignedPartitions]) -> Iterator[Metric]:
    text = "Time since the end of the last closed window. Only the owner of partition 0 reports it."
    age = GaugeMetricFamily("gmstream_closed_window_age_seconds", text, labels=["stream"])
    text = "The age at which the next window is due to close: hop and grace."
    due = GaugeMetricFamily("gmstream_window_due_seconds", text, labels=["stream"])
    for assigned in streams:
        settings, first = assigned.settings, assigned.restored.get(0)
        if first and first.closed_ms is not None:
            age.add_metric([settings.name], (wall_clock_ms() - first.closed_ms) / 1000)
            due_ms = settings.window_spec.hop.ms + settings.monitoring.grace_ms
            due.add_metric([settings.name], due_ms / 1000)
    yield from (age, due)

    text = "Results and alerts that a receiver or handler refused, failed on or missed."
    dropped = CounterMetricFamily("gmstream_deliveries_dropped", text, labels=["stream"])
    for assigned in streams:
        dropped.add_metric([assigned.settings.name], assigned.dropped_deliveries)
    yield dropped


def _source_metrics(streams: list[AssignedPartitions]) -> Iterator[Metric]:
    labels = ["stream", "topic", "partition"]
    sources = [
        ([assigned.settings.name, source.tp.topic, str(partition.number)], source)
        for assigned in streams
        for partition, source in assigned.sources()
    ]
    for name, (text, of_source) in _SOURCE_GAUGES.items():
        metric = GaugeMetricFamily(f"gmstream_{name}", text, labels=labels)
        for values, source in sources:
            if (value := of_source(source)) is not None:
                metric.add_metric(values, value)
        yield metric

    read = [
        ([assigned.settings.name, tp.topic, str(tp.partition)], counts)
        for assigned in streams
        for tp, counts in list(assigned.worker_counts.items())
    ]
    for name, (text, of_counts) in _COUNTERS.items():
        counter = CounterMetricFamily(f"gmstream_{name}", text, labels=labels)
        for values, counts in read:
            counter.add_metric(values, of_counts(counts))
        yield counter

    rejected = CounterMetricFamily(
        "gmstream_events_rejected", "Events dead-lettered.", labels=[*labels, "reason"]
    )
    for values, counts in read:
        for reason, count in counts.rejected.items():
            rejected.add_metric([*values, reason], count)
    yield rejected
