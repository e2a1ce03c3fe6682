"""What the commands that read files share: flags, the progress bar, loading and printing."""

import contextlib
import io
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gmstream.cli.logs import note, progress_bar
from gmstream.cli.options import Command, setting_options
from gmstream.cli.signals import interruptible
from gmstream.cli.startup import quick_imports
from gmstream.errors import InputError
from gmstream.settings.schema import CountOptions, FileOptions, SummaryOptions
from gmstream.settings.setting import select

if TYPE_CHECKING:
    from gmstream.formats.files.input_file import Options
    from gmstream.offline.summary import Summary

_MAX_NOTES = 40

paths_argument = click.argument(
    "paths", metavar="FILE...", nargs=-1, required=True, type=click.Path(allow_dash=True)
)
output_option = click.option(
    "--output",
    type=click.Choice(["table", "json", "csv"]),
    default="table",
    show_default=True,
    help="How to print the results. json is JSON Lines.",
)


def count_options(*, window: str) -> Callable[[Command], Command]:
    """The flags that say what to count. `window` is the help's text for that flag's default."""
    defaults = {
        "time": "time",
        "window": window,
        "compact": "off, unless saved sketches are compact",
        "top": "0, or that of saved sketches",
    }
    return setting_options(CountOptions, SummaryOptions, defaults=defaults)


def reading_options(given: Mapping[str, Any], **callbacks: Any) -> "Options":
    with quick_imports():
        from gmstream.formats.files.input_file import Options

    return Options(**select(given, FileOptions), **callbacks)


@contextlib.contextmanager
def progress(
    paths: Sequence[str], given: Mapping[str, Any], *, follows: bool = False
) -> Iterator["Options"]:
    """Yield the options for reading files, with a progress bar. Each note comes once, after it.

    A pipe that the command `follows` may never end. So it gets no bar, and notes come at once.
    """
    with quick_imports():
        from gmstream.formats.files.folders import find_files
        from gmstream.offline.notes import abridged

    notes: list[str] = []
    paths = [file.path for file in find_files(paths)]
    sized = all(path != "-" and Path(path).is_file() for path in paths)
    if follows and not sized:
        yield reading_options(given, note=cache(note), follows=True)
        return
    size = sum(Path(path).stat().st_size for path in paths) if sized else None
    try:
        with progress_bar("Reading", size) as advance:
            yield reading_options(given, note=notes.append, progress=advance)
    finally:
        for text in abridged(notes, _MAX_NOTES):
            note(text)


def load(
    paths: Sequence[str], given: Mapping[str, Any], target: Path | None = None, **modes: bool
) -> "Summary":
    """Fold the files into a summary, report rejected rows, and save it to any `target`.

    `modes` go to the Loader.
    """
    with quick_imports():
        from gmstream.offline.loading import Loader
        from gmstream.offline.notes import describe_lookalikes
        from gmstream.offline.saved_file import check_target

    if target:
        check_target(target)
    with progress(paths, given) as options:
        loader = Loader(given, options, **modes)
        summary = loader.load(paths)
    for text in describe_lookalikes(summary.keys):
        note(text)
    for line in loader.tally.report():
        click.echo(line, err=True)
    if target:
        from gmstream.offline.saved import save

        with interruptible():
            save(summary, target)
    return summary


def print_summary(summary: "Summary", output: str, heading: Sequence[str] = ()) -> None:
    from gmstream.offline import table_output
    from gmstream.offline.output import WRITERS, describe_unlisted

    writers = table_output.WRITERS if summary.definitions else WRITERS
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        # JSON and CSV are UTF-8 in every locale. A table uses the terminal's own encoding.
        reconfigure(encoding=None if output == "table" else "utf-8", errors="backslashreplace")
    try:
        sys.stdout.writelines(f"{line}\n" for line in heading)
        writers[output](summary, sys.stdout)
        sys.stdout.flush()
    except BrokenPipeError:
        raise  # click exits on this without a message
    except OSError as error:
        sys.stdout = io.StringIO()  # otherwise Python flushes it at exit, and fails again
        raise InputError(f"cannot write to standard output: {error.strerror}") from None
    for text in describe_unlisted(summary):
        note(text)
