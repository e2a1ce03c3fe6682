"""What commands write to standard error: notes, progress, and the log of a long-running one."""

import contextlib
import logging
import sys
from collections.abc import Callable, Iterator

import click


def note(text: str) -> None:
    click.echo(f"Note: {text}.", err=True)


@contextlib.contextmanager
def progress_bar(label: str, length: int | None) -> Iterator[Callable[[int], None]]:
    """Yields a function that advances the bar, which only a terminal shows."""
    endless = iter(int, 1) if length is None else None  # click draws that as a bar with no end
    hidden = not sys.stderr.isatty()
    with click.progressbar(endless, length, label, file=sys.stderr, hidden=hidden) as bar:
        yield bar.update


def configure_logging(*, verbose: bool = False) -> None:
    """Log gmstream's messages. Libraries log every retry, so include theirs only if `verbose`."""
    name = "%(name)s " if verbose else ""
    logging.basicConfig(
        level=logging.INFO if verbose else logging.CRITICAL + 1,
        format=f"%(asctime)s %(levelname)s {name}%(message)s",
        datefmt="%Y-%m-%d %H:%M:%S",
    )
    logging.captureWarnings(True)
    logging.getLogger("gmstream").setLevel(logging.INFO)
    logging.getLogger("aiohttp.server").setLevel(logging.ERROR)  # logs a handler's exception
