"""`gmstream demo`: everything on one machine."""

import logging
import sys
from typing import Any

import click

from gmstream.cli.broker import parse_connection
from gmstream.cli.options import setting_options
from gmstream.cli.signals import interruptible
from gmstream.errors import ConfigError
from gmstream.settings.schema import BrokerOptions


@click.command(short_help="Stream a sensor network through Kafka, with a dashboard.")
@click.option("--exit", "then_exit", is_flag=True, help="End after the table.")
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    metavar="PORT",
    help="The port to answer on, at 127.0.0.1. [default: 6066, or a free one]",
)
@setting_options(BrokerOptions)
def demo(then_exit: bool, port: int | None, **given: Any) -> None:
    """Stream a sensor network, and compare estimates with the truth.

    It starts a throwaway Kafka and a worker. A link of the network fails, and an alert fires. It
    prints a table, and keeps streaming and serving the dashboard until Ctrl-C. Without Java it
    runs the same pipeline with no broker.

    With --broker it starts neither: it creates the topic `packets` there and streams into it,
    for workers of your own. --exit then ends it after 10 seconds of events.
    """
    from gmstream.demo.run import run_everything, run_producer

    connection = None if given["broker"] is None else parse_connection(given)
    if connection and port is not None:
        raise ConfigError("with --broker the demo starts no worker, so --port has no use: omit it")
    # Show gmstream's messages, such as a download starting. Libraries would log every retry.
    logging.basicConfig(level=logging.CRITICAL + 1, format="%(message)s", stream=sys.stdout)
    logging.getLogger("gmstream").setLevel(logging.INFO)
    logging.getLogger("gmstream.monitor").setLevel(logging.ERROR)  # the demo prints alerts itself
    try:
        with interruptible():
            if connection:
                run_producer(connection, keep_going=not then_exit)
            else:
                run_everything(port, keep_going=not then_exit)
    except KeyboardInterrupt:
        if then_exit:
            raise  # with --exit, an interruption means that the demo did not finish
        click.echo("\nStopped.")
