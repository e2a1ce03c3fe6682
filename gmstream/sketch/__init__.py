"""Sketches of weighted sets: building, storing and estimating. Needs only numpy and the kernel."""

from gmstream.sketch.estimates import Estimate
from gmstream.sketch.lsh import LSHIndex, pairwise_similarity
from gmstream.sketch.rows import sketch_rows
from gmstream.sketch.sketch import Sketch, estimate, evaluate

__all__ = [
    "Estimate",
    "LSHIndex",
    "Sketch",
    "estimate",
    "evaluate",
    "pairwise_similarity",
    "sketch_rows",
]
