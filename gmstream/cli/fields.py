"""The flags that say how to read events, for every command that reads them."""

import functools
import re
from typing import Any

import click

from gmstream.cli.options import Command, flag_name
from gmstream.cli.startup import quick_imports

_TIME_HELP = "The field with the event's time. Repeat it for a date and a time of day."
_LINE_HELP = {
    "columns": (
        "NAMES",
        "The names of the cells of text that has no header, such as time,key,id. "
        "A last name of ... ignores further cells.",
    ),
    "pattern": (
        "REGEX",
        r"Makes fields of each line of text by its named groups, as in '(?P<id>\S+) (?P<key>.*)'.",
    ),
    "separator": (
        "CHARACTER",
        "What stands between cells. [default: comma, tab, semicolon, bar or space, as found]",
    ),
    "quote": (
        "double|backslash|none",
        "How a quoted cell holds a quote. With none, every quote is text. [default: as found]",
    ),
    "comment": ("TEXT", "Skip the lines of CSV or a log that begin with this, such as '#'."),
}
_HELP = {
    "key": (
        "FIELD",
        "The field to group by. Repeat it for a key of several fields; '' gives one total. "
        "[default: key, else one total]",
    ),
    "id": (
        "FIELD",
        "The field whose distinct values are counted. Repeat it for an id of several fields. "
        "[default: id]",
    ),
    "weight": (
        "FIELD",
        "The field with each id's weight, a constant, or id:length for the id's bytes. "
        "[default: weight, else 1]",
    ),
    "time": ("FIELD", f"{_TIME_HELP} [default: time]"),
    "where": (
        "CONDITION",
        'Count only the events for which this SQL condition is true, such as "status = 200". '
        "A key, id, weight or time can be computed in the same language: 'expr:price * quantity'.",
    ),
    "unnest": (
        "PATH",
        "The path to an array, or through several, of which each element is an event. A field is "
        "looked up in the element, then in what encloses it.",
    ),
    "time_format": ("FORMAT", "day-first, month-first, or a pattern such as '%d.%m.%Y %H:%M'."),
    "time_unit": (
        "s|ms|us|ns|d",
        "The unit of epoch times; d is days. [default: told by their size]",
    ),
    "timezone": ("ZONE", "The zone of times that state none, such as Europe/Paris. [default: UTC]"),
    "decimal": (".|,", "The decimal mark of weights in text, which may then group thousands."),
    "missing": (
        "TEXT",
        "A text that marks a missing value. Repeat it for several; '' leaves none. "
        "[default: NA, -, null and the like]",
    ),
    **_LINE_HELP,
}
_MESSAGE_HELP = _HELP | {
    "time": ("FIELD", f"{_TIME_HELP} [default: time, else kafka:timestamp]"),
    "format": (
        "FORMAT",
        "The one message format to accept: json, msgpack, arrow, avro, protobuf, text or sketch. "
        "[default: told by each message]",
    ),
    "schema_registry": ("URL", "The Schema Registry of Avro, Protobuf and JSON Schema messages."),
}
_REPEATABLE = ("key", "id", "time", "missing", "columns")


def _field_options(flags: dict[str, tuple[str, str]], command: Command) -> Command:
    """Add flags for members of Fields, and pass them to the command as `fields`."""

    @functools.wraps(command)
    def with_fields(*args: Any, **options: Any) -> Any:
        with quick_imports():  # Late, since --help should not wait for pyarrow.
            from gmstream.pipeline.fields import Fields

        settings = {name: options.pop(name) for name in flags}
        for name in settings.keys() & _REPEATABLE:
            settings[name] = settings[name] or None
        settings["columns"] = settings["columns"] and ",".join(settings["columns"])
        if re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", settings.get("weight") or ""):
            settings["weight"] = float(settings["weight"])
        return command(*args, fields=Fields(**settings), **options)

    for name, (metavar, text) in reversed(flags.items()):
        flag = flag_name(name)
        click.option(flag, metavar=metavar, help=text, multiple=name in _REPEATABLE)(with_fields)
    return with_fields


line_options = functools.partial(_field_options, _LINE_HELP)
file_field_options = functools.partial(_field_options, _HELP)
message_field_options = functools.partial(_field_options, _MESSAGE_HELP)
