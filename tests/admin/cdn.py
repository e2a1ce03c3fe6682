"""The stream of the operations page, its commands, and an offline count to compare it with."""

import json
import random
import re
import shlex
from datetime import UTC, datetime
from pathlib import Path

from gmstream import read_changelog
from gmstream.formats.files.input_file import Options, open_input
from gmstream.offline.saved import read_saved
from tests.cli.runner import run
from tests.waiting import wait_until

PAGE = Path(__file__).parents[2] / "docs/backups.md"
HOUR_S, DAY_S = 3600, 86400
MAY_S = int(datetime(2024, 5, 1, tzinfo=UTC).timestamp())
MEASURES = ["sum(bytes) as sent", "sum_distinct(path, bytes) as working_set"]
KEY = ["edge", "customer"]
SETTINGS = {"key": KEY, "measure": MEASURES, "window": "1h", "retention": "3d", "history": "1d:2y"}
SETTINGS |= {"k": 16}  # so that some sketches estimate


def events(first_s=MAY_S, hours=120, each_hour=25, seed=0):
    """In order of time. A customer's name has the characters that a key escapes."""
    draw = random.Random(f"{first_s}/{seed}")
    return [
        {
            "time": first_s + n * HOUR_S // each_hour,
            "edge": draw.choice(["cdg", "fra"]),
            "customer": draw.choice(["acme", "acme", "globex", "a:b\\"]),
            "country": draw.choice(["FR", "DE"]),
            "path": f"/{(path := draw.randrange(300))}",
            "bytes": 100 + path,
        }
        for n in range(hours * each_hour)
    ]


def counting(stream, rows=None, **settings):
    stream.send(events() if rows is None else rows)
    worker = stream.start(**settings)
    stream.wait_for_commits()
    return worker


def total(stream, worker, **parameters):
    return worker.answer(f"{stream.routes}/cardinality", **parameters).json


def write(path, rows):
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return path


def code_under(heading, language="sh"):
    section = PAGE.read_text().split(f"# {heading}\n")[1]
    return re.search(rf"```{language}\n(.*?)```", section, re.DOTALL)[1]


def commands(heading, cluster, other=None):
    """The arguments of each command in a section, for a cluster's stream."""
    text = code_under(heading).replace("\\\n", " ")
    text = re.sub(r"(?<=name )cdn", cluster.topic, text).replace("localhost:9092", cluster.broker)
    text = text.replace("standby.example.com:9092", other or "")
    lines = [shlex.split(line)[1:] for line in text.splitlines()]
    return [[*line, *["--k=16"] * (line[0] == "count")] for line in lines]


def command(name, cluster, *arguments, stream=None, status=0):
    """What it printed."""
    place = "--broker", cluster.broker, "--name", stream or cluster.topic
    return run(name, *arguments, *place, status=status).output


def save(rows, path, window="1h", key=KEY, measures=MEASURES, *more):
    flags = [f"--key={it}" for it in key] + [f"--measure={it}" for it in measures]
    rows = write(path.with_suffix(".jsonl"), rows)
    run("count", rows, *flags, "--k=16", "--window", window, "--save", path, *more)
    return path


def counted_offline(rows, folder, window, key):
    """By measure, pane and key, each sketch's bytes and each sum."""
    with open_input(save(rows, folder / "offline.gms", window, key), Options()) as file:
        measures = read_saved(file).panes.measures
    counted = {}
    for name, measure in measures.items():
        for pane, held in measure.tiers[0].sketches.items():
            entries = held.entries()
            values = entries.totals().value if measure.is_counter else entries.serialise()
            counted |= {
                (name, pane.start_ms // 1000, key): value
                for key, value in zip(entries.keys(), values, strict=True)
            }
    return counted


def assert_as_offline(cluster, rows, folder, *, stream=None, key=KEY, hours_from=None):
    """In each tier the changelog has the same bytes, and every worker the same sums and totals."""
    stream = stream or cluster.topic
    hours_from = (
        hours_from or max(row["time"] for row in rows) // HOUR_S * HOUR_S - 3 * DAY_S + HOUR_S
    )
    for window, history, from_s in (("1h", None, hours_from), ("1d", "1d", 0)):
        expected = counted_offline(rows, folder, window, key)
        expected = {place: value for place, value in expected.items() if place[1] >= from_s}

        def stored(history=history, from_s=from_s):
            return {
                (name, start_s, it.key): it.value if it.sketch is None else it.sketch.to_bytes()
                for name in ("sent", "working_set")
                for it in read_changelog(
                    cluster.broker, f"gmstream-{stream}-changelog", history=history, measure=name
                )
                if (start_s := it.start.timestamp()) >= from_s and not it.left_out
            }

        assert stored() == expected or eventually(stored, expected)
    sums = {place[1:]: value for place, value in expected.items() if place[0] == "sent"}
    for worker in cluster.running:

        def answered(worker=worker):
            reply = worker.answer(f"/v1/streams/{stream}/table", by=key, every="1d", measure="sent")
            return {
                (datetime.fromisoformat(row["start"]).timestamp(), _key(row, key)): row["sent"]
                for row in reply.json["rows"]
                if not row["left_out"] and row["sent"]
            }

        assert eventually(answered, sums)


def eventually(read, expected):
    """Whether it comes to give that. If not, the failure shows how it differs."""
    try:
        return wait_until(lambda: read() == expected, "the state of an offline count", timeout=30)
    except AssertionError:
        assert read() == expected
        return True


def _key(row, key):
    parts = [row[name] for name in key]
    escaped = (part.replace("\\", "\\\\").replace(":", "\\:") for part in parts)
    return ":".join(escaped) if len(parts) > 1 else parts[0]
