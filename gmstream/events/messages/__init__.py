"""Kafka messages, in any of the supported formats, to events."""

from gmstream.events.messages.decoder import MessageDecoder
from gmstream.events.messages.errors import SchemaNeeded
from gmstream.events.messages.packed import Message, Messages

__all__ = ["Message", "MessageDecoder", "Messages", "SchemaNeeded"]
