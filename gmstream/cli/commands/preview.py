"""`gmstream preview`: the fields of a topic or file, and the events that settings make of them."""

import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from gmstream.cli import files
from gmstream.cli.broker import parse_connection
from gmstream.cli.commands.count import count
from gmstream.cli.commands.worker import parse_streams, worker, worker_options
from gmstream.cli.logs import configure_logging, note
from gmstream.cli.options import FILE, flag_name, setting_options
from gmstream.cli.startup import quick_imports
from gmstream.errors import ConfigError
from gmstream.settings import schema
from gmstream.settings.setting import select, settings_of

if TYPE_CHECKING:
    from gmstream.offline.preview.report import Preview

MAX_LIMIT = 1000

_COUNTING = ("strict", "output", "save")


@click.command(short_help="Show the fields of a topic or file, and the events they become.")
@click.argument("paths", metavar="[FILE]...", nargs=-1, type=click.Path(allow_dash=True))
@click.option(
    "--limit",
    type=click.IntRange(1, MAX_LIMIT),
    metavar="N",
    default=10,
    show_default=True,
    help="How many messages or rows to show.",
)
@worker_options(needs_broker=False)
@setting_options(schema.FileOptions)
@setting_options(schema.CountOptions, only=["strict"])
@files.output_option
@click.option("--save", type=FILE)
def preview(paths: tuple[str, ...], limit: int, **given: Any) -> None:
    """Show the fields of some messages or rows, and the event that each becomes or why not.

    Put `preview` in the place of `worker` or `count` in any command. With --config, --name chooses
    one stream. With no field flags it shows only the fields. Nothing is created or committed.
    """
    _check_flags(has_files=bool(paths))
    previews = _of_files(paths, limit, given) if paths else _of_streams(limit, given)
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")
    for number, shown in enumerate(previews):
        if shown.survey.fields and not shown.with_events:
            shown.notes.append(
                "To see events, add --measure or --id, and any of --key, --time and --where."
            )
        click.echo("\n" * bool(number) + "\n".join(shown.lines()))
        if shown.error:
            raise shown.error


def _hide_flags() -> None:
    """A worker's or count's command must work as it is. Help shows only what bears on a preview."""
    shown = settings_of(
        schema.BrokerOptions,
        schema.SourceOptions,
        schema.FieldOptions,
        schema.LineOptions,
        schema.MessageOptions,
    )
    unused = settings_of(schema.WorkerOptions, schema.StreamOptions).keys() - {*shown, "window"}
    for parameter in preview.params:
        if isinstance(parameter, click.Option):
            parameter.hidden = parameter.name in {*unused, *_COUNTING}


_hide_flags()


def _check_flags(*, has_files: bool) -> None:
    """Refuse a flag that the previewed command would refuse."""
    ctx, command = click.get_current_context(), count if has_files else worker
    known = {"--limit", *(flag for parameter in command.params for flag in parameter.opts)}
    for name in ctx.params:
        if name == "paths" or ctx.get_parameter_source(name) is not ParameterSource.COMMANDLINE:
            continue
        if (flag := flag_name(name)) not in known:
            raise ConfigError(
                f"{flag} is for topics, and a FILE is given: leave out one or the other"
                if has_files
                else f"{flag} is for files: name a FILE, or leave it out"
            )
        if name in _COUNTING:
            note(f"{flag} has no effect on a preview")


def _of_files(paths: tuple[str, ...], limit: int, given: dict[str, Any]) -> Iterator["Preview"]:
    with quick_imports():
        from gmstream.offline.loading import Loader
    from gmstream.formats.files.folders import find_files
    from gmstream.offline.preview.files import preview_file

    settings = Loader(given).requested
    options = files.reading_options(given, note=note)
    zone = settings.window_spec.zone if given["window"] else None
    fields, with_events = settings.fields, bool(select(given, schema.FieldOptions))
    for path in paths:
        file, *others = find_files([path])
        if others:
            note(f"{file.folder!r} has {len(others) + 1:,} files, and the first is shown")
        yield preview_file(file, fields, options, limit, window_zone=zone, with_events=with_events)


def _of_streams(limit: int, given: dict[str, Any]) -> Iterator["Preview"]:
    import asyncio

    with quick_imports():
        from gmstream.offline.preview.topics import preview_stream

    config, name = given["config"], given["name"]
    if given["broker"] is None:
        raise ConfigError("name a FILE, or a topic with --broker and --topic, or give --config")
    connection = parse_connection(given)
    configure_logging(verbose=given["verbose"])
    streams = parse_streams(config, None if config else name, given)
    if config and name is not None:
        if name not in config:
            raise ConfigError(
                f"--name is {name!r}, and the config's streams are {', '.join(config)}"
            )
        streams = [stream for stream in streams if stream.name == name]
    with_events = bool(config or select(given, schema.FieldOptions))
    for settings in streams:
        yield asyncio.run(preview_stream(connection, settings, limit, with_events=with_events))
