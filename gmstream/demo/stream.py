"""The settings of the demo's stream, with alert rules for failed links and for a surge."""

import json
from collections.abc import Mapping

from gmstream.demo.network import CHAINS
from gmstream.demo.traffic import LAYERS, TOPIC, WINDOW_MS
from gmstream.settings.stream import Settings

# Retention keeps the sketches of the 60 nodes under 100 MB.
_OPTIONS = {
    "id": "id",
    "measure": [
        "sum(weight) as received",
        "count(*) as arrivals",
        "received / cardinality as copies",
    ],
    "window": f"{WINDOW_MS}ms",
    "retention": "3m",
    "grace": "1s",
    "unit": ["bytes", "received=bytes"],
    "top": 10,
}

# A node sees nearly the same packets as the one before it, however many there are. So unlike a
# rule on cardinality, these stay quiet when the traffic slows, and name the very link that failed.
_LINK_RULES = [
    {
        "name": f"link-{chain}{layer}-{chain}{layer + 1}",
        "key": f"{chain}{layer + 1}",
        "to": f"{chain}{layer}",
        "similarity_below": 0.25,
    }
    for chain in CHAINS
    for layer in range(1, LAYERS)
]
_RULES = [*_LINK_RULES, {"name": "surge", "key": "A5", "above": 450_000}]


def stream_settings() -> Settings:
    return Settings.parse(TOPIC, {**_OPTIONS, "alerts": _RULES})


def worker_config() -> str:
    """The same settings, as a file for `gmstream worker --config`."""
    rules = (_table(f"[[streams.{TOPIC}.alerts]]", rule) for rule in _RULES)
    return "\n".join([_table(f"[streams.{TOPIC}]", _OPTIONS), *rules])


def _table(heading: str, members: Mapping[str, object]) -> str:
    lines = (f"{name} = {json.dumps(value)}\n" for name, value in members.items())
    return f"{heading}\n{''.join(lines)}"
