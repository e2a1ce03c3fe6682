"""The samples of `gmstream_measure`, which have dimensions as labels."""

import contextlib
import re
from collections.abc import Iterator, Sequence

import pyarrow as pa

from gmstream.errors import QueryError
from gmstream.events.dimensions import split_keys
from gmstream.monitor import KeyEstimates

_OURS = ("stream", "measure", "by", "estimate")
_OF_PROMETHEUS = ("job", "instance", "le", "quantile")


def measure_samples(estimates: KeyEstimates) -> Iterator[tuple[dict[str, str], float]]:
    """The label `by` tells groupings apart, since to Prometheus an empty value is no label."""
    settings = estimates.settings
    names = label_names(settings.fields.dimensions)
    for by in settings.monitoring.metric_by:
        own, totals = [names[dimension] for dimension in by], estimates.by_grouping.get(by, {})
        for key in sorted(set().union(*totals.values())):
            with contextlib.suppress(QueryError):  # it lacks the stream's dimensions
                parts = split_keys(pa.array([key], pa.large_binary()), len(by))
                labels = dict(zip(own, (part[0].as_py().decode() for part in parts), strict=True))
                labels |= {"stream": settings.name, "by": ",".join(own)}
                for measure in (name for name in totals if key in totals[name]):
                    for part in ("value", "low", "high"):
                        value = getattr(totals[measure][key], part)
                        yield labels | {"measure": measure, "estimate": part}, value


def label_names(dimensions: Sequence[str]) -> dict[str, str]:
    """A valid label for each dimension, and no two alike."""
    labels: dict[str, str] = {}
    for dimension in dimensions:
        label = re.sub(r"[^A-Za-z0-9]+", "_", dimension)
        label = f"_{label}" if label[:1].isdigit() or not label else label
        label = "key" if label == "_" else label
        while label in (*_OURS, *_OF_PROMETHEUS, *labels.values()) or (
            label != dimension and label in dimensions
        ):
            label += "_"
        labels[dimension] = label
    return labels
