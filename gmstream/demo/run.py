"""Runs the demo: starts the pipeline, streams the traffic, and prints the report."""

import asyncio
import contextlib
import os
import signal
import socket
import time
from collections.abc import Callable, Coroutine
from contextlib import AbstractAsyncContextManager
from typing import Any

import click

from gmstream.demo import report
from gmstream.demo.console import AlertPrinter, print_line, print_link_change, show_progress
from gmstream.demo.network import Network, join
from gmstream.demo.pipelines import HOST, Pipeline, in_process, through_kafka
from gmstream.demo.topic import kafka_sink
from gmstream.demo.traffic import LAYERS, REPORT_WINDOWS, TOPIC, Traffic
from gmstream.devkafka import LocalKafka
from gmstream.devkafka.tempdir import temporary_folder
from gmstream.errors import ConfigError, UnavailableError
from gmstream.kafka.connection import Connection
from gmstream.web.client import Client
from gmstream.web.server import stop_signal
from gmstream.windows import to_datetime

DEFAULT_PORT = 6066

_CATCH_UP_TIMEOUT_S = 120
_CANCEL_AGAIN_S = 4
_EXIT_WAIT_S = 3
_POLL_S = 0.1
_KAFKA_SETTINGS = {"log.retention.check.interval.ms": 10_000, "log.segment.delete.delay.ms": 1_000}

_INTRODUCTION = rf"""
  A1 ---> A2 ---> A3 ... A{LAYERS}    A1 and B1 send packets of random sizes down two
      \ /     \ /               chains of sensors. Some are lost, and some come
       X       X                twice. From a small sketch of each node's
      / \     / \               traffic, gmstream estimates the total bytes of
  B1 ---> B2 ---> B3 ... B{LAYERS}    the distinct packets that arrived or were lost.
"""


def run_everything(port: int | None, *, keep_going: bool) -> None:
    """Run Kafka, a worker, the traffic and the report. A signal raises `KeyboardInterrupt`."""
    port = choose_port(port)
    click.echo(_INTRODUCTION)
    with contextlib.ExitStack() as stack:
        try:
            click.echo("Starting a throwaway Apache Kafka ...")
            folder = stack.enter_context(temporary_folder("gmstream-demo-"))
            kafka = LocalKafka(folder / "kafka", settings=_KAFKA_SETTINGS)
            stack.callback(kafka.kill)
            kafka.start()
        except UnavailableError as error:
            stack.close()
            click.secho(str(error), fg="yellow")
            click.echo("Running the same pipeline in this process, with no broker.")
            pipeline = in_process(port)
        else:
            click.echo(f"Kafka is at {kafka.address}. Starting a worker on topic {TOPIC} ...")
            pipeline = through_kafka(kafka, folder, port)
        _run_until_stopped(lambda: _supervise(pipeline, keep_going))


def run_producer(connection: Connection, *, keep_going: bool) -> None:
    """Send the traffic only, for workers that run elsewhere."""

    async def produce() -> None:
        async with kafka_sink(connection) as sink:
            click.echo(f"Streaming the sensor network into topic {TOPIC} at {connection}.")
            traffic = Traffic(sink, print_link_change)
            await (traffic.send_for_ever() if keep_going else _send_report_windows(traffic))

    _run_until_stopped(produce)


def choose_port(asked: int | None) -> int:
    """The port that was asked for, or else the default, or 0 (any free port) if that is busy."""
    port = DEFAULT_PORT if asked is None else asked
    try:
        socket.create_server((HOST, port)).close()
    except OSError as error:
        if asked is None:
            return 0
        raise ConfigError(
            f"cannot listen on {HOST}:{port} ({os.strerror(error.errno or 0)}): "
            "choose another --port, or leave it out"
        ) from None
    return port


async def _supervise(context: AbstractAsyncContextManager[Pipeline], keep_going: bool) -> None:
    """Run the demo on a pipeline, and fail if the broker or the worker exits."""

    async def check() -> None:
        while True:
            pipeline.check()
            await asyncio.sleep(5 * _POLL_S)

    async with context as pipeline:
        try:
            await _first_of(_stream_and_report(pipeline, keep_going), check())
        except UnavailableError:
            # A dying process closes its sockets before it exits. Wait a moment, so that the error
            # can name that process and not just a failed request.
            await _first_of(check(), asyncio.sleep(_EXIT_WAIT_S))
            raise


async def _stream_and_report(pipeline: Pipeline, keep_going: bool) -> None:
    traffic = Traffic(pipeline, print_link_change)
    network = await _send_report_windows(traffic)
    events, end = traffic.events, to_datetime(traffic.end_ms)
    url = await pipeline.url()
    client = Client(url)
    alert_printer = AlertPrinter(client)

    async def print_report() -> None:
        # The alert is for the report's last window. Once it fires, every partition is past that.
        await _wait_for_worker(client, events, alert_printer.has_fired)
        _print_table(await asyncio.to_thread(report.ask, client, network, end))
        if keep_going:
            _print_next_steps(url)
            await asyncio.Future()

    await _first_of(print_report(), traffic.send_for_ever(), alert_printer.poll_for_ever())


def _print_table(rows: list[report.Comparison]) -> None:
    heading, *lines = report.table(rows)
    click.secho(f"\n{heading}", bold=True)
    click.echo("\n".join(lines))
    hits = sum(row.holds for row in rows)
    click.echo(f"\n{hits} of the {len(rows)} intervals hold the true value.")


def _print_next_steps(url: str) -> None:
    click.echo("\nStill streaming. In another terminal, try:\n")
    for line in report.example_commands(url, f"http://{HOST}:{DEFAULT_PORT}"):
        click.secho(f"  {line}", fg="cyan")
    address = f"The dashboard is at {url}"
    edge = f"  +{'-' * (len(address) + 4)}+"
    click.secho(f"\n{edge}\n  |  {address}  |\n{edge}\n", bold=True)
    click.echo("Every minute the link fails and is mended, and a push of firmware makes a spike.")
    click.echo("Ctrl-C stops everything, and leaves nothing behind.\n")


async def _send_report_windows(traffic: Traffic) -> Network:
    windows = []
    for _ in range(REPORT_WINDOWS):
        show_progress(f"Streaming: {traffic.events:,} events")
        windows.append(await traffic.send_window())
    network = join(windows)
    print_line(f"Streamed {traffic.events:,} JSON events: {len(network.ids):,} distinct packets.")
    return network


async def _wait_for_worker(client: Client, events: int, has_fired: asyncio.Event) -> None:
    deadline = time.monotonic() + _CATCH_UP_TIMEOUT_S
    while True:
        try:
            (status,) = await asyncio.to_thread(client.streams)
            if status.accepted < events:
                not_ready_reason = f"it has counted {status.accepted:,} of {events:,} events"
            elif not has_fired.is_set():
                not_ready_reason = "it has raised no alert"
            else:
                return
        except UnavailableError as error:
            not_ready_reason = str(error)
        if time.monotonic() > deadline:
            raise UnavailableError(
                f"the worker is not ready after {_CATCH_UP_TIMEOUT_S} s: {not_ready_reason}"
            )
        await asyncio.sleep(_POLL_S)


def _run_until_stopped(work: Callable[[], Coroutine[Any, Any, None]]) -> None:
    """Turn a signal into a cancellation, so that no exception is raised inside a library."""
    early: list[int] = []  # signals that come while the event loop is being made
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda came, _: early.append(came))

    async def is_stopped() -> bool:
        stop = stop_signal()
        if early:
            return True
        await _first_of(work(), stop.wait())
        return stop.is_set()

    if asyncio.run(is_stopped()):
        raise KeyboardInterrupt


async def _first_of(*works: Coroutine[Any, Any, object]) -> None:
    """Run until one ends or fails, then cancel the others and let them clean up."""
    tasks = [asyncio.ensure_future(work) for work in works]
    try:
        ended, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        # Before Python 3.12, `wait_for` can swallow a cancellation, and aiokafka uses it.
        while running := [task for task in tasks if task.cancel()]:
            await asyncio.wait(running, timeout=_CANCEL_AGAIN_S)
    for task in ended:
        task.result()
