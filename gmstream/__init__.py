"""Real-time counts, sums and distinct counts over Kafka.

The names in `__all__` are the public interface, and the subpackages are private. Each name is
imported on first use, so that a program pays only for the parts that it needs.
"""

import importlib
from typing import TYPE_CHECKING, Any

from gmstream.errors import (
    ConfigError,
    FormatError,
    GmstreamError,
    IncompatibleError,
    InputError,
    QueryError,
    UnavailableError,
)

if TYPE_CHECKING:
    from gmstream.admin.panes import PaneSketch, read_changelog
    from gmstream.faust_app.attach import attach
    from gmstream.faust_app.stream import AttachedStream
    from gmstream.faust_app.testing import StreamTestContext
    from gmstream.kafka.sasl.oauth import TokenProvider
    from gmstream.monitor import WindowResult
    from gmstream.offline.counting import count
    from gmstream.offline.frames import to_frame
    from gmstream.query.answers import (
        Answer,
        CohortAnswer,
        DistinctAnswer,
        DriftAnswer,
        KeyAnswer,
        Ranking,
        Status,
        TopAnswer,
    )
    from gmstream.query.status import Alert, Rejected, TopId
    from gmstream.query.stream import Stream
    from gmstream.sketch import (
        Estimate,
        LSHIndex,
        Sketch,
        estimate,
        pairwise_similarity,
        sketch_rows,
    )
    from gmstream.web.client import Client

_MODULES = {
    "gmstream.offline.counting": ("count",),
    "gmstream.offline.frames": ("to_frame",),
    "gmstream.faust_app.attach": ("attach",),
    "gmstream.faust_app.stream": ("AttachedStream",),
    "gmstream.faust_app.testing": ("StreamTestContext",),
    "gmstream.monitor": ("WindowResult",),
    "gmstream.kafka.sasl.oauth": ("TokenProvider",),
    "gmstream.admin.panes": ("PaneSketch", "read_changelog"),
    "gmstream.query.answers": (
        "Answer",
        "CohortAnswer",
        "DistinctAnswer",
        "DriftAnswer",
        "KeyAnswer",
        "Ranking",
        "Status",
        "TopAnswer",
    ),
    "gmstream.query.status": ("Alert", "Rejected", "TopId"),
    "gmstream.query.stream": ("Stream",),
    "gmstream.sketch": (
        "Estimate",
        "LSHIndex",
        "Sketch",
        "estimate",
        "pairwise_similarity",
        "sketch_rows",
    ),
    "gmstream.web.client": ("Client",),
}

__all__ = [
    "Alert",
    "Answer",
    "AttachedStream",
    "Client",
    "CohortAnswer",
    "ConfigError",
    "DistinctAnswer",
    "DriftAnswer",
    "Estimate",
    "FormatError",
    "GmstreamError",
    "IncompatibleError",
    "InputError",
    "KeyAnswer",
    "LSHIndex",
    "PaneSketch",
    "QueryError",
    "Ranking",
    "Rejected",
    "Sketch",
    "Status",
    "Stream",
    "StreamTestContext",
    "TokenProvider",
    "TopAnswer",
    "TopId",
    "UnavailableError",
    "WindowResult",
    "attach",
    "count",
    "estimate",
    "pairwise_similarity",
    "read_changelog",
    "sketch_rows",
    "to_frame",
]


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            value = globals()[name] = getattr(importlib.import_module(module), name)
            return value
    raise AttributeError(f"module 'gmstream' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
