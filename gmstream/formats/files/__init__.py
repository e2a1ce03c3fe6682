"""Files and data frames, cut into pieces for the readers of their formats."""

import contextlib
from collections.abc import Collection, Iterator

from gmstream.errors import InputError
from gmstream.events.limits import MAX_MESSAGE_BYTES
from gmstream.formats.files.input_file import NAME_THE_ENCODING, InputFile, NoRows, too_long
from gmstream.formats.files.json import JsonSource, is_json
from gmstream.formats.files.partitions import PartitionedSource, partition_of
from gmstream.formats.files.source import Source
from gmstream.formats.files.text import TextSource
from gmstream.formats.text.format import normalise_name
from gmstream.pipeline.fields import Fields
from gmstream.pipeline.table import splits

_HEAD_BYTES = 1 << 16


@contextlib.contextmanager
def open_source(
    file: InputFile, fields: Fields, wanted: Collection[str] | None = None
) -> Iterator[Source]:
    """The file in the format that its content shows, with the columns of its folders.

    `wanted` names help to find a header. By default they are the fields to be read.
    """
    partition = partition_of(file.path)
    if file.folder is None:
        # A file given by name may lie below `key=1` by chance, so that is not a default key.
        unnamed = fields.unnamed
        partition = {n: v for n, v in partition.items() if normalise_name(n) not in unnamed}
    with contextlib.ExitStack() as stack:
        if wanted is None:  # A column's name may be only the beginning of a path.
            paths = filter(None, [*fields.paths(), fields.unnest])
            wanted = [name for path in paths for name, _ in splits(path)]
        source = _open_format(file, fields, wanted, stack)
        yield PartitionedSource(source, partition) if partition else source


def _open_format(
    file: InputFile, fields: Fields, wanted: Collection[str], stack: contextlib.ExitStack
) -> Source:
    if file.head.startswith(b"PAR1\x15"):
        from gmstream.formats.files.parquet import ParquetSource  # pyarrow.parquet is large

        return ParquetSource(file, stack)
    blocks, head = file.text_blocks(), b""
    for block in blocks:
        head += block
        if len(head) >= _HEAD_BYTES and (b"\n" in block or is_json(head)):
            break
        if file.is_followed and b"\n" in head.lstrip():
            break
        if len(head) > MAX_MESSAGE_BYTES:
            raise too_long(file.name, 1)
    if not head.strip():
        raise NoRows(f"{file.name} is empty")
    if b"\0" in head.lstrip()[:2]:
        raise InputError(f"{file.name} is not UTF-8 text. {NAME_THE_ENCODING}")
    if not is_json(head):
        return TextSource(file, head, blocks, fields.lines, wanted)
    if fields.pattern or fields.columns:
        file.options.note(f"{file.name} is JSON, so --columns and --pattern do not apply to it")
    return JsonSource(file, head, blocks, fields)
