"""The names that mean something other than a field of the event."""

MESSAGE_KEY = "kafka:key"
MESSAGE_TIMESTAMP = "kafka:timestamp"
MESSAGE_TOPIC = "kafka:topic"
METADATA = (MESSAGE_KEY, MESSAGE_TIMESTAMP, MESSAGE_TOPIC)

ID_LENGTH = "id:length"
EXPRESSION = "expr:"
LITERAL = "field:"
"""Put before a field's name where the name alone would mean something else."""


def path_of(name: str) -> str | None:
    """The path that a parser must read for a name, or None for a message's metadata."""
    return None if name in METADATA else name.removeprefix(LITERAL)
