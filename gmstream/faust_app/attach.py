"""Adding a stream to the user's own Faust app."""

import inspect
import logging
import textwrap
from pathlib import Path
from typing import Any, NamedTuple, Unpack

import faust

from gmstream.agents import add_stream
from gmstream.errors import ConfigError, GmstreamError
from gmstream.faust_app.producer import EventProducer
from gmstream.faust_app.stream import AttachedStream
from gmstream.faust_app.topics import TopicCodec, faust_topics, field_names, topic_names
from gmstream.plugin.routes import mount_api
from gmstream.query.stream import Stream
from gmstream.settings.schema import StreamOptions
from gmstream.settings.setting import settings_of, without_links
from gmstream.settings.stream import Settings
from gmstream.state.topics import TopicNames
from gmstream.web.api import Api


class _Shared(NamedTuple):
    """What the streams of one app have in common."""

    producer: EventProducer
    api: Api
    streams: dict[str, Stream]
    access_options: tuple[bool, Path | None]


_shared: dict[faust.App, _Shared] = {}


def attach(
    app: faust.App,
    name: str,
    *,
    insecure: bool = False,
    server_ca: Path | str | None = None,
    **settings: Unpack[StreamOptions],
) -> AttachedStream:
    """Add a stream to a Faust app, and its routes to the app's web server.

    A field is a name, a path such as `shop.city`, a member such as `Order.shop`, or `expr:` and
    SQL. A duration is a `timedelta`, or text such as `30s`, `1d` or `3mo`. A topic is a name or a
    Faust topic, which is read with its codec, and is created if it has `internal=True`.

    Args:
        app: The Faust app. Every worker of it must attach the same streams.
        name: Names the stream in routes, and in the topics that it creates.
        insecure: Answer any host with no token. Otherwise the routes need `GMSTREAM_TOKEN` to be
            set, or answer only localhost.
        server_ca: A PEM file of the authorities that sign the other workers' certificates, if the
            app has a `web_ssl_context`. The default is the system's.
        **settings: A stream's settings, such as `topic`, `key`, `id`, `weight` and `window`. The
            manual's Configuration page lists them all, as does `help(attach)`.

    Returns:
        The stream, to query, add events to, react to and test.

    Raises:
        ConfigError: A setting is invalid.
    """
    given: dict[str, Any] = dict(settings)
    given.setdefault("from", given.pop("from_", None))
    topic = given.get("topic")
    declared = faust_topics(topic)
    given["topic"] = None if topic is None else topic_names(topic)
    for setting in ("key", "id", "weight", "time", "unnest"):
        given[setting] = field_names(setting, given.get(setting), declared)
    parsed = Settings.parse(name, given)

    by_name = {topic: declaration for declaration in declared for topic in declaration.topics}
    codecs = [TopicCodec(app, topic, by_name.get(topic), parsed.fields) for topic in parsed.topics]
    transcoders = {codec.name: transcoder for codec in codecs if (transcoder := codec.transcoder)}
    own = [codec for codec in codecs if codec.name in by_name and by_name[codec.name].internal]
    targets = own or codecs

    for logger in (app.logger, faust.Worker.logger):
        logger.addFilter(_without_traceback)
    names = TopicNames(f"{app.conf.id}-{name}")
    producer, api, streams, _ = _shared_by(app, (insecure, Path(server_ca) if server_ca else None))
    wiring = add_stream(app, parsed, names, api, transcoders)
    wiring.table.own_topics += [topic for topic in declared if topic.internal]
    target = targets[0] if len(targets) == 1 else None
    streams[name] = stream = AttachedStream(wiring, producer, target, transcoders, streams)
    return stream


def _describe_keywords() -> str:
    lines = ["Keyword Args:"]
    for setting in settings_of(StreamOptions).values():
        default = setting.shown_default and f"Default: {setting.shown_default}."
        text = " ".join(filter(None, (setting.help, setting.more, default)))
        entry = without_links(f"{setting.keyword}: {text}")
        lines += textwrap.wrap(entry, 96, initial_indent=" " * 4, subsequent_indent=" " * 8)
    return "\n".join(lines)


attach.__doc__ = f"{inspect.getdoc(attach)}\n\n{_describe_keywords()}"


def _shared_by(app: faust.App, access_options: tuple[bool, Path | None]) -> _Shared:
    if app not in _shared:
        api = mount_api(app, *access_options)
        _shared[app] = _Shared(EventProducer(app), api, {}, access_options)
    if access_options != _shared[app].access_options:
        raise ConfigError(
            "an app's streams share their routes: give them all the same `insecure` and `server_ca`"
        )
    return _shared[app]


def _without_traceback(record: logging.LogRecord) -> bool:
    """Faust logs what ends an app with its traceback, which would hide a plain message."""
    if record.exc_info and isinstance(error := record.exc_info[1], GmstreamError):
        record.msg, record.args, record.exc_info = "gmstream: %s", (error,), None
    return True
