"""Reads some text as a file and as messages, which must agree."""

from types import SimpleNamespace

from gmstream.events.lines.format import places_of
from tests.events.decoding import decode, listed, reasons
from tests.files.samples import read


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
    found = format.read(section.text, [places_of(format.names, name)[0] for name in names])
    columns = (column.to_pylist() for column in found.columns)
    return list(zip(*columns, strict=True)), [each.line for each in found.bad]
