"""`gmstream send`: load files into a topic."""

from itertools import chain
from typing import Any

import click

from gmstream.cli import files
from gmstream.cli.broker import parse_connection
from gmstream.cli.logs import configure_logging, note
from gmstream.cli.options import setting_options
from gmstream.cli.signals import interruptible
from gmstream.cli.startup import quick_imports
from gmstream.settings.names import check_name
from gmstream.settings.schema import BrokerOptions, FileOptions, LineOptions
from gmstream.terminal import counted


@click.command(short_help="Load files into a topic.")
@files.paths_argument
@setting_options(BrokerOptions, required=["broker"])
@click.option("--topic", metavar="TOPIC", required=True, help="Made if it is missing.")
@click.option(
    "--partitions",
    type=click.IntRange(1, 100_000),
    metavar="N",
    help="How many a new topic has. [default: the broker's]",
)
@setting_options(LineOptions, FileOptions)
def send(paths: tuple[str, ...], topic: str, partitions: int | None, **given: Any) -> None:
    """Write each row of some files to a topic, as one message: JSON, or a log's own line.

    A FILE is CSV, TSV, JSON Lines, a JSON array, Parquet or a log, plain or compressed with gzip
    or zstd, or a folder of those. - is standard input, which is sent as it comes.
    """
    with quick_imports():
        from gmstream.settings.stream import parse_fields
    from gmstream.kafka.send import Sender
    from gmstream.offline.sending import read_messages

    configure_logging()
    fields = parse_fields(given)
    sender = Sender(parse_connection(given), check_name(topic, "topic"))
    try:
        with files.progress(paths, given, follows=True) as options:
            groups = read_messages(paths, options, fields)
            first = next(groups)  # so that an unreadable file leaves no empty topic behind
            with interruptible():
                sender.send(chain([first], groups), partitions)
    except BaseException:
        if sender.acknowledged:
            note(
                f"{sender.acknowledged:,} rows were sent. Sending them again changes no distinct "
                "count, but adds to counts and sums"
            )
        raise
    rows = counted(sender.acknowledged, "row")
    click.echo(f"Sent {rows} to {topic} ({counted(sender.partitions, 'partition')}).")
