"""Adding a stream to the user's own Faust app."""

import logging
from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from os import PathLike
from typing import Any, Literal, NamedTuple

import faust
from faust.types import FieldDescriptorT, TopicT

from gmstream.agents import add_stream
from gmstream.errors import ConfigError, GmstreamError
from gmstream.faust_app.producer import EventProducer
from gmstream.faust_app.stream import AttachedStream
from gmstream.faust_app.topics import TopicCodec, faust_topics, field_names, topic_names
from gmstream.plugin.routes import mount_api
from gmstream.query.stream import Stream
from gmstream.settings.stream import Settings
from gmstream.state.topics import TopicNames
from gmstream.web.api import Api

Field = str | FieldDescriptorT[Any]
Duration = str | timedelta


class _Shared(NamedTuple):
    """What the streams of one app have in common."""

    producer: EventProducer
    api: Api
    streams: dict[str, Stream]


_shared: dict[faust.App, _Shared] = {}


def attach(
    app: faust.App,
    name: str,
    *,
    topic: str | TopicT | Sequence[str | TopicT] | None = None,
    key: Field | Sequence[Field] | None = None,
    id: Field | Sequence[Field] | None = None,
    weight: Field | float | None = None,
    time: Field | Sequence[Field] | None = None,
    where: str | None = None,
    from_: str | float | date | None = None,
    window: Duration = "1m",
    hop: Duration | None = None,
    window_timezone: str | None = None,
    retention: Duration | None = None,
    history: Sequence[str] = (),
    k: int = 1024,
    seed: int = 0,
    estimator: Literal["paper", "weights"] = "paper",
    distinct: bool = False,
    top: int | None = None,
    unit: str | None = None,
    results: bool = False,
    alerts: Sequence[Mapping[str, Any]] = (),
    insecure: bool = False,
    result_sketches: bool = False,
    grace: Duration | None = None,
    webhook: str | Sequence[str] | None = None,
    alertmanager: str | Sequence[str] | None = None,
    dashboard_url: str | None = None,
    metric_keys: int | Sequence[str] = 10,
    checkpoint_interval: Duration | None = None,
    memory_limit: str | int | None = None,
    state_dir: str | PathLike[str] | None = None,
    standbys: int = 1,
    replication: int | None = None,
    format: Literal["json", "msgpack", "arrow", "avro", "protobuf", "text", "sketch"] | None = None,
    schema_registry: str | None = None,
    unnest: Field | None = None,
    time_format: str | None = None,
    time_unit: Literal["s", "ms", "us", "ns", "d"] | None = None,
    timezone: str | None = None,
    decimal: Literal[".", ","] | None = None,
    missing: str | Sequence[str] | None = None,
    columns: str | Sequence[str] | None = None,
    pattern: str | None = None,
    separator: str | None = None,
    quote: str | None = None,
    comment: str | None = None,
    **more: Any,
) -> AttachedStream:
    """Add a stream to a Faust app, and its routes to the app's web server.

    A field is a name, a path such as `shop.city`, a member such as `Order.shop`, or `expr:` and
    SQL. A duration is a `timedelta`, or text such as `30s`, `1d` or `3mo`.

    Args:
        app: The Faust app. Every worker of it must attach the same streams.
        name: Names the stream in routes, and in the topics that it creates.
        topic: One or several, as names or Faust topics. By default it is `name`. A Faust topic is
            read with its codec, and is created if it has `internal=True`.
        key: The field or fields to group by. `()` gives one total.
        id: The field or fields whose distinct values are counted.
        weight: The field with an id's weight, or a constant. An id counts once, with its largest.
        time: The field or fields with an event's time. By default it is `time` if the event has
            that, and otherwise the message's timestamp.
        where: An SQL condition on the events to count.
        from_: Where a new stream begins: `earliest`, `latest` or a time.
        window: The length of a window.
        hop: How often a window begins. By default it is `window`.
        window_timezone: The zone whose calendar windows follow. By default it is UTC.
        retention: How long panes are kept. By default it is as long as the stream kept them
            before, and in a new stream 1,440 of them.
        history: Coarser panes and how long to keep them, such as `["1h:30d", "1d:2y"]`.
        k: Registers in a sketch. The standard error is about 1/√k.
        seed: Only sketches with the same `k` and `seed` combine.
        estimator: With `weights`, totals have less error where some ids are heavy.
        distinct: Keep plain distinct counts too, which doubles the state.
        top: Keep this many of each sketch's heaviest ids by name, up to 100. By default it is as
            many as the stream kept before, and in a new stream none.
        unit: What weights measure, for the dashboard: `bytes`, a currency such as `EUR`, or a word.
        results: Publish each key's result when a window closes. `on_window` needs this.
        alerts: Rules, such as `{"name": "fell", "falls_by": 0.3}`.
        insecure: Answer any host with no token. Otherwise the routes need `GMSTREAM_TOKEN` to be
            set, or answer only localhost.
        result_sketches: Publish results, each with its sketch.
        grace: How long after its end a window closes. By default it is 10 s.
        webhook: URLs to post each alert to. `${NAME}` in one is a secret from the environment.
        alertmanager: The base URLs of Alertmanagers to post each alert to.
        dashboard_url: Where notifications link to. By default it is the app's `canonical_url`.
        metric_keys: How many of the heaviest keys `/metrics` shows, or which.
        checkpoint_interval: The pause between writes to the changelog. By default it is 1 s to
            30 s, by their size.
        memory_limit: A size such as `4GB`, beyond which panes go to disk. By default the app's
            streams that set none share half of the machine's memory.
        state_dir: A folder for those panes, and for snapshots that make a restart quick.
        standbys: How many other workers follow each partition.
        replication: Replicas of the stream's own topics. By default the broker decides.
        format: The messages' format, where it is not to be detected or left to a Faust codec.
        schema_registry: The URL of a registry, for Avro, Protobuf and JSON Schema.
        unnest: An array whose items are each an event.
        time_format: The layout of times that are not ISO 8601, such as `%d/%m/%Y`.
        time_unit: The unit of times that are numbers, where their size should not decide.
        timezone: The zone of times that state no offset.
        decimal: The decimal mark in weights that are text.
        missing: The texts that stand for a missing value.
        columns: The names of the columns in lines of text.
        pattern: A regular expression with named groups, which reads each line of text.
        separator: What separates the columns of a line.
        quote: How a column is quoted: `double`, `backslash` or `none`.
        comment: Lines that begin with this text are skipped.
        **more: Only `from`, which is `from_`. Any other name is refused.

    Returns:
        The stream, to query, add events to, react to and test.

    Raises:
        ConfigError: A setting is invalid.
    """
    given = dict(locals())
    given |= {"from": given.pop("from_")} | given.pop("more")
    for parameter in ("app", "name", "insecure"):
        del given[parameter]
    declared = faust_topics(topic)
    given["topic"] = None if topic is None else topic_names(topic)
    for setting in ("key", "id", "weight", "time", "unnest"):
        given[setting] = field_names(setting, given[setting], declared)
    settings = Settings.parse(name, given)

    by_name = {each: declaration for declaration in declared for each in declaration.topics}
    codecs = [TopicCodec(app, each, by_name.get(each), settings.fields) for each in settings.topics]
    transcoders = {each.name: found for each in codecs if (found := each.transcoder)}
    own = [each for each in codecs if each.name in by_name and by_name[each.name].internal]
    targets = own or codecs

    for logger in (app.logger, faust.Worker.logger):
        logger.addFilter(_without_traceback)
    names = TopicNames(f"{app.conf.id}-{name}")
    producer, api, streams = _shared_by(app, insecure)
    wiring = add_stream(app, settings, names, api, transcoders)
    wiring.table.own_topics += [each for each in declared if each.internal]
    target = targets[0] if len(targets) == 1 else None
    streams[name] = stream = AttachedStream(wiring, producer, target, transcoders, streams)
    return stream


def _shared_by(app: faust.App, insecure: bool) -> _Shared:
    if app not in _shared:
        _shared[app] = _Shared(EventProducer(app), mount_api(app, insecure), {})
    if insecure != _shared[app].api.access.insecure:
        raise ConfigError("an app's streams share their routes: give them all the same `insecure`")
    return _shared[app]


def _without_traceback(record: logging.LogRecord) -> bool:
    """Faust logs what ends an app with its traceback, which would hide a plain message."""
    if record.exc_info and isinstance(error := record.exc_info[1], GmstreamError):
        record.msg, record.args, record.exc_info = "gmstream: %s", (error,), None
    return True
