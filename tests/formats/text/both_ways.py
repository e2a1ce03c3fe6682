"""Reads some text as a file and as messages, which must agree."""

from types import SimpleNamespace

from gmstream.formats.text.format import places_of
from tests.formats.decoding import decode, listed, reasons
from tests.formats.files.samples import read


def read_both(text, *, by_line=False, timed=False, **settings):
    """What the file gives. It is also sent as one message or, with `by_line`, as one a line."""
    data = text.encode() if isinstance(text, str) else text
    found = read(data, timed=timed, **settings)
    batch = decode(*(data.splitlines() if by_line else [data]), **settings)
    events = [(time * timed, key, id, weight) for _, key, id, weight, time in listed(batch)]
    assert sorted(events) == sorted(found.events)
    assert sorted(each for _, each in reasons(batch)) == sorted(each for _, each in found.rejected)
    return SimpleNamespace(**vars(found), details=[each.detail for each in batch.rejections])


def cells(format, text, *names):
    """The rows of some text as tuples, and the numbers of its bad lines."""
    (section,), _ = format.cut(text)
    places, rejections = {name: places_of(format.names, name)[0] for name in names}, []
    table = format.table(section.text, places, lambda lines: lines, rejections)
    columns = (table.column(name).to_list() for name in names)
    return list(zip(*columns, strict=True)), [each.row for each in rejections]
