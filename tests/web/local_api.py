"""The real API on loopback, over sketches that are in this process."""

import asyncio
import contextlib
import threading
from datetime import UTC, datetime

from gmstream.query.partials import LocalSource
from gmstream.query.status import Alert, AlertPage, PartitionStatus, Rejected
from gmstream.query.stream import Stream
from gmstream.settings.stream import Settings
from gmstream.sketch import Sketch
from gmstream.web.access import Access
from gmstream.web.api import Api
from gmstream.web.server import serving
from tests.events_by_hand import columns


def day(number):
    return datetime(2024, 1, number, tzinfo=UTC)


def sketch_of(weights):
    sketch = Sketch()
    sketch.update(weights)
    return sketch


def stream_of(name, days):
    """`days` is {day of January 2024: {key: {id: weight}}}."""
    settings = Settings.parse(name, {"window": "1d"})
    source = LocalSource(settings.new_panes())
    for number, keys in days.items():
        for key, weights in keys.items():
            pane = settings.window_spec.grid.pane(int(day(number).timestamp() * 1000))
            source.panes.merge(pane, key, sketch_of(weights))
            source.counts.accepted += len(weights)
    return Stream(settings, source)


def watched_stream(name, key, top=()):
    """It keeps distinct counts of `key` for two days, and has an alert and a rejection about it."""
    settings = Settings.parse(name, {"window": "1d", "distinct": True})
    window = {"start": day(2), "end": day(3), "value": 6.0, "low": 6.0, "high": 6.0, "top": top}
    alert = Alert(
        stream=name, rule="low", key=key, state="firing", threshold=7.0, message="is 6", **window
    )
    rejected = Rejected(day(2), 3, 41, "bad_weight", f"{key} weighs -1", "clicks")
    source = LocalSource(
        settings.new_panes(),
        statuses=lambda: [PartitionStatus(rejections=[rejected])],
    )
    events = [(1, 1, 9), (1, 2, 2), (2, 2, 2), (2, 3, 4)]
    source.panes.fold(
        columns([(int(day(n).timestamp() * 1000), key, id, weight) for n, id, weight in events])
    )

    async def alerts(first, end):
        return AlertPage([alert][first:end], 1, 1)

    return Stream(settings, source, alerts)


def served(*streams, sql_port=None, **access):
    api = Api(Access(**access))
    api.streams = {stream.name: stream for stream in streams}
    return served_api(api, sql_port)


@contextlib.contextmanager
def served_api(api, sql_port=None):
    """Gives the URL."""
    loop = asyncio.new_event_loop()
    server = contextlib.AsyncExitStack()
    thread = threading.Thread(target=loop.run_forever)
    thread.start()

    def run(work):
        return asyncio.run_coroutine_threadsafe(work, loop).result()

    try:
        yield str(run(server.enter_async_context(serving(api, "127.0.0.1", 0, sql_port))))
    finally:
        run(server.aclose())
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
