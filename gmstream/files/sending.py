"""Files to JSON messages, one for each row.

No value is rewritten, as nothing says which column is the weight and which an id that merely
looks like a number. What a worker cannot tell from one message, the user is told to tell it.
"""

import os
from collections.abc import Iterable, Iterator

from gmstream.errors import InputError
from gmstream.files.conventions import Convention, DateOrder, DecimalMark
from gmstream.files.reading import open_table
from gmstream.files.source import Options, open_source
from gmstream.files.table import Table, listed, loosely


def read_messages(
    paths: Iterable[str | os.PathLike[str]], options: Options | None = None
) -> Iterator[list[bytes]]:
    """Every row that is not blank, whether or not a worker will accept it."""
    for path in paths:
        with (
            open_source(path, options or Options()) as source,
            open_table(source, ["id"]) as table,
        ):
            yield from _messages(table)


def _messages(table: Table) -> Iterator[list[bytes]]:
    file, note = table.source.name, table.source.options.note
    names = [name for name in table.names if _is_surveyed(table, name)]
    conventions = [kind(table, name) for name in names for kind in (DecimalMark, DateOrder)]
    rows, unreadable, first = 0, 0, None
    for piece in table.pieces(None):
        if names:
            raw, lines, rejections = table.parse(piece, names)
            unreadable += len(rejections)
            first = first or next(iter(rejections), None)
            for convention in conventions if len(lines) else ():
                convention.see(raw.column(convention.path), lines)
        if messages := table.messages(piece):
            rows += len(messages)
            yield messages
    if not rows:
        raise InputError(f"{file} has no rows")
    if first:
        note(
            f"{file}: a worker will reject {unreadable:,} of the rows as unreadable, first line "
            f"{first.row}: {first.detail.removesuffix('.')}"
        )
    cased = [name for name in table.names if name != loosely(name)]
    if cased and table.has_columns:
        note(
            f"{file}: a worker tells capitals apart, so give it these as they are: {listed(cased)}"
        )
    for convention in filter(_needs_flag, conventions):
        role = "weight" if isinstance(convention, DecimalMark) else "time"
        note(f"{file}: if {convention.path!r} is the {role}, give the worker {convention.flags}")


def _is_surveyed(table: Table, name: str) -> bool:
    """Whether the name is one that could be given as a field."""
    if not table.has_columns:
        return name.isprintable() and not set(name) & set('"\\')
    return table.names.count(name) == 1


def _needs_flag(convention: Convention) -> bool:
    return convention.needed or (convention.waiting and not convention.is_usual())
