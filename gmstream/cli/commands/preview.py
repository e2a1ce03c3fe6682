"""`gmstream preview`: the fields of a topic or file, and the events that settings make of them."""

import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from gmstream.cli import files
from gmstream.cli.commands.count import count
from gmstream.cli.commands.worker import parse_streams, worker, worker_options
from gmstream.cli.logs import configure_logging, note
from gmstream.cli.options import FILE, flag_name
from gmstream.errors import ConfigError

if TYPE_CHECKING:
    from gmstream.kafka.connection import Connection
    from gmstream.offline.preview.report import Preview
    from gmstream.pipeline.fields import Fields

MAX_LIMIT = 1000

# A worker's or count's command must work as it is, so these are taken too. Help leaves them out.
_SERVING = (
    *("host", "port", "token_file", "insecure", "advertise"),
    *("prefix", "session_timeout", "rack"),
)
_SHAPE = ("window", "hop", "window_timezone", "k", "seed", "estimator", "top")
_FOLDING = (
    *("retention", "distinct", "results", "result_sketches", "grace", "metric_keys", "unit"),
    *("checkpoint_interval", "memory_limit", "state_dir", "standbys", "replication", "history"),
    *_SHAPE[1:],
)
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
@files.encoding_option
@files.totals_option
@files.strict_option
@files.output_option
@click.option("--save", type=FILE)
def preview(paths: tuple[str, ...], limit: int, fields: "Fields", **flags: Any) -> None:
    """Show the fields of some messages or rows, and the event that each becomes or why not.

    Put `preview` in the place of `worker` or `count` in any command. With --config, --name chooses
    one stream. With no field flags it shows only the fields. Nothing is created or committed.
    """
    _check_flags(has_files=bool(paths))
    previews = (
        _of_files(paths, limit, fields, flags) if paths else _of_streams(limit, fields, flags)
    )
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")
    for number, each in enumerate(previews):
        if each.survey.fields and not each.with_events:
            each.notes.append(
                "To see events, add --id FIELD, and any of --key, --weight, --time and --where."
            )
        click.echo("\n" * bool(number) + "\n".join(each.lines()))
        if each.error:
            raise each.error


for _parameter in preview.params:
    if isinstance(_parameter, click.Option) and _parameter.name in _SERVING + _FOLDING + _COUNTING:
        _parameter.hidden = True


def _check_flags(*, has_files: bool) -> None:
    """Refuse a flag that the previewed command would refuse."""
    ctx, command = click.get_current_context(), count if has_files else worker
    known = {"--limit", *(flag for each in command.params for flag in each.opts)}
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


def _names_events(fields: "Fields") -> bool:
    """Whether a setting is given beyond those that only find the fields in a line."""
    return bool(fields.mapping().keys() - fields.lines._fields)


def _of_files(
    paths: tuple[str, ...], limit: int, fields: "Fields", flags: dict[str, Any]
) -> Iterator["Preview"]:
    from gmstream.events.times import find_zone
    from gmstream.formats.files.folders import find_files
    from gmstream.offline.loading import Loader
    from gmstream.offline.preview.files import preview_file

    loader = Loader(**{name: flags[name] for name in _SHAPE})  # checks them
    options = files.reading_options(flags["encoding"], flags["totals"], note=note)
    zone = find_zone(loader.window_timezone) if loader.window else None
    with_events = _names_events(fields)
    for path in paths:
        file, *others = find_files([path])
        if others:
            note(f"{file.folder!r} has {len(others) + 1:,} files, and the first is shown")
        yield preview_file(file, fields, options, limit, window_zone=zone, with_events=with_events)


def _of_streams(limit: int, fields: "Fields", flags: dict[str, Any]) -> Iterator["Preview"]:
    import asyncio

    from gmstream.offline.preview.topics import preview_stream

    connection: Connection | None = flags.pop("connection")
    config, name = flags.pop("config"), flags.pop("name")
    if connection is None:
        raise ConfigError("name a FILE, or a topic with --broker and --topic, or give --config")
    configure_logging(verbose=flags.pop("verbose"))
    for unused in (*_SERVING, *_COUNTING, "encoding", "totals"):
        del flags[unused]
    streams = parse_streams(config, None if config else name, fields, flags)
    if config and name is not None:
        if name not in config:
            raise ConfigError(
                f"--name is {name!r}, and the config's streams are {', '.join(config)}"
            )
        streams = [each for each in streams if each.name == name]
    with_events = bool(config) or _names_events(fields)
    for settings in streams:
        yield asyncio.run(preview_stream(connection, settings, limit, with_events=with_events))
