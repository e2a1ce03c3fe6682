"""`gmstream count`: the estimates of some files, with no broker."""

from pathlib import Path
from typing import Any

import click

from gmstream.cli import files
from gmstream.cli.logs import note
from gmstream.cli.options import FILE, setting_options
from gmstream.settings.schema import CountOptions, SummaryOptions


@click.command(short_help="Estimate each key's distinct weight in some files.")
@files.paths_argument
@setting_options(CountOptions, SummaryOptions, defaults={"window": "none, one line for each key"})
@files.output_option
@click.option("--save", "target", type=FILE, help="Write the sketches to this file too.")
def count(paths: tuple[str, ...], output: str, target: Path | None, **given: Any) -> None:
    """Print the total weight of the distinct ids of each key in some files.

    With --measure, print a table of counts, sums and distinct counts instead.

    A FILE is CSV, TSV, JSON Lines, a JSON array, Parquet, a log or saved sketches, plain or
    compressed with gzip or zstd, or a folder of those. - is standard input.
    """
    summary = files.load(paths, given, target)
    files.print_summary(summary, output)
    if summary.definitions and given["top"] and not target:
        note("the table has no ids by name: give --top to `gmstream serve`, and ask it for them")
