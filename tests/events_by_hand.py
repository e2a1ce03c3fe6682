"""Events written out in a test, as the columns that a decoder would give."""

import asyncio

import numpy as np

from gmstream.events.batch import Events, Values
from gmstream.query.partials import LocalSource, combine
from gmstream.query.stream import Stream
from gmstream.settings.stream import Settings
from gmstream.sketch.columns import validate_ids
from gmstream.sketch.texts import Texts
from gmstream.windows import Pane

MINUTE = 60_000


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
        return await combine(
            await asyncio.gather(*(s.gather(selection) for s in self.sources)), selection
        )


def stream_of(*partitions, name="test", horizons=(), **options):
    settings = Settings.parse(name, options)
    source = Partitions(settings, partitions)
    for partition, horizon_ms in zip(source.sources, horizons, strict=False):
        partition.panes.expire([] if horizon_ms is None else [horizon_ms])
    return Stream(settings, source)


def keys_of(events):
    distinct = list(events.keys)
    return [distinct[place] for place in events.key_index]
