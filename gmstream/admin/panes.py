"""Reading a changelog from another program, with no Faust and no worker."""

import asyncio
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from gmstream.admin.changelog import Changelog
from gmstream.admin.cluster import Report, connect
from gmstream.admin.tiers import Tiers
from gmstream.errors import ConfigError
from gmstream.events.measures import CARDINALITY
from gmstream.kafka.connection import Connection
from gmstream.offline.rows import panes_of, texts_in
from gmstream.query.selection import Partial
from gmstream.sketch import Sketch
from gmstream.sketch.array import SketchArray
from gmstream.state import records
from gmstream.state.edits import Scope
from gmstream.state.topics import TopicNames
from gmstream.windows import AFTER_ALL_MS, Pane, parse_positive, to_datetime


@dataclass(frozen=True)
class PaneSketch:
    """The sketch, or the count or sum, of one key in one pane.

    Attributes:
        key: The key. Several fields are joined by colons.
        start: When the pane begins, in UTC.
        end: When it ends, exclusive.
        sketch: The key's ids in the pane, merged over all partitions. None for a count or a sum.
        truncated: Whether the pane began before the stream, this tier or this measure did.
        left_out: As in an `Answer`. It is for the pane, whatever the key.
        value: The count or sum, over all partitions. None for a measure of distinct ids.
    """

    key: str
    start: datetime
    end: datetime
    sketch: Sketch | None
    truncated: bool = False
    left_out: dict[str, int] = field(default_factory=dict)
    value: float | None = None


def read_changelog(
    broker: str,
    topic: str,
    *,
    history: str | None = None,
    measure: str = CARDINALITY,
    **options: Any,
) -> Iterator[PaneSketch]:
    """Read a stream's sketches from its changelog topic, with no worker.

    It reads the topic to its end, into a temporary file, before it yields anything.
    Panes that any partition has expired are left out.

    Args:
        broker: `HOST:PORT`, or several with commas between.
        topic: The changelog's name, such as `gmstream-orders-changelog`.
        history: The pane length of a tier, such as `"1d"`, to get that tier's panes in the place of
            the stream's own.
        measure: The name of any of the stream's measures but a formula.
        **options: kafka-python's options for TLS and SASL, and its `client_id`. Its
            `sasl_oauth_token_provider` may also be a `TokenProvider`.

    Yields:
        A sketch for each pane and key, ordered by pane and then by key.

    Raises:
        ConfigError: The topic does not exist, or the stream has no such tier or measure.
        FormatError: A record is not one that this release can read.
        UnavailableError: The broker cannot be reached.
    """
    connection = Connection.of_kafka_python(broker, options)
    length = None if history is None else parse_positive(history, "history")

    def wants(run: records.SketchKey, values: dict[bytes, bytes]) -> dict[bytes, bytes]:
        is_finer = not run.tier or (length is not None and parse_positive(run.tier, "") <= length)
        return values if is_finer and run.measure == measure else {}

    async def read() -> tuple[Changelog, Partial]:
        names = TopicNames(topic.removesuffix("-changelog"))
        async with connect(connection, names, Report()) as cluster:
            changelog = await Changelog.read(cluster, tiers, topic=topic)
            return changelog, await changelog.state()

    with Tiers(wants) as tiers:
        with ThreadPoolExecutor(1) as thread:  # the caller may be running an event loop
            changelog, state = thread.submit(asyncio.run, read()).result()
        settings, lost = changelog.settings, len(changelog.faults({}))
        if length is not None and str(length) not in settings.history:
            raise ConfigError(
                f"{topic} has no history of {history}: give one of its stream's tiers"
            )
        if changelog.options and measure not in (names := settings.fields.stored_measures):
            raise ConfigError(
                f"{topic} has no measure {measure!r}: give measure, as one of {', '.join(names)}"
            )
        level = settings.history.index(str(length)) + 1 if length else 0
        whole_from = [state.from_ms, state.added_ms.get(measure), *changelog.horizons[level:][:1]]
        if any(replica.lacks(measure, level) for replica in changelog.replicas):
            whole_from.append(AFTER_ALL_MS)

        def describe(pane: Pane) -> tuple[datetime, datetime, bool, Counter[str]]:
            truncated = any(pane.start_ms < ms for ms in whole_from if ms is not None)
            left_out = Counter(state.left_out.between(*pane)) + Counter(lost=lost)
            return to_datetime(pane.start_ms), to_datetime(pane.end_ms), truncated, left_out

        for _, rows in (page for page in tiers.pages(changelog, Scope()) if page[0] == level):
            parsed = SketchArray.parse(texts_in(rows["value"]))
            is_counter = not parsed.structs()[0].k
            values: list[Any] = parsed.totals().value.tolist() if is_counter else parsed.sketches()
            panes, index = panes_of(rows)
            described = list(map(describe, panes))
            for key, at, it in zip(rows["key"].to_pylist(), index.tolist(), values, strict=True):
                start, end, truncated, left_out = described[at]
                sketch, value = (None, it) if is_counter else (it, None)
                yield PaneSketch(key.decode(), start, end, sketch, truncated, dict(left_out), value)
