"""A small table, and a way to read bytes as a file."""

import json
import tempfile
from datetime import UTC
from pathlib import Path
from types import SimpleNamespace

from gmstream.events import Batch
from gmstream.formats.files import open_source
from gmstream.formats.files.input_file import Options, open_input
from gmstream.offline.reading import Job
from gmstream.pipeline.fields import Fields
from gmstream.pipeline.times.reader import parse_time
from gmstream.sketch.columns import validate_ids
from tests.events_by_hand import keys_of
from tests.formats.decoding import ids_and_weights

CSV = """\
time,key,id,weight
2013-07-04T10:15:00Z,EWR,N14228,149
2013-07-04T11:30:00Z,Zürich,007,1234.5
2013-07-15T23:59:00Z,JFK,7,20000
"""
ROWS = [
    {"time": "2013-07-04T10:15:00Z", "key": "EWR", "id": "N14228", "weight": 149},
    {"time": "2013-07-04T11:30:00Z", "key": "Zürich", "id": "007", "weight": 1234.5},
    {"time": "2013-07-15T23:59:00Z", "key": "JFK", "id": "7", "weight": 20000},
]
JSONL = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in ROWS)


def codes(*ids):
    return validate_ids(list(ids))[0].tolist()


EVENTS = [(parse_time(r["time"]), r["key"], *codes(r["id"]), r["weight"]) for r in ROWS]


def read_file(path, fields, options, *, timed):
    with open_input(path, options) as file, open_source(file, fields) as source:
        job = Job(fields, UTC if timed else None, options)
        batch = Batch.join([piece.batch for piece in job.read(source)])
        job.finish()
        return batch


def read(content, *, timed=False, encoding=None, totals=None, **fields):
    notes = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "sample"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        options = Options(encoding=encoding, totals=totals, note=notes.append)
        batch = read_file(path, Fields(**fields), options, timed=timed)
    events = batch.events
    keys = keys_of(events)
    times, (ids, weights) = events.times_ms.tolist(), ids_and_weights(events)
    return SimpleNamespace(
        events=list(zip(times, keys, ids, weights, strict=True)),
        times=times,
        keys=keys,
        ids=ids,
        weights=weights,
        lines=events.rows.tolist(),
        rejected=[(rejection.row, rejection.reason) for rejection in batch.rejections],
        notes=" ".join(notes),
    )
