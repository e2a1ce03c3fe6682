"""The files within a folder, as Spark, Hive and log shippers lay them out."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from gmstream.errors import InputError
from gmstream.formats.files.input_file import STANDARD_INPUT, printable_name, unreadable

_SKIPPED_ENDINGS = (".crc", "_$folder$", "Thumbs.db", "desktop.ini")
# These keep files whose rows were deleted, and only their logs say which.
_TABLE_LOGS = {"_delta_log": "Delta Lake", ".hoodie": "Hudi"}


class FoundFile(NamedTuple):
    path: str
    folder: str | None = None
    """The folder that the user named, if the file was found in one."""


def find_files(paths: Iterable[str | os.PathLike[str]]) -> Iterator[FoundFile]:
    """Each path that is no folder, and the files at any depth of each that is, by name."""
    for path in (os.fspath(given) for given in paths):
        if path == STANDARD_INPUT or not os.path.isdir(path):  # noqa: PTH112 (it never raises)
            yield FoundFile(path)
            continue
        try:
            files = list(_walk(Path(path), set()))
        except OSError as error:
            raise unreadable(printable_name(error.filename or path), error) from None
        if not files:
            raise InputError(
                f"{printable_name(path)} is a folder with no file to read. Empty files, and names "
                "that begin with '.' or '_', are skipped"
            )
        yield from (FoundFile(str(file), path) for file in files)


def _walk(folder: Path, seen: set[Path]) -> Iterator[Path]:
    """Links are followed, and `seen` keeps one that leads back from making a loop."""
    if (target := folder.resolve()) in seen:
        return
    seen.add(target)
    for entry in sorted(folder.iterdir()):
        if kind := _table_kind(entry):
            raise InputError(
                f"{printable_name(str(folder))} is a table of {kind}, whose files may hold rows "
                "that it has deleted: export it as Parquet, or give gmstream.count a frame of it"
            )
        if _is_skipped(entry.name):
            continue
        if entry.is_dir():
            yield from _walk(entry, seen)
        elif entry.stat().st_size:  # Pipes, sockets and devices have none.
            yield entry


def _table_kind(entry: Path) -> str | None:
    is_iceberg = entry.name == "metadata" and any(entry.glob("*.metadata.json"))
    return "Iceberg" if is_iceberg else _TABLE_LOGS.get(entry.name)


def _is_skipped(name: str) -> bool:
    """Hadoop's rule, by which `_SUCCESS` and `_temporary` are no data and `_day=1` is."""
    is_marker = name.startswith("_") and "=" not in name
    return is_marker or name.startswith(".") or name.endswith(_SKIPPED_ENDINGS)
