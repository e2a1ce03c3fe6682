"""`gmstream worker`: fold topics into sketches, and answer queries about them."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

import click

from gmstream.cli.broker import broker_options
from gmstream.cli.config import load_config
from gmstream.cli.fields import message_field_options
from gmstream.cli.logs import configure_logging
from gmstream.cli.options import (
    FILE,
    Command,
    combine,
    flag_name,
    server_options,
    unit_option,
    window_options,
)
from gmstream.errors import ConfigError
from gmstream.terminal import printable

if TYPE_CHECKING:
    from gmstream.kafka.connection import Connection
    from gmstream.pipeline.fields import Fields
    from gmstream.settings.stream import Settings

# Faust and Mode read these, most of them on import, whatever an app's `env` is.
_FAUST_VARIABLES = ("DEVLOG", "DJANGO_SETTINGS_MODULE", "NO_CYTHON", "TYPEXPR_DEBUG")


def worker_options(*, needs_broker: bool = True) -> Callable[[Command], Command]:
    """All of a worker's flags, which `preview` takes too."""
    return combine(
        click.option(
            "--config",
            type=FILE,
            is_eager=True,
            callback=load_config,
            help="A TOML file with these settings, and a table for each stream.",
        ),
        broker_options(required=needs_broker),
        click.option(
            "--topic",
            metavar="TOPIC",
            multiple=True,
            help="A topic of the events. Repeat it for several.",
        ),
        click.option(
            "--name", metavar="NAME", help="The stream's name. [default: its first topic]"
        ),
        click.option(
            "--from",
            "from",
            metavar="earliest|latest|TIME",
            help="Where a new stream begins, such as 2024-05-06 or -7d. [default: earliest]",
        ),
        message_field_options,
        window_options(default_window="1m"),
        click.option(
            "--retention",
            metavar="DURATION",
            help="How long to keep panes. [default: as before, or 1,440 panes]",
        ),
        click.option(
            "--history",
            metavar="PANE:DURATION",
            multiple=True,
            help="Keep coarser panes for longer, such as 1h:30d. Repeat it for more tiers.",
        ),
        click.option(
            "--distinct", is_flag=True, default=None, help="Keep plain distinct counts too."
        ),
        unit_option,
        click.option(
            "--results", is_flag=True, default=None, help="Write each window's results to a topic."
        ),
        click.option(
            "--result-sketches", is_flag=True, default=None, help="Put the sketch in each result."
        ),
        click.option(
            "--grace",
            metavar="DURATION",
            help="How long after its end a window closes. [default: 10s]",
        ),
        click.option(
            "--metric-keys",
            type=int,
            metavar="N",
            help="How many of the heaviest keys /metrics shows. [default: 10]",
        ),
        click.option(
            "--checkpoint-interval",
            metavar="DURATION",
            help="How often to write the changelog. [default: 1s, or up to 30s when "
            "that would write more than is read]",
        ),
        click.option(
            "--memory-limit",
            metavar="SIZE",
            help="Move panes to disk when the sketches take this much, such as 4GB. "
            "[default: half of the machine's memory, shared among the streams]",
        ),
        click.option(
            "--state-dir",
            metavar="FOLDER",
            shell_complete=click.Path(file_okay=False).shell_complete,
            help="Keep panes here, so that a restart reads only the changelog's tail. "
            "[default: a temporary file, once memory is full]",
        ),
        click.option(
            "--standbys",
            type=int,
            metavar="N",
            help="How many other workers follow each partition. [default: 1]",
        ),
        click.option(
            "--replication",
            type=int,
            help="Replicas of the stream's own topics. [default: the broker's]",
        ),
        server_options,
        click.option(
            "--advertise",
            metavar="URL",
            help="Where other workers reach this one. [default: its host and port]",
        ),
        click.option(
            "--prefix",
            default="gmstream",
            show_default=True,
            help="Begins the names of the stream's own topics and groups.",
        ),
        click.option(
            "--session-timeout",
            metavar="DURATION",
            default="10s",
            show_default=True,
            help="How long a worker may be silent before the others take over.",
        ),
        click.option(
            "--rack",
            metavar="NAME",
            help="This worker's rack or zone, so that brokers may send it to a replica there.",
        ),
        click.option("--verbose", is_flag=True, help="Log what Faust and the Kafka client do too."),
    )


@click.command(short_help="Fold topics into sketches, and answer queries over HTTP.")
@worker_options()
def worker(
    config: dict[str, Any] | None,
    connection: "Connection",
    name: str | None,
    fields: "Fields",
    host: str,
    port: int,
    token_file: Path | None,
    insecure: bool,
    advertise: str | None,
    prefix: str,
    session_timeout: str,
    rack: str | None,
    verbose: bool,
    **stream: Any,
) -> None:
    """Fold topics into windowed sketches, and answer queries over HTTP.

    Start more workers with the same settings, and they share the partitions.
    """
    for variable in list(os.environ):
        if variable in _FAUST_VARIABLES or variable.startswith("FAUST_"):
            del os.environ[variable]

    from gmstream.secrets import read_token
    from gmstream.settings.names import check_name
    from gmstream.web.access import Access
    from gmstream.windows import parse_length
    from gmstream.worker import Worker

    configure_logging(verbose=verbose)
    Worker(
        streams=parse_streams(config, name, fields, stream),
        connection=connection,
        access=Access(read_token(token_file), insecure, advertise and _host_of(advertise)),
        host=host,
        port=port,
        advertise=advertise,
        prefix=check_name(prefix, "prefix"),
        session_timeout_ms=parse_length(session_timeout, "session_timeout").ms,
        rack=rack,
    ).run()


def parse_streams(
    config: dict[str, Any] | None, name: str | None, fields: "Fields", flags: dict[str, Any]
) -> list["Settings"]:
    """The streams of a config file, or else the one that the flags describe."""
    from msgspec.structs import asdict

    from gmstream.settings.stream import Settings

    flags |= asdict(fields) | {name: flags[name] or None for name in ("topic", "history")}
    if config is None:
        if flags["topic"] is None:
            raise ConfigError("name the topic to read with --topic, or give --config")
        return [Settings.parse(name or flags["topic"][0], flags)]
    for flag, value in {"name": name, **flags}.items():
        if value is not None:
            raise ConfigError(
                f"{flag_name(flag)} belongs to one stream: with --config, set it in "
                "that stream's table"
            )
    streams = []
    for heading, options in config.items():
        try:
            streams.append(Settings.parse(heading, options))
        except ConfigError as error:
            raise ConfigError(f"[streams.{printable(heading)}]: {error}") from None
    return streams


def _host_of(advertise: str) -> str:
    try:
        url = urlsplit(advertise)
        if url.scheme in ("http", "https") and url.hostname and url.port != 0:
            return url.hostname
    except ValueError:
        pass
    raise ConfigError(f"advertise is {advertise!r}: give a URL such as http://worker-1:6066")
