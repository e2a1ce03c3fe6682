"""The names that mean something other than a field of the event."""

MESSAGE_KEY = "kafka:key"
MESSAGE_TIMESTAMP = "kafka:timestamp"
MESSAGE_TOPIC = "kafka:topic"
METADATA = (MESSAGE_KEY, MESSAGE_TIMESTAMP, MESSAGE_TOPIC)
"""What every message has."""

HEADER = "kafka:header."
KEY_FIELD = "kafka:key."
INTEGER = "int:"
"""Put before kafka:key or a header whose bytes are a big-endian integer."""

ID_LENGTH = "id:length"
EXPRESSION = "expr:"
LITERAL = "field:"
"""Put before a field's name where the name alone would mean something else."""


SCHEMA, PAYLOAD = "schema", "payload"
"""The two fields of a message from Kafka Connect's JSON converter."""


def is_metadata(name: str) -> bool:
    bare = name.removeprefix(INTEGER)
    is_bytes = bare == MESSAGE_KEY or bare.startswith(HEADER)
    return is_bytes or name in METADATA or name.startswith(KEY_FIELD)


def path_of(name: str) -> str | None:
    """The path that a parser must read for a name, or None for a message's metadata."""
    return None if is_metadata(name) else name.removeprefix(LITERAL)
