"""What the rest of gmstream knows of its input: messages, events and rejections. No parser."""

from gmstream.events.batch import ALL_KEY, Batch, Events, Reason, Rejection
from gmstream.events.messages import Message, Messages
from gmstream.events.times import wall_clock_ms

__all__ = [
    "ALL_KEY",
    "Batch",
    "Events",
    "Message",
    "Messages",
    "Reason",
    "Rejection",
    "wall_clock_ms",
]
