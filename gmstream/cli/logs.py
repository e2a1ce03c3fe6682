"""What commands write to standard error: notes, and the log of a long-running one."""

import logging

import click


def note(text: str) -> None:
    click.echo(f"Note: {text}.", err=True)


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
