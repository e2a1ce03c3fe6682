"""The union of many `Sketch` objects in one kernel call. For sketches in maps, see maps.py."""

from collections.abc import Iterable

from gmstream.sketch import kernel
from gmstream.sketch.sketch import Sketch


def union(sketches: Iterable[Sketch], k: int, seed: int) -> Sketch:
    """A new sketch of everything in `sketches`, which must all have this `k` and `seed`."""
    held = tuple(sketches)  # keeps them alive while the kernel reads their structs
    result = Sketch(k, seed)
    kernel.union(result._struct, [sketch._struct for sketch in held])
    return result
