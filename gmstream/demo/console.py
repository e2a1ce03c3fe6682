"""Prints the demo's progress, the link failing and recovering, and alerts."""

import asyncio
import contextlib
import sys
import time

import click

from gmstream.demo.traffic import FAILING_LINK, TOPIC
from gmstream.errors import UnavailableError
from gmstream.web.client import Client

_POLL_S = 0.5


def print_line(text: str, *, fg: str | None = None, bold: bool | None = None) -> None:
    """Print a line, in place of the progress line if one is showing."""
    show_progress("")
    click.secho(text, fg=fg, bold=bold)


def show_progress(text: str) -> None:
    if sys.stdout.isatty():
        click.echo(f"\r{text}\x1b[K", nl=False)


def print_link_change(is_down: bool) -> None:
    sender, receiver = FAILING_LINK
    what = "fails" if is_down else "is mended"
    print_line(f"{time.strftime('%X')}  The link from {sender} to {receiver} {what}.")


class AlertPrinter:
    """Polls the worker's HTTP API, and prints each alert when it fires or resolves."""

    def __init__(self, client: Client) -> None:
        self.has_fired = asyncio.Event()
        self._client = client
        self._printed: set[object] = set()

    async def poll(self) -> None:
        alerts = await asyncio.to_thread(self._client.alerts, TOPIC)
        # The value of an alert changes while its window is open.
        listed = {(it.rule, it.key, it.start, it.state): it for it in alerts}
        new = (alert for identity, alert in listed.items() if identity not in self._printed)
        for alert in sorted(new, key=lambda alert: alert.end):
            is_firing = alert.state == "firing"
            print_line(
                f"{time.strftime('%X')}  Alert {alert.rule} is {alert.state}: "
                f"{alert.key}'s {alert.message}",
                fg="red" if is_firing else "green",
                bold=is_firing,
            )
            self.has_fired.set()  # even if it is resolved now, it did fire
        self._printed = set(listed)

    async def poll_for_ever(self) -> None:
        while True:
            with contextlib.suppress(UnavailableError):  # the worker is not ready yet
                await self.poll()
            await asyncio.sleep(_POLL_S)
