"""`gmstream worker`: fold topics into sketches, and answer queries about them."""

import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

import click

from gmstream.cli.broker import parse_connection
from gmstream.cli.config import config_option
from gmstream.cli.logs import configure_logging
from gmstream.cli.options import Command, combine, flag_name, setting_options
from gmstream.cli.startup import quick_imports
from gmstream.errors import ConfigError
from gmstream.settings.names import check_name
from gmstream.settings.schema import StreamOptions, WorkerOptions
from gmstream.settings.setting import check, select
from gmstream.terminal import printable

if TYPE_CHECKING:
    from gmstream.settings.stream import Settings

# Faust and Mode read these, most of them on import, whatever an app's `env` is.
_FAUST_VARIABLES = ("DEVLOG", "DJANGO_SETTINGS_MODULE", "NO_CYTHON", "TYPEXPR_DEBUG")


def worker_options(*, needs_broker: bool = True) -> Callable[[Command], Command]:
    """All of a worker's flags, which `preview` takes too."""
    return combine(
        config_option("A TOML file with these settings, and a table for each stream."),
        setting_options(WorkerOptions, required=["broker"] if needs_broker else []),
        click.option(
            "--name", metavar="NAME", help="The stream's name. [default: its first topic]"
        ),
        setting_options(StreamOptions, defaults={"topic": ""}),
        click.option("--verbose", is_flag=True, help="Log what Faust and the Kafka client do too."),
    )


@click.command(short_help="Fold topics into sketches, and answer queries over HTTP.")
@worker_options()
def worker(config: dict[str, Any] | None, name: str | None, verbose: bool, **given: Any) -> None:
    """Fold topics into windowed sketches, and answer queries over HTTP.

    Start more workers with the same settings, and they share the partitions.
    """
    for variable in list(os.environ):
        if variable in _FAUST_VARIABLES or variable.startswith("FAUST_"):
            del os.environ[variable]

    with quick_imports():
        from gmstream.windows import parse_length
    from gmstream.web.access import Access
    from gmstream.worker import Worker

    configure_logging(verbose=verbose)
    flags = check(WorkerOptions, given)
    advertise = flags["advertise"]
    own_host = advertise and _host_of(advertise, has_tls=bool(flags["server_cert"]))
    Worker(
        connection=parse_connection(given),
        streams=parse_streams(config, name, given),
        access=Access.read(flags, flags["server_ca"], own_host),
        host=flags["host"],
        port=flags["port"],
        sql_port=flags["sql_port"],
        advertise=advertise,
        prefix=check_name(flags["prefix"], "prefix"),
        session_timeout_ms=parse_length(flags["session_timeout"], "session_timeout").ms,
        rack=flags["rack"],
    ).run()


def parse_streams(
    config: dict[str, Any] | None, name: str | None, given: Mapping[str, Any]
) -> list["Settings"]:
    """The streams of a config file, or else the one that the flags describe."""
    from gmstream.settings.stream import Settings

    flags = select(given, StreamOptions)
    if config is None:
        if "topic" not in flags:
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


def _host_of(advertise: str, *, has_tls: bool) -> str:
    schemes = ("https",) if has_tls else ("http", "https")
    try:
        url = urlsplit(advertise)
        if url.scheme in schemes and url.hostname and url.port != 0:
            return url.hostname
    except ValueError:
        pass
    raise ConfigError(
        f"advertise is {advertise!r}: give a URL such as {schemes[0]}://worker-1:6066"
    )
