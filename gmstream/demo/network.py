r"""The braided sensor network of the FastGM paper (arXiv 2302.05176), and its true answers.

    A1 ---> A2 ---> A3 ... Ad        A1 and B1 each send n packets. Every node passes each packet
        \ /     \ /                  that it has to both nodes of the next layer: along its own
         X       X                   chain it arrives with probability p1, across with p2.
        / \     / \
    B1 ---> B2 ---> B3 ... Bd        A packet may arrive by both links, so a plain sum overcounts.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gmstream.errors import InputError

CHAINS = "AB"


@dataclass(frozen=True)
class Truth:
    """The paper's four quantities at one layer, here with the nodes A7 and B7."""

    from_a: float
    """The size of the packets at A7 that source A sent, `A1 & A7`."""
    from_b: float
    """The same for source B, `B1 & A7`. The paper counts the two as one quantity."""
    mean_size: float
    """The mean size of the distinct packets at A7, or NaN if it has none."""
    lost: float
    """The size of source A's packets that reached neither node, `A1 - (A7 | B7)`."""
    weighted_jaccard: float
    """`A7 & B7` over `A7 | B7`, or NaN if neither has a packet."""


@dataclass(frozen=True, eq=False)
class Network:
    """The outcome of a simulation. Each array has an entry per packet."""

    ids: NDArray[np.int64]
    sizes: NDArray[np.float64]
    copies: Mapping[str, NDArray[np.uint8]]
    """How often each node, from "A1", "B1", "A2" on, received each packet: 0, 1 or 2 times."""

    @property
    def layers(self) -> int:
        return len(self.copies) // len(CHAINS)

    def reached(self, node: str) -> NDArray[np.bool_]:
        """Which packets reached `node`."""
        return self.copies[node] > 0

    def arrivals(self, node: str) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """The ids and sizes of what `node` received, repeats included."""
        return self.ids.repeat(self.copies[node]), self.sizes.repeat(self.copies[node])

    def size(self, packets: NDArray[np.bool_]) -> float:
        """The total size of some packets, such as `reached("A1") & reached("B5")`."""
        return float(self.sizes[packets].sum())

    def truth(self, layer: int) -> Truth:
        """What sketches should find at `layer`, counted from 1."""
        source_a, source_b, a, b = map(self.reached, ("A1", "B1", f"A{layer}", f"B{layer}"))
        return Truth(
            from_a=self.size(source_a & a),
            from_b=self.size(source_b & a),
            mean_size=self.size(a) / int(a.sum()) if a.any() else np.nan,
            lost=self.size(source_a & ~(a | b)),
            weighted_jaccard=self.size(a & b) / self.size(a | b) if (a | b).any() else np.nan,
        )


def simulate(
    layers: int = 30,
    packets: int = 10_000,
    *,
    p1: float = 0.9,
    p2: float = 0.1,
    seed: int = 0,
    first_id: int = 0,
    failed_link: tuple[str, str] | None = None,
) -> Network:
    """Send `packets` packets from each source. The defaults are the paper's.

    Ids count up from `first_id`, so that successive runs can make one stream. A `failed_link`,
    such as ("A4", "A5"), delivers nothing; every other link fares as it would have with that seed.
    """
    links = [
        (f"{sender}{layer}", f"{receiver}{layer + 1}", p1 if sender == receiver else p2)
        for layer in range(1, layers)
        for receiver in CHAINS
        for sender in CHAINS
    ]
    if failed_link is not None and failed_link not in [link[:2] for link in links]:
        raise InputError(
            f"{failed_link} is not a link of a network with {layers} layers. "
            "Name a node and one in the next layer, such as ('A1', 'B2')."
        )

    random = np.random.default_rng(seed)
    total = len(CHAINS) * packets
    sizes = random.beta(5, 5, total)
    copies = {
        f"{chain}{layer}": np.zeros(total, np.uint8)
        for layer in range(1, layers + 1)
        for chain in CHAINS
    }
    copies["A1"][:packets] = copies["B1"][packets:] = 1
    for sender, receiver, probability in links:
        delivered = random.random(total) < probability
        if (sender, receiver) != failed_link:
            copies[receiver] += delivered & (copies[sender] > 0)
    return Network(np.arange(first_id, first_id + total, dtype=np.int64), sizes, copies)


def join(runs: Sequence[Network]) -> Network:
    """Concatenate runs of the same network. Their ids must not overlap."""
    return Network(
        np.concatenate([run.ids for run in runs]),
        np.concatenate([run.sizes for run in runs]),
        {node: np.concatenate([run.copies[node] for run in runs]) for node in runs[0].copies},
    )
