import hashlib
import math
import pickle

import numpy as np
import pytest

from gmstream.errors import FormatError
from gmstream.sketch import Sketch
from tests.sketch import oracle
from tests.sketch.golden_files import (
    GOLDEN,
    LARGE_COMPACT_DIGEST,
    LARGE_DIGEST,
    LARGE_EVENTS,
    golden_bytes,
    golden_events,
    is_compact,
)
from tests.sketch.oracle import frame
from tests.sketch.states import sketch_of


def built_from(events, *settings):
    return sketch_of([id for id, _ in events], [float(weight) for _, weight in events], *settings)


@pytest.mark.usefixtures("path")
@pytest.mark.parametrize("name", GOLDEN)
def test_golden_files_are_written_and_read(name):
    sketch = built_from(golden_events(name), *GOLDEN[name][1:], is_compact(name))
    assert sketch.exact != ("estimating" in name)
    assert sketch.to_bytes() == golden_bytes(name)
    assert Sketch.from_bytes(golden_bytes(name)) == sketch


@pytest.mark.usefixtures("path")
def test_a_large_sketch_has_its_golden_digest():
    assert hashlib.sha256(built_from(LARGE_EVENTS, 1024, 0).to_bytes()).hexdigest() == LARGE_DIGEST
    compact = built_from(LARGE_EVENTS, 1024, 0, True)
    assert hashlib.sha256(compact.to_bytes()).hexdigest() == LARGE_COMPACT_DIGEST


@pytest.mark.parametrize("name", GOLDEN)
def test_golden_files_follow_from_the_specification(name):
    events = golden_events(name)
    codes, weights = [oracle.code(id.encode()) for id, _ in events], [w for _, w in events]
    assert oracle.serialised(codes, weights, *GOLDEN[name][1:], is_compact(name)) == golden_bytes(
        name
    )


def test_a_pickle_names_only_what_is_public():
    pickled = pickle.dumps(Sketch(), protocol=0)
    assert b"cgmstream\nSketch\n" in pickled
    assert b"gmstream." not in pickled


@pytest.mark.parametrize(
    "holder", [bytearray, memoryview, lambda data: np.frombuffer(data, np.uint8).repeat(2)[::2]]
)
def test_any_buffer_can_be_read(holder):
    assert Sketch.from_bytes(holder(golden_bytes("exact"))).to_bytes() == golden_bytes("exact")


@pytest.mark.parametrize("other", ["GMSK", None, 32])
def test_what_is_not_bytes_is_refused(other):
    with pytest.raises(FormatError, match="bytes are needed"):
        Sketch.from_bytes(other)


@pytest.mark.parametrize("name", GOLDEN)
def test_every_truncation_extension_and_flipped_bit_is_refused(name):
    data = golden_bytes(name)
    for size in range(len(data)):
        with pytest.raises(FormatError, match="cut short"):
            Sketch.from_bytes(data[:size])
    with pytest.raises(FormatError, match="go on after"):
        Sketch.from_bytes(data + b"\0")
    for bit in range(8 * len(data)):
        altered = bytearray(data)
        altered[bit // 8] ^= 1 << bit % 8
        with pytest.raises(FormatError, match="checksum" if bit >= 8 * 16 else None):
            Sketch.from_bytes(altered)


FAULTS = [
    ("start with GMSK", frame([], [], k=4, magic=b"GMSX")),
    *[("version", frame([], [], k=4, version=version)) for version in (0, 3, 257)],
    *[("flags", frame([], [], k=4, flags=flags)) for flags in (4, 0x8000)],
    *[("their k is outside", frame([], [], k=k)) for k in (0, 3, 65537, 2**32 - 1)],
    ("count", frame(range(5), [1] * 5, k=4)),
    ("count", frame(range(3), [1] * 3, k=4, flags=1)),
    ("count", frame([], [], k=4, flags=1)),
    ("count", frame([], [], k=4, count=2**28)),
    ("cut short", frame([], [], k=65536, count=65536)),
    ("go on after", frame([1, 2], [1, 1], k=4, count=1)),
    ("ascending", frame([2, 1], [1, 1], k=4)),
    ("ascending", frame([1, 1], [1, 2], k=4)),
    *[
        ("weight", frame([1, 2], [1, weight], k=4))
        for weight in (0, -0.0, -1, math.nan, math.inf, 1e-101, 1e101)
    ],
    *[
        ("time", frame(range(4), [1, 1, 1, time], k=4, flags=1))
        for time in (0, -1, math.nan, math.inf, 5e-324, 1e300)
    ],
]


@pytest.mark.parametrize(("fault", "data"), FAULTS, ids=[fault for fault, _ in FAULTS])
def test_a_correct_checksum_excuses_nothing(fault, data):
    with pytest.raises(FormatError, match=fault):
        Sketch.from_bytes(data)
