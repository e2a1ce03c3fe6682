"""What the rest of gmstream asks of a `Sketch` beyond its public methods."""

from gmstream.sketch import kernel
from gmstream.sketch.kernel import Codes, Flags, Floats
from gmstream.sketch.sketch import Sketch


def is_empty(sketch: Sketch) -> bool:
    return not sketch._struct.count


def may_contain(sketch: Sketch, codes: Codes, weights: Floats) -> Flags:
    """`Sketch.may_contain` for each of some id codes and its weight."""
    return kernel.may_contain(sketch._struct, codes, weights)
