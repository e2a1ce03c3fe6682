"""CSV, JSON and Parquet files, as batches of events or as one JSON message for each row."""

from gmstream.files.reading import open_table, read_table
from gmstream.files.sending import read_messages
from gmstream.files.source import Options, Source, open_source

__all__ = [
    "Options",
    "Source",
    "open_source",
    "open_table",
    "read_messages",
    "read_table",
]
