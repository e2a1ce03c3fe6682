"""Events written out in a test, as the columns that a decoder would give."""

import asyncio
import json

import msgspec
import numpy as np

from gmstream.events import Message, Messages
from gmstream.events.batch import Events, Values
from gmstream.formats.decoder import MessageDecoder
from gmstream.query.groups import Groups
from gmstream.query.partials import LocalSource, combine, encode
from gmstream.query.selection import Partial
from gmstream.query.stream import Stream
from gmstream.settings.stream import Settings
from gmstream.sketch.columns import validate_ids
from gmstream.sketch.texts import Texts
from gmstream.windows import Pane

MINUTE = 60_000
decode = msgspec.msgpack.Decoder(Partial, dec_hook=lambda _, raw: Groups.decode(raw)).decode


def minute(number):
    return Pane(number * MINUTE, (number + 1) * MINUTE)


def columns(events):
    """Each event is (time in ms, key, id, weight)."""
    times, keys, ids, weights = zip(*events, strict=True)
    distinct = list(dict.fromkeys(keys))
    codes = validate_ids(list(ids))[0]
    return Events(
        keys=Texts.of(distinct),
        key_index=np.array([distinct.index(key) for key in keys], np.intp),
        measures={
            "cardinality": Values(
                np.array(weights, np.float64),
                codes,
                lambda: (Texts.of(list(map(str, ids))), np.arange(len(ids))),
            ),
            "distinct": Values(np.ones(len(codes)), codes),
        },
        times_ms=np.array(times, np.int64),
        rows=np.arange(len(times)),
    )


class Partitions:
    """A source of several partitions in one process, each given as its events."""

    def __init__(self, settings, partitions):
        self.sources = [LocalSource(settings.new_panes()) for _ in partitions]
        for source, events in zip(self.sources, partitions, strict=True):
            if events:
                source.panes.fold(columns(events))
                source.counts.add(len(events), 0, {})

    async def gather(self, selection):
        """All but the first answer as another worker would."""
        first, *others = await asyncio.gather(*(s.gather(selection) for s in self.sources))
        sent = [decode(encode(partial, partial, selection)) for partial in others]
        return await combine([first, *sent], selection)


def events_of(rows, settings):
    messages = Messages.of([Message(0, 0, None, json.dumps(row).encode()) for row in rows])
    batch = MessageDecoder(settings.new_pipeline(), {}).decode(messages, "topic")
    assert not batch.rejections
    return batch.events


def stream_of_rows(rows, partitions=1, name="test", **options):
    """Each row is a JSON message, and the partitions take turns."""
    settings = Settings.parse(name, options)
    source = Partitions(settings, [[]] * partitions)
    for number, partition in enumerate(source.sources):
        partition.panes.fold(events_of(rows[number::partitions], settings))
    return Stream(settings, source)


def stream_of(*partitions, name="test", horizons=(), **options):
    settings = Settings.parse(name, options)
    source = Partitions(settings, partitions)
    for partition, horizon_ms in zip(source.sources, horizons, strict=False):
        partition.panes.expire([] if horizon_ms is None else [horizon_ms])
    return Stream(settings, source)


def keys_of(events):
    distinct = list(events.keys)
    return [distinct[place] for place in events.key_index]
