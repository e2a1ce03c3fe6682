"""`gmstream serve`: the HTTP API over some files, with no broker."""

from pathlib import Path
from typing import Any

import click

from gmstream.cli import files
from gmstream.cli.fields import file_field_options
from gmstream.cli.logs import configure_logging, note
from gmstream.cli.options import server_options, unit_option, window_options


@click.command(short_help="Answer queries about some files over HTTP.")
@files.paths_argument
@click.option("--name", metavar="NAME", help="The stream's name. [default: the first file's]")
@file_field_options
@window_options(default_window="1m, or that of saved sketches")
@unit_option
@files.encoding_option
@files.totals_option
@files.strict_option
@server_options
def serve(
    paths: tuple[str, ...],
    name: str | None,
    unit: str | None,
    host: str,
    port: int,
    token_file: Path | None,
    insecure: bool,
    **settings: Any,
) -> None:
    """Read some files, and answer queries about them over HTTP as a worker would.

    A FILE is anything that `count` takes, saved sketches included.
    """
    import asyncio

    from gmstream.offline import server
    from gmstream.secrets import read_token
    from gmstream.settings.names import check_name
    from gmstream.settings.stream import parse_unit
    from gmstream.web.access import Access

    configure_logging()
    name = check_name(server.default_name(paths) if name is None else name, "name")
    unit = parse_unit(unit)
    access = Access(read_token(token_file), insecure)
    access.check_bind(host)
    summary = files.load(paths, keep_times=True, **settings)
    if summary.window_spec is None:
        note("there are no times, so every answer covers all the events")

    def ready(url: str) -> None:
        click.echo(f"Serving the stream {name} at {url} until Ctrl-C.")

    asyncio.run(server.serve(server.as_stream(name, summary, unit), access, host, port, ready))
