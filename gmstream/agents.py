"""Wiring a stream into a Faust app. This is the map of the system.

::

    source topics -> whole fetches -> agent: decode, fold -> table of (key, pane) sketches
                                                               |
          checkpoint: changelog topic, then commit  <----------+
          evict: panes beyond the limit, to disk    <----------+
          query: gather from every worker, merge    <----------+
          windows close: results and alerts         <----------+
"""

from collections.abc import AsyncIterable, Awaitable, Mapping
from typing import NamedTuple

import faust

from gmstream.errors import ConfigError
from gmstream.formats.decoder import Transcoder
from gmstream.plugin.channel import FetchChannel
from gmstream.plugin.table import SketchTable
from gmstream.processing.folding import Aggregator
from gmstream.processing.monitoring.leader import MonitorLeader
from gmstream.processing.monitoring.monitor_topic import SavedAlerts
from gmstream.processing.processor import Fetch, SourceProcessor
from gmstream.processing.reclaimer import Reclaimer
from gmstream.query.alerts import AlertSource, no_alerts
from gmstream.query.status import AlertPage
from gmstream.query.stream import Stream
from gmstream.settings.stream import Settings, share_memory
from gmstream.state.topics import TopicNames
from gmstream.web.api import Api
from gmstream.web.peers import Peers

_WATCH_KAFKA_S = 5
_WATCH_MEMORY_S = 1
_WATCH_REPLICAS_S = 0.2
_WATCH_SOURCES_S = 1


class Wiring(NamedTuple):
    table: SketchTable
    peers: Peers
    leader: MonitorLeader
    alerts: AlertSource


def add_stream(
    app: faust.App,
    settings: Settings,
    names: TopicNames,
    api: Api,
    transcoders: Mapping[str, Transcoder] | None = None,
    rack: str | None = None,
) -> Wiring:
    if settings.name in api.streams:
        raise ConfigError(f"there is already a stream named {settings.name!r}: choose another name")
    table = SketchTable(app, settings, names, rack)
    aggregator = Aggregator(table.assigned, transcoders or {})
    processor = SourceProcessor(
        table.assigned, table.reader, aggregator, table.cache.make_room, table.topics.confirm
    )
    app.tables.add(table)

    @app.agent(FetchChannel(app, processor.fetch), name=f"gmstream.{settings.name}")
    async def process(fetches: AsyncIterable[Fetch]) -> None:
        try:
            async for fetch in fetches:
                while fetch:  # empty the list, or it keeps partitions alive until the next fetch
                    await processor.process(*fetch.pop(0))
        except Exception as error:
            await app.crash(error)  # Faust would restart the agent, and so skip the batch

    table.every(settings.checkpoint_ms / 1000, table.checkpointer.checkpoint_due)
    table.every(app.conf.broker_heartbeat_interval, table.assigned.lease.renew)
    table.every(_WATCH_KAFKA_S, table.watch_kafka)
    table.every(_WATCH_REPLICAS_S, table.watch_replicas)
    table.every(_WATCH_SOURCES_S, table.queries.probe)
    table.every(_WATCH_SOURCES_S, processor.watch)
    table.every(_WATCH_SOURCES_S, table.changelog_watch.poll)
    table.every(_WATCH_MEMORY_S, Reclaimer(table.assigned).check)

    peers = api.peers[settings.name] = Peers(
        table.assigned, table.queries.gather, lambda: app.loop, api.access
    )
    app.on_before_shutdown.connect(peers.close)
    alerts: AlertSource = no_alerts
    if settings.monitoring.rules:
        saved = SavedAlerts(settings, names.monitor, table.connection)
        app.on_before_shutdown.connect(saved.close)

        def alerts(first: int, end: int) -> Awaitable[AlertPage]:
            return peers.in_stream_loop(saved.page(first, end))

    stream = api.streams[settings.name] = Stream(settings, peers, alerts, names.dead_letters)
    share_memory([each.assigned.settings for each in api.peers.values()])

    leader = MonitorLeader(
        stream, table.assigned, table.connection, table.writer, lambda: str(app.conf.canonical_url)
    )
    if settings.monitoring.is_on:
        table.every(settings.checkpoint_ms / 1000, leader.close_windows)
        table.every(_WATCH_SOURCES_S, leader.watch)
        table.finishers.append(leader.finish)
        app.on_before_shutdown.connect(leader.resign)
    return Wiring(table, peers, leader, alerts)
