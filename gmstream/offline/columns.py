"""Finds the columns of a file that the settings name, and refuses a file that lacks one."""

import difflib
from functools import partial

from gmstream.errors import ConfigError, InputError
from gmstream.formats.files.source import Source
from gmstream.formats.text.format import normalise_name
from gmstream.pipeline.details import listed, show
from gmstream.pipeline.fields import Fields
from gmstream.pipeline.names import path_of
from gmstream.pipeline.pipeline import Pipeline
from gmstream.pipeline.table import splits

_NONE = {"key": "", "weight": 1}
"""The values that turn off a default field."""
_ADVICE = {"condition": "Text goes in single quotes, and a name such as a-b in double quotes"}


def columns_to_read(source: Source, pipeline: Pipeline) -> list[str]:
    if not source.has_columns:
        return pipeline.paths
    return list(dict.fromkeys(filter(None, map(partial(column_for, source), pipeline.paths))))


def column_for(source: Source, path: str) -> str | None:
    """The path, if the table has it, or else a column in whose JSON or arrays it may go on."""
    for name, rest in splits(path):
        if source.has(name):
            is_struct = rest and any(other.startswith(f"{name}.") for other in source.names)
            return None if is_struct else name
    return None


def check_header(source: Source) -> None:
    """Where no column is named, only its cells can show that a header is really a row."""
    if source.has_header and any(name[:1].isdigit() for name in source.names):
        raise InputError(
            f"{source.name}: {listed(source.names)} may be a header or a row. Name the columns "
            f"with {source.options.spell('columns')}, and a row that repeats them is skipped"
        )


def check_columns(source: Source, pipeline: Pipeline) -> None:
    fields = pipeline.fields
    if fields.unnest and source.has_columns and not column_for(source, fields.unnest):
        raise no_column(source, "unnest", fields.unnest)
    for role, name in fields.names(timed=pipeline.timed):
        if role != "time" and role in fields.unnamed:
            continue
        noun = noun_for(fields, role, name)
        for field in fields.inputs(role, name):
            if (path := path_of(field)) is None:
                subject = noun if fields.measure_with(role, name) else role
                verb = "is" if (subject, field) == (role, name) else "reads"
                raise ConfigError(
                    f"{subject} {verb} {field!r}, which only a message has: name a column"
                )
            if source.has_columns and not (fields.unnest or column_for(source, path)):
                raise no_column(source, noun, path)
    for name in source.names:
        role = normalise_name(name)
        if role != "time" and role in fields.unnamed and not source.has(role):
            raise InputError(
                f"{source.name} has {name!r}, and names in JSON must match exactly. Give "
                f"{source.options.spell(role, name)} to use it, or "
                f"{source.options.spell(role, _NONE[role])}"
            )
    if fields.measure and not columns_to_read(source, pipeline):
        check_header(source)


def noun_for(fields: Fields, role: str, name: str) -> str:
    if measure := fields.measure_with(role, name):
        return f"measure {measure!r}"
    return "condition" if role == "where" else role


def no_column(source: Source, role: str, path: str) -> InputError:
    names, spell = source.names, source.options.spell
    close = difflib.get_close_matches(path, names, n=1)
    advice = _ADVICE.get(role, f"Name the right one with {spell(role.split()[0])}")
    if role == path == "id":
        advice += f", or say what to count with {spell('measure')}"
    if close:
        advice = f"Did you mean {show(close[0])}?" + f" {advice}" * (role in _ADVICE)
    if role in ("key", "id") and "," in path:
        advice = f"For several columns, give {spell(role)} once for each"
    elif source.has_header and not close:
        advice += f". If the file has no header, give {spell('columns')} or {spell('pattern')}"
    kind = "column" if source.has_columns else "field"
    return InputError(
        f"{source.name} has no {kind} {path!r} for the {role}. Its {kind}s are {listed(names)}. "
        f"{advice}"
    )
