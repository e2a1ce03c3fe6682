"""`gmstream merge` and `gmstream inspect`: the files that `count --save` writes."""

from pathlib import Path
from typing import Any

import click

from gmstream.cli import files
from gmstream.cli.options import FILE, setting_options
from gmstream.cli.startup import quick_imports
from gmstream.settings.schema import SketchOptions, WindowOptions


@click.command(short_help="Combine files of saved sketches.")
@files.paths_argument
@click.option("--save", "target", type=FILE, required=True, help="The file to write.")
@setting_options(WindowOptions, defaults={"window": "the files'; a longer one merges them"})
@setting_options(SketchOptions, only=["compact"], defaults={"compact": "if any file is"})
def merge(paths: tuple[str, ...], target: Path, **given: Any) -> None:
    """Combine files of saved sketches, as if their events had been counted together."""
    summary = files.load(paths, given, target, keep_times=True, only_saved=True)
    click.echo(f"Saved {summary.sketch_count:,} sketches to {target}.", err=True)


@click.command(short_help="Show what a file of saved sketches holds.")
@click.argument("path", metavar="FILE", type=click.Path(allow_dash=True))
@files.output_option
def inspect(path: str, output: str) -> None:
    """Show the settings and the estimates in a file of saved sketches."""
    with quick_imports():
        from gmstream.offline.output import describe

    summary = files.load([path], {}, keep_times=True, only_saved=True)
    files.print_summary(summary, output, [*describe(summary), ""] if output == "table" else [])
