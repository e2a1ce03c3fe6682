"""Files to messages, one for each row.

No value is rewritten, as nothing says which column is the weight and which an id that merely
looks like a number. If a worker will need --decimal or --time-format, a note says so.
"""

import contextlib
import os
from collections.abc import Iterable, Iterator
from itertools import chain

from gmstream.errors import InputError
from gmstream.events.batch import Rejection
from gmstream.formats.files import open_source
from gmstream.formats.files.folders import find_files
from gmstream.formats.files.input_file import InputFile, NoRows, Options, open_input, printable_name
from gmstream.formats.files.source import Source
from gmstream.formats.text.format import normalise_name
from gmstream.offline.columns import check_header
from gmstream.offline.conventions import Convention, DateOrder, DecimalMark
from gmstream.offline.saved_file import MAGIC
from gmstream.pipeline.details import listed
from gmstream.pipeline.fields import Fields


def read_messages(
    paths: Iterable[str | os.PathLike[str]],
    options: Options | None = None,
    fields: Fields | None = None,
) -> Iterator[list[bytes]]:
    """Every row that is not blank, whether or not a worker will accept it.

    Of `fields`, only the settings for lines of text are used.
    """
    options, fields = options or Options(), fields or Fields()
    conventions: dict[str, list[Convention]] = {}
    for path in paths:
        has_rows = False
        for file_path, folder in find_files([path]):
            with (
                contextlib.suppress(NoRows) if folder else contextlib.nullcontext(),
                open_input(file_path, options, folder) as file,
                open_source(_of_events(file), fields, ["id"]) as source,
            ):
                yield from _messages(source, conventions)
                has_rows = True
        if not has_rows:
            raise NoRows(f"{printable_name(os.fspath(path))} has no rows")
    for convention in chain.from_iterable(conventions.values()):
        if convention.needed or (convention.undecided and not convention.is_usual(source)):
            role = "weight" if isinstance(convention, DecimalMark) else "time"
            name = convention.paths[0]
            options.note(f"if {name!r} is the {role}, give the worker {convention.flags}")


def _of_events(file: InputFile) -> InputFile:
    if file.head.startswith(MAGIC):
        raise InputError(f"{file.name} holds saved sketches: load them with `gmstream import`")
    return file


def _messages(source: Source, conventions: dict[str, list[Convention]]) -> Iterator[list[bytes]]:
    _check_names(source)
    names = [name for name in source.names if _can_be_field(source, name)]
    for name in names:
        conventions.setdefault(
            name, [it(source.options, [name]) for it in (DecimalMark, DateOrder)]
        )
    rows, unreadable, first = 0, 0, None
    for piece in source.pieces(None):
        rejections: list[Rejection] = []
        for table in source.parse(piece, names, rejections) if names else ():
            for convention in chain.from_iterable(map(conventions.__getitem__, names)):
                convention.observe(source, table)
        for doubt in (rejection for rejection in rejections if rejection.is_ambiguous):
            raise InputError(f"{source.name}, line {doubt.row}: {doubt.detail.removesuffix('.')}")
        unreadable, first = unreadable + len(rejections), first or next(iter(rejections), None)
        if messages := source.messages(piece):
            rows += len(messages)
            yield messages
    if not rows:
        raise NoRows(f"{source.name} has no rows")
    if first:
        source.options.note(
            f"{source.name}: a worker will reject {unreadable:,} of the rows as unreadable, first "
            f"line {first.row}: {first.detail.removesuffix('.')}"
        )


def _check_names(source: Source) -> None:
    check_header(source)
    cased = [name for name in source.names if name != normalise_name(name)]
    if cased and (source.has_header or source.unit == "row"):
        text = f"a worker tells capitals apart, so give it these as they are: {listed(cased)}"
        source.options.note(text)


def _can_be_field(source: Source, name: str) -> bool:
    """Whether the name is one that could be given as a field."""
    if not source.has_columns:
        return name.isprintable() and not set(name) & set('"\\')
    return source.names.count(name) == 1
