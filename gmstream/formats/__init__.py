"""Bytes to columns: one reader for each format, for messages and files alike.

A reader yields `Table`s, and adds a `Rejection` to a list for each message or row that it cannot
read. `decoder.py` chooses the reader for a message, and `files/` for a file.
"""

from gmstream.formats.decoder import MessageDecoder
from gmstream.formats.errors import SchemaNeeded

__all__ = ["MessageDecoder", "SchemaNeeded"]
