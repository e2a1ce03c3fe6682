"""`gmstream count`: the estimates of some files, with no broker."""

from pathlib import Path
from typing import Any

import click

from gmstream.cli import files
from gmstream.cli.logs import note
from gmstream.cli.options import FILE


@click.command(short_help="Print counts, sums and distinct counts of some files.")
@files.paths_argument
@files.count_options(window="none, one line for each key")
@files.output_option
@click.option("--save", "target", type=FILE, help="Write the sketches to this file too.")
def count(paths: tuple[str, ...], output: str, target: Path | None, **given: Any) -> None:
    """Print counts, sums and distinct counts of some files, with a row for each key.

    Each --measure is a column. Without one, it adds up the --weight of each distinct --id.

    \b
      gmstream count cdn.csv --key edge --measure 'sum(size) as sent'

    A FILE is CSV, TSV, JSON Lines, a JSON array, Parquet, a log or saved sketches, plain or
    compressed with gzip or zstd, or a folder of those. - is standard input.
    """
    summary = files.load(paths, given, target)
    files.print_summary(summary, output)
    if summary.definitions and given["top"] and not target:
        note("the table has no ids by name: give --top to `gmstream serve`, and ask it for them")
