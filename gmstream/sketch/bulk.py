"""Many `Sketch` objects, or many ids, in one kernel call. For sketches in maps, see maps.py."""

from collections.abc import Iterable

from gmstream.sketch import kernel
from gmstream.sketch.kernel import Codes, Flags, Floats
from gmstream.sketch.sketch import Sketch


def union(sketches: Iterable[Sketch], k: int, seed: int) -> Sketch:
    """A new sketch of everything in `sketches`, which must all have this `k` and `seed`."""
    held = tuple(sketches)  # keeps them alive while the kernel reads their structs
    result = Sketch(k, seed)
    kernel.union(result._struct, [sketch._struct for sketch in held])
    return result


def is_empty(sketch: Sketch) -> bool:
    return not sketch._struct.count


def may_contain(sketch: Sketch, codes: Codes, weights: Floats) -> Flags:
    """`Sketch.may_contain` for each of some id codes and its weight."""
    return kernel.may_contain(sketch._struct, codes, weights)
