"""Files to batches of validated events."""

import itertools
import pickle
import tempfile
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar

import msgspec

from gmstream.errors import ConfigError, InputError
from gmstream.events.batch import Batch, Rejection
from gmstream.formats.files.input_file import Options
from gmstream.formats.files.source import Source, no_column
from gmstream.formats.text.format import normalise_name
from gmstream.offline.conventions import Convention, DateOrder, DecimalMark
from gmstream.pipeline.changes import CHANGES_NOTE
from gmstream.pipeline.details import listed
from gmstream.pipeline.fields import Fields
from gmstream.pipeline.names import path_of
from gmstream.pipeline.pipeline import Pipeline
from gmstream.pipeline.table import Table, splits

_NONE = {"key": "", "weight": 1}
_THREADS = 2  # each costs about 20 MB, and with the caller's own they keep three cores busy

Given = TypeVar("Given")
Made = TypeVar("Made")


class Expanded(NamedTuple):
    """The events in a piece of a file, and its rows that give none."""

    tables: list[Table]
    dropped: Batch


class Job:
    """Reads the files of one command, which share their fields, decimal mark and order of dates."""

    def __init__(self, pipeline: Pipeline, options: Options) -> None:
        self.pipeline, self._fields = pipeline, pipeline.fields
        self._conventions = _open_conventions(pipeline, options)
        self._seen: dict[str, Source] = {}
        """Each field that some row has had, and the first file with it."""
        self._first: Source | None = None

    def read(self, source: Source) -> Generator[Batch, None, None]:
        """The events of a file, in constant memory.

        Raises InputError for a file that cannot be read at all, or not without a guess.
        """

        def validated(settled: tuple[Expanded, Fields]) -> Batch:
            (tables, dropped), fields = settled
            return Batch.join([*(self.pipeline.validate(it, fields) for it in tables), dropped])

        with ThreadPoolExecutor(_THREADS) as pool:
            yield from self.checked(source, _map_ahead(pool, validated, self.parse(source, pool)))

    def parse(self, source: Source, pool: Executor) -> Iterator[tuple[Expanded, Fields]]:
        """The pieces of a file in order, each with the settings to validate it by.

        Pieces that can be read in two ways wait on disk, until a later row settles the matter.
        """
        _check_columns(source, self._fields, self.pipeline.timed)
        if self._fields.measure and not _columns(source, self.pipeline):
            check_header(source)
        parse = partial(parse_piece, source, self.pipeline)

        def settings() -> Fields:
            found = {it.setting: value for it in self._conventions if (value := it.value(source))}
            return msgspec.structs.replace(self._fields, **found) if found else self._fields

        def release() -> Iterator[tuple[Expanded, Fields]]:
            settled, end = settings(), waiting.tell()
            waiting.seek(0)
            while waiting.tell() < end:
                yield parse(pickle.load(waiting)), settled
            waiting.seek(0)

        pieces = source.pieces(_columns(source, self.pipeline))
        with tempfile.SpooledTemporaryFile(4 << 20) as waiting:
            for piece, expanded in _map_ahead(pool, lambda it: (it, parse(it)), pieces):
                for convention, table in itertools.product(self._conventions, expanded.tables):
                    convention.observe(source, table)
                if any(it.undecided and not it.is_assumed for it in self._conventions):
                    pickle.dump(piece, waiting)
                else:
                    yield from release()
                    yield expanded, settings()
            yield from release()

    def checked(self, source: Source, batches: Iterable[Batch]) -> Iterator[Batch]:
        """The same batches. Raises InputError at a doubt, or if the file differs from the first."""
        seen: set[str] = set()
        for batch in batches:
            for rejection in batch.rejections:
                if rejection.is_ambiguous:
                    detail = rejection.detail.removesuffix(".")
                    raise InputError(f"{source.name}, {source.unit} {rejection.row}: {detail}")
            if batch.has_changes:
                source.options.note(CHANGES_NOTE)
            seen |= batch.seen
            yield batch
        if not seen:
            return
        first = self._first = self._first or source
        for role in ("key", "weight"):
            had = role in self._seen
            if role in self._fields.unnamed and first is not source and had != (role in seen):
                with_it, without = (first, source) if had else (source, first)
                raise InputError(
                    f"{with_it.name} has the field {role!r}, and {without.name} does not: count "
                    f"them apart, or say which to use with {source.options.spell(role)}"
                )
        self._seen = dict.fromkeys(seen, source) | self._seen

    def finish(self) -> None:
        """Raises InputError for a named field that no row of any file has had."""
        for role, name in self._fields.named(timed=self.pipeline.timed) if self._first else ():
            for field in self._fields.inputs(role, name):
                if self._first and field not in self._seen:
                    noun = _noun(self._fields, role, name)
                    raise no_column(self._first, noun, path_of(field) or field)


def parse_piece(source: Source, pipeline: Pipeline, piece: Any) -> Expanded:
    rejections: list[Rejection] = []
    parsed = source.parse(piece, _columns(source, pipeline), rejections)
    tables, dropped = pipeline.expand_all(parsed, rejections)
    return Expanded([it._replace(column=cache(it.column)) for it in tables], dropped)


def _noun(fields: Fields, role: str, name: str) -> str:
    if measure := fields.measure_with(role, name):
        return f"measure {measure!r}"
    return "condition" if role == "where" else role


def _columns(source: Source, pipeline: Pipeline) -> list[str]:
    if not source.has_columns:
        return pipeline.paths
    return list(dict.fromkeys(filter(None, map(partial(column_for, source), pipeline.paths))))


def column_for(source: Source, path: str) -> str | None:
    """The path, if the table has it, or else a column in whose JSON or arrays it may go on."""
    for name, rest in splits(path):
        if source.has(name):
            is_struct = rest and any(each.startswith(f"{name}.") for each in source.names)
            return None if is_struct else name
    return None


def check_header(source: Source) -> None:
    """Where no column is named, only its cells can show that a header is really a row."""
    if source.has_header and any(name[:1].isdigit() for name in source.names):
        raise InputError(
            f"{source.name}: {listed(source.names)} may be a header or a row. Name the columns "
            f"with {source.options.spell('columns')}, and a row that repeats them is skipped"
        )


def _check_columns(source: Source, fields: Fields, timed: bool) -> None:
    if fields.unnest and source.has_columns and not column_for(source, fields.unnest):
        raise no_column(source, "unnest", fields.unnest)
    for role, name in fields.names(timed=timed):
        if role != "time" and role in fields.unnamed:
            continue
        noun = _noun(fields, role, name)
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


def _open_conventions(pipeline: Pipeline, options: Options) -> list[Convention]:
    """The conventions to detect: those that the user has not set."""
    fields, numbers, times = pipeline.fields, [], []
    for role, name in fields.names(timed=pipeline.timed):
        if expression := fields.expression(role, name):
            numbers += expression.number_fields
            times += expression.time_fields
        elif role in ("weight", "value"):
            numbers.append(name)
        elif role == "time" and name == fields.time_names[0]:  # The date comes first.
            times.append(name)

    def paths(names: list[str]) -> list[str]:
        return list(dict.fromkeys(filter(None, map(path_of, names))))

    conventions: list[Convention] = []
    if fields.decimal is None:
        conventions.append(DecimalMark(options, paths(numbers), signed=bool(fields.measure)))
    if fields.time_format is None and fields.time_unit is None:
        conventions.append(DateOrder(options, paths(times)))
    return conventions


def _map_ahead(
    pool: Executor, work: Callable[[Given], Made], items: Iterable[Given]
) -> Iterator[Made]:
    """`map` in threads, in order, and never more than a few items ahead of its reader."""
    pending: deque[Future[Made]] = deque()
    for item in items:
        pending.append(pool.submit(work, item))
        if len(pending) > _THREADS:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()
