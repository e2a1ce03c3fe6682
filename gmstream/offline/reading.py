"""Files to batches of validated events."""

import pickle
import tempfile
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from datetime import tzinfo
from functools import cache
from itertools import product
from typing import Any, NamedTuple, TypeVar

from msgspec.structs import replace

from gmstream.errors import InputError
from gmstream.events.batch import Batch, Rejection
from gmstream.formats.files.input_file import Options
from gmstream.formats.files.source import Source
from gmstream.heap import keep_buffers
from gmstream.offline.columns import check_columns, columns_to_read, no_column, noun_for
from gmstream.offline.conventions import open_conventions
from gmstream.pipeline.changes import CHANGES_NOTE
from gmstream.pipeline.fields import Fields
from gmstream.pipeline.names import path_of
from gmstream.pipeline.pipeline import Pipeline
from gmstream.pipeline.table import Table

_THREADS = 2  # Each holds a piece in memory, and they all take turns for the GIL.

Given = TypeVar("Given")
Made = TypeVar("Made")


class Expanded(NamedTuple):
    """The events in a piece of a file, and its rows that give none."""

    tables: list[Table]
    dropped: Batch


class Piece(NamedTuple):
    """Some rows of a file, as they were validated by `fields`."""

    batch: Batch
    expanded: Expanded
    fields: Fields


class Job:
    """Reads the files of one command, which share their fields, decimal mark and order of dates."""

    def __init__(self, fields: Fields, window_zone: tzinfo | None, options: Options) -> None:
        """`window_zone` is None if there are no windows. Only a time that is named is read then."""
        timed = window_zone is not None or fields.time is not None
        self.pipeline, self._fields = Pipeline(fields, timed=timed, date_zone=window_zone), fields
        self._conventions = open_conventions(self.pipeline, options)
        self._latest = fields
        """The settings, with the conventions that the rows so far call for."""
        keep_buffers()
        self._seen: set[str] = set()
        """The fields that some row has had."""
        self._first: Source | None = None

    def read(
        self, source: Source, pieces: Iterable[Any] | None = None
    ) -> Generator[Piece, None, None]:
        """The events of a file, or of some of its `pieces`, in order and in constant memory.

        Raises InputError for a file that cannot be read at all, or not without a guess.
        """
        check_columns(source, self.pipeline)
        if pieces is None:
            pieces = source.pieces(columns_to_read(source, self.pipeline))
        with ThreadPoolExecutor(_THREADS) as pool:
            yield from self._checked(source, self._settled(source, pieces, pool))

    def _settled(self, source: Source, pieces: Iterable[Any], pool: Executor) -> Iterator[Piece]:
        """Threads validate each piece by the settings so far. If it changes them, it is done again.

        Pieces that can be read in two ways wait on disk, until a later row settles the matter.
        """

        def read(raw: Any) -> Piece:
            return self._validated(parse_piece(source, self.pipeline, raw))

        def release() -> Iterator[Piece]:
            shown = {it.setting: value for it in self._conventions if (value := it.value(source))}
            self._latest = replace(self._fields, **shown) if shown else self._fields
            end = waiting.tell()
            waiting.seek(0)
            while waiting.tell() < end:
                yield read(pickle.load(waiting))
            waiting.seek(0)

        with tempfile.SpooledTemporaryFile(4 << 20) as waiting:
            for raw, piece in _map_ahead(pool, lambda raw: (raw, read(raw)), pieces):
                for convention, table in product(self._conventions, piece.expanded.tables):
                    convention.observe(source, table)
                if any(it.undecided and not it.is_assumed for it in self._conventions):
                    pickle.dump(raw, waiting)
                else:
                    yield from release()
                    yield piece if piece.fields == self._latest else self._validated(piece.expanded)
            yield from release()

    def _validated(self, expanded: Expanded) -> Piece:
        fields = self._latest
        batches = (self.pipeline.validate(table, fields) for table in expanded.tables)
        return Piece(Batch.join([*batches, expanded.dropped]), expanded, fields)

    def _checked(self, source: Source, pieces: Iterable[Piece]) -> Iterator[Piece]:
        """The same pieces. Raises InputError at a doubt, or if the file differs from the first."""
        seen: set[str] = set()
        for piece in pieces:
            batch = piece.batch
            for rejection in batch.rejections:
                if rejection.is_ambiguous:
                    detail = rejection.detail.removesuffix(".")
                    raise InputError(f"{source.name}, {source.unit} {rejection.row}: {detail}")
            if batch.has_changes:
                source.options.note(CHANGES_NOTE)
            seen |= batch.seen
            yield piece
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
        self._seen |= seen

    def finish(self) -> None:
        """Raises InputError for a named field that no row of any file has had."""
        if self._first is None:
            return
        for role, name in self._fields.named(timed=self.pipeline.timed):
            for field in self._fields.inputs(role, name):
                if field not in self._seen:
                    noun = noun_for(self._fields, role, name)
                    raise no_column(self._first, noun, path_of(field) or field)


def parse_piece(source: Source, pipeline: Pipeline, piece: Any) -> Expanded:
    rejections: list[Rejection] = []
    parsed = source.parse(piece, columns_to_read(source, pipeline), rejections)
    tables, dropped = pipeline.expand_all(parsed, rejections)
    return Expanded([it._replace(column=cache(it.column)) for it in tables], dropped)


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
