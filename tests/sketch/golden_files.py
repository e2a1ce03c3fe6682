"""The golden files. They pin the format and the hash: never write them again, only add to them."""

from pathlib import Path

FOLDER = Path(__file__).parent / "golden"

# name: (how many lines of events.txt, k, seed)
GOLDEN = {
    "empty": (0, 1024, 0),
    "one-item": (1, 1024, 0),
    "exact": (12, 1024, 0),
    "estimating": (60, 16, 0),
    "estimating-seeded": (60, 50, 2**64 - 1),
    "compact-empty": (0, 1024, 0),
    "compact-exact": (12, 1024, 0),
    "compact-estimating": (60, 50, 2**64 - 1),
}

# The SHA-256 of the ids 0 to 99,999, each of weight 1 + id % 100, at k = 1024 and seed 0.
LARGE_DIGEST = "b3a3424d6b01fdea386f9ec5523285715b54c4ff3c2fb6362121db69ac0c86e8"
LARGE_COMPACT_DIGEST = "b793e1ad530262c4456ef08eccee5908d64624bf20fa0f8677250b61ce305664"
LARGE_EVENTS = [(str(id), str(1 + id % 100)) for id in range(100_000)]


def golden_events(name):
    lines = (FOLDER / "events.txt").read_text(encoding="utf-8").splitlines()
    return [tuple(line.split()) for line in lines[: GOLDEN[name][0]]]


def is_compact(name):
    return name.startswith("compact")


def golden_bytes(name):
    return (FOLDER / f"{name}.gmsk").read_bytes()
