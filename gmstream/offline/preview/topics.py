"""The preview of a stream: what a worker would make of some messages of its topics."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, groupby
from typing import NamedTuple

import numpy as np
from aiokafka import TopicPartition
from msgspec.structs import replace

from gmstream.errors import InputError, UnavailableError
from gmstream.events import Batch, Messages
from gmstream.events.batch import Rejection
from gmstream.formats.decoder import MessageDecoder
from gmstream.formats.errors import SchemaNeeded
from gmstream.formats.metadata import KeyParser, header_names
from gmstream.kafka.connection import Connection
from gmstream.offline.preview.outcomes import Event, Outcome, Trace, Verdict
from gmstream.offline.preview.report import Preview
from gmstream.offline.preview.sampling import Sampled, Sampler, open_sampler
from gmstream.offline.preview.survey import MAX_FIELDS, names_of
from gmstream.pipeline.fields import Fields
from gmstream.pipeline.names import LITERAL, METADATA
from gmstream.pipeline.pipeline import Pipeline
from gmstream.pipeline.table import Table
from gmstream.processing.processor import BATCH_TOO_LARGE
from gmstream.processing.sketch_messages import decode_sketches
from gmstream.settings.start import Start
from gmstream.settings.stream import Settings
from gmstream.terminal import number
from gmstream.windows import format_time

_MIN_SHOWN_EVENTS = 3  # of a message that has many


class _Group(NamedTuple):
    """Messages of one partition."""

    tp: TopicPartition
    messages: Messages

    def place(self, row: int) -> str:
        return f"{self.tp.topic}/{self.tp.partition}@{self.messages.offsets[row]}"


class _RawDecoder:
    """The worker's decoder, stopped before validation."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline, self._decoder = pipeline, MessageDecoder(pipeline)

    @classmethod
    def of(cls, fields: Fields, paths: Sequence[str], more: Sequence[str] = ()) -> "_RawDecoder":
        """For these paths and `more` names, in the place of those that the settings name."""
        return cls(Pipeline(fields, names=[*(LITERAL + path for path in paths), *more]))

    def parse(self, group: _Group) -> tuple[list[Table], Batch]:
        """The events, and a Batch of the messages that were skipped or rejected."""
        while True:
            rejections: list[Rejection] = []
            try:
                tables = self._decoder.tables(group.messages, group.tp.topic, rejections)
                return self._pipeline.expand_all(tables, rejections)
            except SchemaNeeded as needed:
                self._decoder.fetch_schemas(needed)


async def preview_stream(
    connection: Connection, settings: Settings, limit: int, *, with_events: bool
) -> Preview:
    """Without `with_events`, the only outcomes are those of messages that hold no event."""
    fields = settings.fields
    preview = Preview(f"Stream {settings.name}", "message", fields, with_events=with_events)
    async with open_sampler(connection, settings) as sampler:
        sample = await sampler.sample(limit)
        preview.size = len(sample)
        preview.notes += _coverage_notes(settings, sample)
        groups = _grouped([sampled for sampled in sample if not sampled.is_too_large])
        for tp, message, _ in filter(lambda sampled: sampled.is_too_large, sample):
            group = _Group(tp, Messages.of([message], [message.offset]))
            preview.add(Outcome.rejected(group.place(0), BATCH_TOO_LARGE))
        if fields.format == "sketch":
            preview.with_events = True
            for group in groups:
                preview.add(*_sketch_outcomes(group, settings))
            return preview
        _survey(preview, groups)
        pipeline = settings.new_pipeline()
        parser = _RawDecoder(pipeline) if with_events else _RawDecoder.of(fields, ())

        def trace(part: Table) -> Trace:
            return Trace(pipeline, part, fields, _from_ms(settings))

        for group in groups:
            shown = max(limit // len(sample), _MIN_SHOWN_EVENTS)
            _add_outcomes(preview, group, parser, trace, shown)
        if preview.needs_search:
            await _search(preview, sampler, parser, trace, limit)
    return preview


def _from_ms(settings: Settings) -> int | None:
    return settings.start.time_ms if isinstance(settings.start, Start) else None


def _coverage_notes(settings: Settings, sample: Sequence[Sampled]) -> Iterator[str]:
    from_ms, seen = _from_ms(settings), {sampled.tp.topic for sampled in sample}
    if settings.start == "latest" and sample:
        yield "from is latest, so these are the last messages. A new stream begins after them."
    since = "" if from_ms is None else f" with a timestamp of {format_time(from_ms)} or later"
    if unseen := [topic for topic in settings.topics if topic not in seen]:
        yield f"No message{since} was read from {', '.join(unseen)}."


def _grouped(sample: Sequence[Sampled]) -> list[_Group]:
    groups = []
    for tp, same in groupby(sample, lambda sampled: sampled.tp):
        messages = [sampled.message for sampled in same]
        groups.append(_Group(tp, Messages.of(messages, [message.offset for message in messages])))
    return groups


def _survey(preview: Preview, groups: Sequence[_Group]) -> None:
    def parse_all(paths: Sequence[str]) -> tuple[list[Table], dict[str, str]]:
        parser = _RawDecoder.of(fields, paths)
        parts: list[Table] = []
        unreadable: dict[str, str] = {}
        for group in groups:
            tables, dropped = parser.parse(group)
            parts += tables
            unreadable |= {
                group.place(rejection.row): rejection.detail for rejection in dropped.rejections
            }
        return parts, unreadable

    def parse(paths: Sequence[str]) -> list[Table]:
        parts, unreadable = parse_all(paths)
        for place, detail in unreadable.items():
            if place not in always_unreadable:
                raise InputError(f"{place}: {detail}")
        return parts

    fields = preview.fields
    bare, always_unreadable = parse_all(())
    if fields.unnest and not bare:  # The messages' own fields may show why it gives no event.
        fields = replace(fields, unnest=None)
        bare, always_unreadable = parse_all(())
    preview.survey.add_fields(names_of(bare), parse)
    headers = (header_names(raw) for group in groups for raw in group.messages.headers())
    preview.survey.add_metadata([*METADATA, *_distinct(headers)], bare)
    if key_fields := _distinct(_key_fields(preview.fields, groups)):
        parser = _RawDecoder.of(fields, (), key_fields)
        parts = [part for group in groups for part in parser.parse(group)[0]]
        preview.survey.add_metadata(key_fields, parts)


def _key_fields(fields: Fields, groups: Sequence[_Group]) -> Iterator[list[str]]:
    """Each key's fields. A binary key may only seem to have a schema, so stop at a failure."""
    parser = KeyParser(fields, ())
    with contextlib.suppress(UnavailableError):
        for tp, messages in groups:
            try:
                keys = parser.parse(messages, tp.topic)
            except SchemaNeeded as needed:
                assert parser.schemas is not None
                parser.schemas.fetch(needed)
                keys = parser.parse(messages, tp.topic)
            yield from map(keys.names, range(len(messages)))


def _distinct(names: Iterable[list[str]]) -> list[str]:
    return list(dict.fromkeys(chain.from_iterable(names)))[:MAX_FIELDS]


def _add_outcomes(
    preview: Preview,
    group: _Group,
    parser: _RawDecoder,
    trace: Callable[[Table], Trace],
    shown: int,
) -> None:
    """Of a message's many events, show the first few and the first with each verdict."""
    parts, dropped = parser.parse(group)
    unreadable = {rejection.row: rejection for rejection in dropped.rejections}
    skipped = {row: skip.why for skip in dropped.skips for row in skip.rows.tolist()}
    part_of = {row: n for n, part in enumerate(parts) for row in np.unique(part.rows).tolist()}
    traces = list(map(trace, parts)) if preview.with_events else []
    preview.any_passed |= any(len(traced.passed()) for traced in traces)
    for batch in (dropped, *(traced.batch for traced in traces)):
        preview.saw(batch)
    for row, message in enumerate(group.messages):
        if row in unreadable:
            preview.add(Outcome.rejected(group.place(row), unreadable[row]))
        elif row in skipped or row not in part_of:
            detail = "its value is null" if message.value is None else "it holds no event"
            preview.add(Outcome(group.place(row), Verdict.SKIPPED, detail=skipped.get(row, detail)))
        if row in part_of and traces:
            traced = traces[part_of[row]]
            start, stop = np.searchsorted(traced.rows, [row, row + 1]).tolist()
            firsts = start + np.unique(traced.verdicts[start:stop], return_index=True)[1]
            indexes = sorted({*range(start, stop)[:shown], *firsts.tolist()})
            preview.outcomes += (_outcome(group, traced, index) for index in indexes)
            preview.tally += traced.tally(start, stop)


def _outcome(group: _Group, trace: Trace, index: int) -> Outcome:
    row = int(trace.rows[index])
    start, stop = np.searchsorted(trace.rows, [row, row + 1]).tolist()
    among = f" {index - start + 1:,} of {stop - start:,}" if stop - start > 1 else ""
    return trace.outcome(index, group.place(row) + among)


async def _search(
    preview: Preview,
    sampler: Sampler,
    parser: _RawDecoder,
    trace: Callable[[Table], Trace],
    limit: int,
) -> None:
    async with contextlib.aclosing(sampler.search()) as fetches:
        async for fetched in fetches:
            group = _Group(fetched.tp, fetched.messages)
            preview.searched += len(group.messages)
            for traced in map(trace, parser.parse(group)[0]):
                indexes = traced.passed()[: limit - len(preview.passing)].tolist()
                preview.passing += (_outcome(group, traced, index) for index in indexes)
            if len(preview.passing) == limit:
                return


def _sketch_outcomes(group: _Group, settings: Settings) -> Iterator[Outcome]:
    batch, from_ms = decode_sketches(group.messages, settings), _from_ms(settings)
    outcomes = {
        rejection.row: Outcome.rejected(group.place(rejection.row), rejection)
        for rejection in batch.rejections
    }
    events = batch.events
    for row, time_ms, key, sketch in zip(
        events.rows.tolist(), events.times_ms.tolist(), events.keys, batch.sketches, strict=True
    ):
        if from_ms is not None and time_ms < from_ms:
            outcomes[row] = Outcome.too_early(group.place(row), time_ms)
        else:
            weight = sketch.cardinality()
            shown = "about " * (not weight.exact) + number(weight.value, weight.exact)
            event = Event(time_ms, key, {"id": "(a sketch)", "weight": shown})
            outcomes[row] = Outcome(group.place(row), Verdict.ACCEPTED, event)
    for row in range(len(group.messages)):
        skipped = Outcome(group.place(row), Verdict.SKIPPED, detail="it holds no sketch to merge")
        yield outcomes.get(row, skipped)
