"""CSV, JSON and Parquet files, as batches of events or as one JSON message for each row."""

from gmstream.files.input_file import InputFile, Options, open_input
from gmstream.files.reading import open_table, read_table
from gmstream.files.sending import read_messages

__all__ = [
    "InputFile",
    "Options",
    "open_input",
    "open_table",
    "read_messages",
    "read_table",
]
