"""`gmstream dev-kafka`: a local Apache Kafka in the foreground."""

import contextlib
import logging
from pathlib import Path

import click

from gmstream.cli.signals import interruptible
from gmstream.errors import UnavailableError

# With Kafka's default of one partition, a second worker would have nothing to do.
_SETTINGS = {"num.partitions": 4}


@click.command("dev-kafka")
@click.option(
    "--port",
    type=click.IntRange(1, 65535),
    metavar="PORT",
    default=9092,
    show_default=True,
    help="The port to listen on, at 127.0.0.1.",
)
@click.option(
    "--dir",
    "directory",
    type=click.Path(file_okay=False, path_type=Path),
    help="Keep the topics and the log in this folder. Without it they are deleted on exit.",
)
def dev_kafka(port: int, directory: Path | None) -> None:
    """Run a local Apache Kafka until Ctrl-C.

    It needs Java 17 or later. The first run downloads Kafka (45 MB) into your cache folder, from
    Maven Central or from the mirror that GMSTREAM_MAVEN_URL names.
    """
    from gmstream.devkafka import LocalKafka

    logging.basicConfig(level=logging.INFO, format="%(message)s")
    with (
        contextlib.suppress(KeyboardInterrupt),
        interruptible(),
        LocalKafka(directory, port, _SETTINGS) as kafka,
    ):
        click.echo(f"Kafka is ready at {kafka.address}. Ctrl-C stops it.")
        click.echo(f"Its log is {kafka.log_file}")
        status = kafka.wait()
        advice = f"See {kafka.log_file}." if directory else "Run with --dir to keep its log."
        raise UnavailableError(f"Kafka ended by itself, with status {status}. {advice}")
