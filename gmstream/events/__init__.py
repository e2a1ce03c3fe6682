"""Messages and files to columns of validated events, and the reasons for rejecting the rest."""

from gmstream.events.batch import ALL_KEY, Batch, BatchWarning, Events, Reason, RejectedRow
from gmstream.events.fields import Fields
from gmstream.events.messages import Message, MessageDecoder, Messages, SchemaNeeded
from gmstream.events.times import parse_time, wall_clock_ms

__all__ = [
    "ALL_KEY",
    "Batch",
    "BatchWarning",
    "Events",
    "Fields",
    "Message",
    "MessageDecoder",
    "Messages",
    "Reason",
    "RejectedRow",
    "SchemaNeeded",
    "parse_time",
    "wall_clock_ms",
]
