"""`gmstream export`, `import`, `erase` and `remove`: a stream's state, through Kafka alone."""

from collections.abc import Awaitable, Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from gmstream.cli import files
from gmstream.cli.broker import parse_connection
from gmstream.cli.config import config_option
from gmstream.cli.logs import configure_logging, note, progress_bar
from gmstream.cli.options import FILE, combine, setting_options
from gmstream.cli.signals import interruptible
from gmstream.errors import ConfigError
from gmstream.settings.names import check_name
from gmstream.settings.schema import BrokerOptions, StreamOptions, WorkerOptions
from gmstream.settings.setting import check, select, settings_of
from gmstream.terminal import counted, printable

if TYPE_CHECKING:
    from gmstream.admin.changelog import Changelog
    from gmstream.admin.cluster import Cluster
    from gmstream.admin.erasing import Matches
    from gmstream.admin.scopes import Request

T = TypeVar("T")

_KEYS_SHOWN = 5
_WINDOWS = ("window", "hop", "window_timezone", "retention", "history")
_STORED = ("topic", *_WINDOWS, "measure", "top", "compact", "replication")

_stream_options = combine(
    config_option("The workers' TOML file, for its broker and prefix."),
    setting_options(BrokerOptions, required=["broker"]),
    click.option("--name", metavar="NAME", required=True, help="The stream's name."),
    setting_options(WorkerOptions, only=["prefix"]),
)
_scope_options = combine(
    click.option(
        "--filter",
        metavar="DIMENSION=VALUE",
        multiple=True,
        help="Only the keys with this value. Repeat it for other values or dimensions.",
    ),
    click.option("--start", metavar="TIME", help="Only from this time on."),
    click.option("--end", metavar="TIME", help="Only before this time."),
)
_yes_option = click.option("--yes", is_flag=True, help="Do it. Without this, nothing changes.")


@click.command(short_help="Save a stream's state to a file.")
@_stream_options
@_scope_options
@click.option("--save", "target", type=FILE, required=True, help="A saved file, or NAME.parquet.")
@click.option("--registers", is_flag=True, help="In Parquet, add columns that SQL can merge.")
def export(target: Path, registers: bool, **given: Any) -> None:
    """Save every tier, measure and setting of a stream. Its workers may be running."""
    from gmstream.admin import exporting

    if registers and target.suffix.lower() != ".parquet":
        raise ConfigError("--registers is for Parquet: give --save a name that ends in .parquet")
    request = _request(given)
    done = _run(given, lambda it: exporting.export(it, request, target, registers=registers))
    click.echo(f"Saved {done.count:,} sketches and counters to {target}.")
    for source in done.sources:
        offsets = ", ".join(map(str, source.offsets))
        click.echo(f"It has the messages of {source.topic} before the offsets {offsets}.")


@click.command("import", short_help="Merge saved files or exports into a stream.")
@files.paths_argument
@_stream_options
@setting_options(
    StreamOptions,
    only=[name for name, it in settings_of(StreamOptions).items() if it.fixed or name in _STORED],
)
def import_(paths: tuple[str, ...], **given: Any) -> None:
    """Merge files from `export` or `count --save` into a stream, running or new.

    A new stream gets the settings of its table in --config. Otherwise it gets those of the first
    export, changed by any flags.
    """
    from gmstream.admin.importing import Target, import_files

    table = (given["config"] or {}).get(given["name"])
    settings = {**(table or {}), **select(given, StreamOptions)}
    target = Target(given["name"], settings, is_whole=table is not None)

    async def work(cluster: "Cluster") -> list[str]:
        lines = []
        for done in await import_files(cluster, target, paths):
            count = f"{done.written:,} sketches and counters"
            lines.append(
                f"Imported {count} from {done.name}."
                if done.written
                else f"{done.name} adds nothing new."
            )
            if done.expired:
                lines.append(f"Left out {done.expired:,} that are older than the stream keeps.")
        return lines

    click.echo("\n".join(_run(given, work)))


@click.command(short_help="Remove some keys, or a range of time, from a stream.")
@_stream_options
@_scope_options
@_yes_option
def erase(yes: bool, **given: Any) -> None:
    """Remove keys and panes from every tier, store and result. Events that come later count."""
    from gmstream.admin import erasing

    if not any(request := _request(given)):
        raise ConfigError("say what to erase, with --filter, --start or --end")

    async def work(cluster: "Cluster") -> None:
        changelog, matches = await erasing.find(cluster, request)
        what = _describe(changelog, matches)
        if yes:
            erasure = await erasing.erase(cluster, changelog, matches.scope)
            click.echo(f"Erased {what}. That was erasure {erasure.number}.")
        else:
            click.echo(f"This would erase {what}. Add --yes to do it.")

    _run(given, work)


@click.command(short_help="Delete a stopped stream's topics and groups.")
@_stream_options
@_yes_option
def remove(yes: bool, **given: Any) -> None:
    """Delete all that a stream keeps in Kafka. Its source topics stay."""
    from gmstream.admin import removing

    async def work(cluster: "Cluster") -> None:
        remains = await removing.find(cluster)
        lines = [f"  topic {it}" for it in remains.topics]
        lines += [f"  group {it}" for it in remains.groups]
        if not lines:
            click.echo(f"Kafka has no topic or group of {cluster.names.stem}.")
        elif yes:
            await removing.remove(cluster, remains)
            click.echo("\n".join(["Deleted:", *lines]))
        else:
            click.echo("\n".join(["This would delete:", *lines, "Add --yes to do it."]))

    _run(given, work)


def _request(given: dict[str, Any]) -> "Request":
    from gmstream.admin.scopes import Request

    return Request(*(given.pop(name) for name in Request._fields))


def _describe(changelog: "Changelog", matches: "Matches") -> str:
    from gmstream.admin.erasing import MAX_COUNTED_KEYS
    from gmstream.windows import format_time

    settings, scope = changelog.settings, matches.scope
    if not (panes := set().union(*matches.panes.values())):
        return "nothing that is stored, but any such event that the workers have yet to read"
    named = ", ".join(repr(printable(key.decode())) for key in sorted(matches.keys)[:_KEYS_SHOWN])
    named += ", ..." if len(matches.keys) > _KEYS_SHOWN else ""
    over = "over " if len(matches.keys) >= MAX_COUNTED_KEYS else ""
    start_ms = max(min(panes).start_ms, scope.start_ms)
    end_ms = min(max(pane.end_ms for pane in panes), scope.end_ms)
    start, end = (format_time(ms, settings.window_spec.zone) for ms in (start_ms, end_ms))
    keys = f"{over}{counted(len(matches.keys), 'key')} ({named})"
    return f"{keys if settings.fields.dimensions else 'every event'} from {start} up to {end}"


def _run(given: Mapping[str, Any], work: Callable[["Cluster"], Awaitable[T]]) -> T:
    import asyncio

    from gmstream.admin.cluster import Report, connect
    from gmstream.state.topics import TopicNames

    class Terminal(Report):
        note, bar = staticmethod(note), staticmethod(progress_bar)

    async def run() -> T:
        async with connect(parse_connection(given), names, Terminal()) as cluster:
            return await work(cluster)

    configure_logging()
    prefix = check_name(check(WorkerOptions, given)["prefix"], "prefix")
    names = TopicNames(f"{prefix}-{check_name(given['name'], 'name')}")
    with interruptible():
        return asyncio.run(run())
