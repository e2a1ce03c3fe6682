"""`gmstream serve`: the HTTP API over some files, with no broker."""

from typing import Any

import click

from gmstream.cli import files
from gmstream.cli.logs import configure_logging, note
from gmstream.cli.options import setting_options
from gmstream.settings.names import check_name
from gmstream.settings.schema import ServerOptions, StateOptions
from gmstream.settings.setting import check


@click.command(short_help="Answer queries about some files over HTTP.")
@files.paths_argument
@click.option("--name", metavar="NAME", help="The stream's name. [default: the first file's]")
@files.count_options(window="1m, or that of saved sketches")
@setting_options(StateOptions, only=["unit"])
@setting_options(ServerOptions)
def serve(paths: tuple[str, ...], name: str | None, **given: Any) -> None:
    """Read some files, and answer queries about them over HTTP as a worker would.

    A FILE is anything that `count` takes, saved sketches included.
    """
    import asyncio

    from gmstream.offline import server
    from gmstream.web.access import Access

    configure_logging()
    name = check_name(server.default_name(paths) if name is None else name, "name")
    flags = check(ServerOptions, given)
    host, port = flags["host"], flags["port"]
    access = Access.read(flags)
    access.check_bind(host)
    summary = files.load(paths, given, keep_times=True)
    if summary.window_spec is None:
        note("there are no times, so every answer covers all the events")

    def ready(url: str) -> None:
        click.echo(f"Serving the stream {name} at {url} until Ctrl-C.")

    stream = server.as_stream(name, summary)
    asyncio.run(server.serve(stream, access, host, port, flags["sql_port"], ready))
