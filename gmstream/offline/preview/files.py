"""The preview of a file: what `count` would make of its first rows."""

from collections.abc import Iterator, Sequence
from datetime import tzinfo
from functools import partial
from itertools import chain, islice
from operator import itemgetter
from typing import Any

import numpy as np

from gmstream.errors import ConfigError, InputError
from gmstream.formats.files import open_source
from gmstream.formats.files.folders import FoundFile
from gmstream.formats.files.input_file import Options, open_input
from gmstream.formats.files.source import Source
from gmstream.offline.columns import column_for
from gmstream.offline.preview.outcomes import Outcome, Trace, Verdict
from gmstream.offline.preview.report import Preview
from gmstream.offline.preview.survey import names_of
from gmstream.offline.reading import Job, parse_piece
from gmstream.offline.saved_file import MAGIC
from gmstream.pipeline.fields import Fields
from gmstream.pipeline.names import LITERAL
from gmstream.pipeline.pipeline import Pipeline
from gmstream.pipeline.table import Table

MAX_PIECES = 2
"""A piece is 4 MiB of text, or 131,072 rows of Parquet."""


def preview_file(
    listed: FoundFile,
    fields: Fields,
    options: Options,
    limit: int,
    *,
    window_zone: tzinfo | None,
    with_events: bool,
) -> Preview:
    """An error that `count` would stop at is kept in the preview, so that the fields are shown.

    `window_zone` is None if there are no windows.
    """
    with open_input(listed.path, options, listed.folder) as file:
        unit = "event" if fields.unnest else "row"
        preview = Preview(f"File {file.name}", unit, fields, with_events=with_events)
        if file.head.startswith(MAGIC):
            preview.notes.append(
                "It holds saved sketches and no rows. `gmstream inspect` shows them."
            )
            return preview
        with open_source(file, fields) as source:
            pieces, is_cut = source.pieces(None), False
            if first := list(islice(pieces, 1)):
                _survey(preview, source, first[0], limit)

            def head() -> Iterator[Any]:
                nonlocal is_cut
                yield from islice(chain(first, pieces), MAX_PIECES)
                is_cut = next(pieces, None) is not None

            try:
                if with_events:
                    _add_outcomes(preview, Job(fields, window_zone, options), source, head(), limit)
            except (ConfigError, InputError) as error:
                preview.error = error
                if is_cut:
                    preview.notes.append(
                        "Only the head of the file was read. `count` reads on, and later rows "
                        "may settle what the error below leaves open."
                    )
    if not (preview.size or preview.error):
        preview.notes.append("It has no rows.")
    return preview


def _survey(preview: Preview, source: Source, piece: Any, limit: int) -> None:
    """The fields of the events. If `unnest` gives none, those of the rows may show why."""

    def parse(unnest: str | None, paths: Sequence[str]) -> list[Table]:
        pipeline = Pipeline(Fields(unnest=unnest), names=[LITERAL + path for path in paths])
        tables, dropped = parse_piece(source, pipeline, piece)
        rows = np.concatenate([np.empty(0, np.int64), *(table.rows[:limit] for table in tables)])
        rejections = dropped.rejections[:limit]
        first = sorted([*rows.tolist(), *(rejection.row for rejection in rejections)])[:limit]
        unreadable = [rejection for rejection in rejections if rejection.row <= first[-1]]
        preview.size = len(first)
        if not preview.with_events:
            preview.outcomes = [Outcome.rejected(f"{source.unit} {e.row}", e) for e in unreadable]
        heads = (it.take(np.flatnonzero(it.rows <= first[-1])[:limit]) for it in tables)
        return [table for table in heads if len(table.rows)]

    unnest = preview.fields.unnest
    can_unnest = unnest and (not source.has_columns or column_for(source, unnest))
    if not (names := names_of(parse(unnest, ())) if can_unnest else []):
        unnest = None
        names = (
            list(dict.fromkeys(source.names)) if source.has_columns else names_of(parse(None, ()))
        )
    preview.survey.add_fields(names, partial(parse, unnest))


def _add_outcomes(
    preview: Preview, job: Job, source: Source, pieces: Iterator[Any], limit: int
) -> None:
    fields, unit = preview.fields, source.unit
    for _, (tables, dropped), settled in job.read(source, pieces):
        room = limit - len(preview.outcomes)
        by_row = [
            (rejection.row, Outcome.rejected(f"{unit} {rejection.row}", rejection), False)
            for rejection in dropped.rejections[:room]
        ]
        by_row += (
            (row, Outcome(f"{unit} {row}", Verdict.SKIPPED, detail=skip.why), False)
            for skip in dropped.skips
            for row in skip.rows[:room].tolist()
        )
        for table in tables:
            trace, rows = Trace(job.pipeline, table, settled), table.rows
            passed = trace.passed()[:limit].tolist()
            for index, row in enumerate(rows[:room].tolist()):
                by_row.append((row, trace.outcome(index, f"{unit} {row}"), index in passed))
            for index in passed[: limit - len(preview.passing)]:
                preview.passing.append(trace.outcome(index, f"{unit} {rows[index]}"))
            preview.saw(trace.batch)
            preview.searched += len(rows)
        for _, outcome, has_passed in sorted(by_row, key=itemgetter(0))[:room]:
            preview.add(outcome)
            preview.any_passed |= has_passed
        preview.searched += len(dropped.rejections) + dropped.skipped
        preview.fields, preview.size = settled, len(preview.outcomes)
    for setting in ("decimal", "time_format"):
        if (value := getattr(preview.fields, setting)) != getattr(fields, setting):
            preview.notes.append(
                f"{setting} is {value!r}, as the rows show. A worker must be given that setting."
            )
    if not job.pipeline.timed:
        preview.notes.append("No time is read without --window or --time.")
