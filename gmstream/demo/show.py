"""The demo from beginning to end, and what it says on the way."""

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
from gmstream.demo.network import Network, join
from gmstream.demo.news import AlertNews, say, show_progress, tell_of_link
from gmstream.demo.pipelines import HOST, Pipeline, in_process, through_kafka
from gmstream.demo.scratch import scratch_folder
from gmstream.demo.topic import kafka_sink
from gmstream.demo.traffic import FIRST_FAILURE, LAYERS, TOPIC, Traffic
from gmstream.devkafka import LocalKafka
from gmstream.errors import ConfigError, UnavailableError
from gmstream.kafka.connection import Connection
from gmstream.web.client import Client
from gmstream.web.server import stop_signal
from gmstream.windows import to_datetime

USUAL_PORT = 6066
OPENING_WINDOWS = FIRST_FAILURE + 1
"""The windows that the table is about. They make the paper's 10,000 packets from each source."""

_CATCH_UP_S = 120
_CLEAN_UP_S = 4
_DYING_S = 3
_POLL_S = 0.1
_KAFKA = {"log.retention.check.interval.ms": 10_000, "log.segment.delete.delay.ms": 1_000}

_INTRODUCTION = rf"""
  A1 ---> A2 ---> A3 ... A{LAYERS}    A1 and B1 send packets of random sizes down two
      \ /     \ /               chains of sensors. Some are lost, and some come
       X       X                twice. From a small sketch of each node's
      / \     / \               traffic, gmstream estimates the total size of
  B1 ---> B2 ---> B3 ... B{LAYERS}    the distinct packets that arrived or were lost.
"""


def run_everything(port: int | None, *, keep_going: bool) -> None:
    """A throwaway Kafka, a worker, the traffic and the table. A stop is a `KeyboardInterrupt`."""
    port = choose_port(port)
    click.echo(_INTRODUCTION)
    with contextlib.ExitStack() as stack:
        try:
            click.echo("Starting a throwaway Apache Kafka ...")
            folder = stack.enter_context(scratch_folder())
            kafka = LocalKafka(folder / "kafka", settings=_KAFKA)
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
        _run_until_stopped(lambda: _watch(pipeline, keep_going))


def run_producer(connection: Connection, *, keep_going: bool) -> None:
    """The traffic alone, for workers that run elsewhere."""

    async def produce() -> None:
        async with kafka_sink(connection) as sink:
            click.echo(f"Streaming the sensor network into topic {TOPIC} at {connection}.")
            traffic = Traffic(sink, tell_of_link)
            await (traffic.send_for_ever() if keep_going else _send_opening(traffic))

    _run_until_stopped(produce)


def choose_port(asked: int | None) -> int:
    """The port that was asked for, or else the usual one, or else 0 for any that is free."""
    port = USUAL_PORT if asked is None else asked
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


async def _watch(opening: AbstractAsyncContextManager[Pipeline], keep_going: bool) -> None:
    async def check() -> None:
        while True:
            pipeline.check()
            await asyncio.sleep(5 * _POLL_S)

    async with opening as pipeline:
        try:
            await _first_of(_present(pipeline, keep_going), check())
        except UnavailableError:
            # A part that has ended is the better explanation, but its sockets close first.
            await _first_of(check(), asyncio.sleep(_DYING_S))
            raise


async def _present(pipeline: Pipeline, keep_going: bool) -> None:
    traffic = Traffic(pipeline, tell_of_link)
    network = await _send_opening(traffic)
    events, end = traffic.events, to_datetime(traffic.end_ms)
    url = await pipeline.url()
    client = Client(url)
    news = AlertNews(client)

    async def conclude() -> None:
        # The alert is about the opening's last window, so every partition is past that by then.
        await _wait_for_worker(client, events, news.has_fired)
        _print_table(await asyncio.to_thread(report.ask, client, network, end))
        if keep_going:
            _print_invitation(url)
            await asyncio.Future()

    await _first_of(conclude(), traffic.send_for_ever(), news.tell_for_ever())


def _print_table(rows: list[report.Row]) -> None:
    heading, *lines = report.table(rows)
    click.secho(f"\n{heading}", bold=True)
    click.echo("\n".join(lines))
    held = sum(row.holds for row in rows)
    click.echo(f"\n{held} of the {len(rows)} intervals hold the true value.")


def _print_invitation(url: str) -> None:
    click.echo("\nStill streaming. In another terminal, try:\n")
    for line in report.lines_to_try(url, f"http://{HOST}:{USUAL_PORT}"):
        click.secho(f"  {line}", fg="cyan")
    address = f"The dashboard is at {url}"
    edge = f"  +{'-' * (len(address) + 4)}+"
    click.secho(f"\n{edge}\n  |  {address}  |\n{edge}\n", bold=True)
    click.echo("The link will be mended, and fails again every minute.")
    click.echo("Ctrl-C stops everything, and leaves nothing behind.\n")


async def _send_opening(traffic: Traffic) -> Network:
    windows = []
    for _ in range(OPENING_WINDOWS):
        show_progress(f"Streaming: {traffic.events:,} events")
        windows.append(await traffic.send_window())
    network = join(windows)
    say(f"Streamed {traffic.events:,} JSON events: {len(network.ids):,} distinct packets.")
    return network


async def _wait_for_worker(client: Client, events: int, has_fired: asyncio.Event) -> None:
    deadline = time.monotonic() + _CATCH_UP_S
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
                f"the worker is not ready after {_CATCH_UP_S} s: {not_ready_reason}"
            )
        await asyncio.sleep(_POLL_S)


def _run_until_stopped(work: Callable[[], Coroutine[Any, Any, None]]) -> None:
    """Turn a signal into a cancellation, so that it cannot land in the middle of a library."""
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
            await asyncio.wait(running, timeout=_CLEAN_UP_S)
    for task in ended:
        task.result()
