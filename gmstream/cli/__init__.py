"""The `gmstream` command. Each subcommand imports what it needs when it runs."""

from typing import Any

import click

from gmstream.cli.commands.count import count
from gmstream.cli.commands.demo import demo
from gmstream.cli.commands.dev_kafka import dev_kafka
from gmstream.cli.commands.preview import preview
from gmstream.cli.commands.query import query
from gmstream.cli.commands.saved import inspect, merge
from gmstream.cli.commands.send import send
from gmstream.cli.commands.serve import serve
from gmstream.cli.commands.state import erase, export, import_, remove
from gmstream.cli.commands.worker import worker
from gmstream.cli.options import note_repeated_flags
from gmstream.errors import ConfigError, GmstreamError, QueryError

_EXIT_FAILURE, _EXIT_USAGE, _EXIT_INTERRUPTED = 1, 2, 130


class _Commands(click.Group):
    """Turns gmstream's errors and Ctrl-C into an exit status, with no traceback."""

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        name, command, rest = super().resolve_command(ctx, args)
        if command and not ctx.resilient_parsing:
            note_repeated_flags(command, ctx, rest)
        return name, command, rest

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except GmstreamError as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(_EXIT_USAGE if isinstance(error, ConfigError | QueryError) else _EXIT_FAILURE)
        except KeyboardInterrupt:
            ctx.exit(_EXIT_INTERRUPTED)


@click.group(
    "gmstream",
    cls=_Commands,
    commands=[
        *(count, demo, dev_kafka, inspect, merge, preview, query, send, serve, worker),
        *(erase, export, import_, remove),
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="gmstream", message="gmstream %(version)s")
def main() -> None:
    """Real-time counts, sums and distinct counts over Kafka."""
