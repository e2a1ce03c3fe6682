"""Which faults a seed stands for. Nothing here depends on how the run goes."""

import random
import re
from typing import NamedTuple

WORKERS = 3
BROKERS = (1, 2, 3)
OLDEST = 0
"""This worker is frozen and cut off but never ended, so that a leak has time to show."""

# How often each kind is drawn, against the others of its table.
ON_A_WORKER = {
    "kill a worker": 3,
    "kill a worker and harm its store": 1,
    "stop a worker": 1,
    "fill the disk of a worker": 1,
    "freeze a worker": 4,
    "trim the source past a worker": 2,
    "cut a worker from the brokers": 3,
    "cut a worker from one broker": 2,
}
ON_A_BROKER = {"kill a broker": 2, "freeze a broker": 3, "cut a broker from the brokers": 3}
BETWEEN_WORKERS = {"cut a worker from a worker": 1}
ON_A_TOPIC = {"reassign the source": 1, "reassign the changelog": 2, "reassign the offsets": 1}
ON_THE_STATE = {"erase a key": 3, "import a file": 2}
# What an erasure makes workers read again must still be there, or the audit could not tell what
# may be lacking.
_NOT_TOGETHER = {"erase a key", "trim the source past a worker"}

KINDS = [*ON_A_WORKER, *ON_A_BROKER, *BETWEEN_WORKERS, *ON_A_TOPIC, *ON_THE_STATE]
NEED_NAMESPACES = {kind for kind in KINDS if kind.startswith("cut")}
NEED_THREE_BROKERS = {*ON_A_BROKER, *ON_A_TOPIC}

# A round may draw from each table, with this chance. So one worker and two brokers stay up.
_DRAWS = [
    (ON_A_WORKER, 0.9),
    (ON_A_WORKER, 0.6),
    (ON_A_BROKER, 0.7),
    (BETWEEN_WORKERS, 0.35),
    (ON_A_TOPIC, 0.55),
    (ON_THE_STATE, 0.4),
]


class Fault(NamedTuple):
    kind: str
    worker: int
    peer: int
    broker: int
    """Each kind uses those of the three that it needs."""
    after_s: float
    for_s: float

    def __str__(self):
        text = self.kind.replace("a worker", f"worker {self.worker}", 1)
        text = text.replace("a worker", f"worker {self.peer}")
        text = re.sub("(a|one) broker", f"broker {self.broker}", text)
        off = f" off broker {self.broker}" if self.kind in ON_A_TOPIC else ""
        return f"{text}{off} for {self.for_s:.1f} s"


def rounds(faults, seed, kinds):
    """Lists of faults that overlap, `faults` in all."""
    draw = random.Random(seed)
    while faults:
        spared = list(range(WORKERS))
        drawn = [
            _draw_fault(draw, weights, spared)
            for table, chance in _DRAWS
            if (weights := {kind: table[kind] for kind in table if kind in kinds})
            and draw.random() < chance
        ][:faults]
        if {fault.kind for fault in drawn} >= _NOT_TOGETHER:
            drawn.pop()
        faults -= len(drawn)
        if drawn:
            yield drawn


def _draw_fault(draw, weights, spared):
    (kind,) = draw.choices(list(weights), weights.values())
    worker, peer = draw.sample(range(WORKERS), 2)
    ends_it = kind.startswith(("kill a worker", "stop a worker"))
    if kind in ON_A_WORKER:
        worker = draw.choice([each for each in spared if not (ends_it and each == OLDEST)])
        spared.remove(worker)
    # Most outlast the sessions of workers and brokers. Starting a process again takes time too.
    for_s = draw.uniform(0, 2) if ends_it or kind == "kill a broker" else draw.uniform(2.5, 5.5)
    return Fault(kind, worker, peer, draw.choice(BROKERS), draw.uniform(0, 1.5), for_s)
