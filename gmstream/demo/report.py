"""The demo's report: the sketches' estimates beside the simulation's true values."""

import shlex
import shutil
import sys
from collections.abc import Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from gmstream import terminal
from gmstream.demo.network import Network
from gmstream.demo.traffic import TOPIC
from gmstream.sketch import Estimate
from gmstream.web.client import Client

_LAYERS = (10, 30)


class Comparison(NamedTuple):
    question: str
    query: str
    estimate: Estimate
    truth: float
    decimals: int = 0

    @property
    def holds(self) -> bool:
        return self.estimate.low <= self.truth <= self.estimate.high


def ask(client: Client, network: Network, end: datetime) -> list[Comparison]:
    """Run the paper's queries. Up to `end`, the stream must hold exactly `network`'s events."""
    return [row for layer in _LAYERS for row in _ask_layer(client, network, end, layer)]


def _ask_layer(client: Client, network: Network, end: datetime, layer: int) -> Iterator[Comparison]:
    a, b, truth = f"A{layer}", f"B{layer}", network.truth(layer)
    for question, expression, true in (
        (f"Arrived at {a}", a, network.size(network.reached(a))),
        ("  sent by A1", f"A1 & {a}", truth.from_a),
        ("  sent by B1", f"B1 & {a}", truth.from_b),
        (f"A1's loss by layer {layer}", f"A1 - ({a} | {b})", truth.lost),
    ):
        yield Comparison(question, expression, client.query(expression, end=end), true)
    # A packet has the same size everywhere, so probability Jaccard is weighted Jaccard.
    alike = client.similarity(TOPIC, a, b, end=end)
    yield Comparison(f"{a} against {b}", "similarity", alike, truth.weighted_jaccard, decimals=3)


def table(rows: Sequence[Comparison]) -> list[str]:
    """The heading, then a line for each row."""
    lines = [("Question", "Query", "Estimate", "95% interval", "True", "Off by")]
    for row in rows:
        estimate = row.estimate
        value, low, high, true = (
            f"{number:,.{row.decimals}f}"
            for number in (estimate.value, estimate.low, estimate.high, row.truth)
        )
        error = f"{estimate.value / row.truth - 1:+.1%}"
        lines.append((row.question, row.query, value, f"{low:>5} to {high:>5}", true, error))
    return list(terminal.table(lines, right=range(2, 6)))


def example_commands(url: str, default_url: str) -> list[str]:
    query = f"{_command()} query" + ("" if url == default_url else f" --url {url}")
    return [
        f"{query} 'A1 - (A30 | B30)' --start -1m",
        f"{query} --series A5 --start -30s",
        f"{query} --keys --limit 5",
        f"curl '{url}/v1/streams/{TOPIC}/cardinality?key=A30'",
        f"curl '{url}/v1/streams/{TOPIC}/similarity?a=A30&b=B30'",
    ]


def _command() -> str:
    """How another terminal runs this gmstream. `make demo` does not put it on the PATH."""
    script = Path(sys.executable).with_name("gmstream")
    if shutil.which("gmstream") == str(script):
        return "gmstream"
    if not script.exists():
        return f"{shlex.quote(sys.executable)} -m gmstream"
    is_below = Path.cwd() in script.parent.parents
    return shlex.quote(str(script.relative_to(Path.cwd()) if is_below else script))
