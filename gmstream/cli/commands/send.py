"""`gmstream send`: load files into a topic."""

from itertools import chain
from typing import TYPE_CHECKING

import click

from gmstream.cli import files
from gmstream.cli.broker import broker_options
from gmstream.cli.fields import line_options
from gmstream.cli.logs import configure_logging, note
from gmstream.cli.signals import interruptible
from gmstream.terminal import counted

if TYPE_CHECKING:
    from gmstream.kafka.connection import Connection
    from gmstream.pipeline.fields import Fields


@click.command(short_help="Load files into a topic.")
@files.paths_argument
@broker_options()
@click.option("--topic", metavar="TOPIC", required=True, help="Made if it is missing.")
@click.option(
    "--partitions",
    type=click.IntRange(1, 100_000),
    metavar="N",
    help="How many a new topic has. [default: the broker's]",
)
@line_options
@files.encoding_option
@files.totals_option
def send(
    paths: tuple[str, ...],
    connection: "Connection",
    topic: str,
    partitions: int | None,
    encoding: str | None,
    totals: str | None,
    fields: "Fields",
) -> None:
    """Write each row of some files to a topic, as one message: JSON, or a log's own line.

    A FILE is CSV, TSV, JSON Lines, a JSON array, Parquet or a log, plain or compressed with gzip
    or zstd, or a folder of those. - is standard input, which is sent as it comes.
    """
    from gmstream.kafka.send import Sender
    from gmstream.offline.sending import read_messages
    from gmstream.settings.names import check_name

    configure_logging()
    sender = Sender(connection, check_name(topic, "topic"))
    try:
        with files.progress(paths, encoding, totals, follows=True) as options:
            groups = read_messages(paths, options, fields)
            first = next(groups)  # so that an unreadable file leaves no empty topic behind
            with interruptible():
                sender.send(chain([first], groups), partitions)
    except BaseException:
        if sender.acknowledged:
            note(f"{sender.acknowledged:,} rows were sent. Sending them again changes no estimate")
        raise
    rows = counted(sender.acknowledged, "row")
    click.echo(f"Sent {rows} to {topic} ({counted(sender.partitions, 'partition')}).")
