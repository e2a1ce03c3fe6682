"""Finding fields, by their paths, in what parsers give."""

from gmstream.events.raw.finders import (
    PAYLOAD,
    SCHEMA,
    RawColumns,
    RawRecords,
    RawTable,
    Values,
    for_json,
    record_type,
)
from gmstream.events.raw.paths import (
    locate,
    names_in,
    names_in_schema,
    splits,
    steps,
    text_holding,
    type_at,
)

__all__ = [
    "PAYLOAD",
    "SCHEMA",
    "RawColumns",
    "RawRecords",
    "RawTable",
    "Values",
    "for_json",
    "locate",
    "names_in",
    "names_in_schema",
    "record_type",
    "splits",
    "steps",
    "text_holding",
    "type_at",
]
