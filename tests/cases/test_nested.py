"""Nested events and change events: what `count` and a worker make of each input."""

import csv
import gzip
import json
import shlex
import tomllib

import pytest

from gmstream.windows import format_time
from tests.cases.running import CASES, counted, decode, decoded, lines, run
from tests.formats.conftest import registry  # noqa: F401
from tests.formats.messages.writing import avro

PAID = (
    "--where \"payload.after.status = 'paid'\" --key payload.after.shop --id payload.after.id "
    "--weight 'expr:payload.after.price * payload.after.quantity'"
)


@pytest.mark.parametrize(
    ("name", "flags", "values"),
    [
        ("records.json", "--unnest Records --key region --id user", {"r1": 2}),
        ("otel.json", "--unnest resourceLogs.scopeLogs.logRecords --id traceId", {"": 2}),
        ("mongo-dbz.jsonl", "--key after.shop --id after._id --weight after.total", {"a": 30}),
        ("connect-decimal.jsonl", "--id payload.id --weight payload.total", {"": 145.49}),
        ("debezium-sample.jsonl", PAID, {"paris": 199.80}),
    ],
)
def test_values(name, flags, values):
    assert counted(name, flags) == pytest.approx(values, abs=1e-9)
    assert decoded(lines(name), flags) == pytest.approx(values, abs=1e-9)


def test_a_delete_is_counted_as_skipped_and_noted_once():
    notes = run("debezium-sample.jsonl", PAID).stderr
    assert notes.count("cannot forget an id") == 1
    assert "Skipped 1 of 6 rows: a delete" in notes
    batch = decode(lines("debezium-sample.jsonl"), PAID)
    assert (batch.skipped, batch.filtered) == (2, 3)  # the delete, and the tombstone after it
    assert batch.has_changes


@pytest.mark.parametrize("stream", ["revenue", "kilos_due", "packed", "shipped"])
def test_what_debezium_wrote_gives_the_sums_of_postgresql(stream):
    """postgres/ has the topics of one run of examples/debezium, and what its SQL gave."""
    example = tomllib.loads((CASES.parents[1] / "examples/debezium/gmstream.toml").read_text())
    settings = example["streams"][stream]
    name = f"postgres/{settings.pop('topic')}.jsonl.gz"
    flags = shlex.join(f"--{setting}={value}" for setting, value in settings.items())
    rows = csv.DictReader((CASES / "postgres/sums.csv").read_text().splitlines())
    sums = {
        (f"{row['day']}T00:00:00Z", row["shop"]): pytest.approx(float(row["sum"]), rel=1e-12)
        for row in rows
        if row["stream"] == stream
    }
    assert len(sums) > 10
    assert counted(name, flags) == sums
    assert decoded(gzip.decompress((CASES / name).read_bytes()).splitlines(), flags) == sums


@pytest.mark.parametrize("weight", ["total", "total.value", "expr:total * 1"])
def test_debezium_row_in_avro(registry, weight):  # noqa: F811
    schema = json.loads((CASES / "debezium-row.avsc").read_text())
    total = {"scale": 2, "value": b"7"}
    row = {"id": 1, "fixed": b"\1", "total": total, "day": 19849, "at": 1_714_989_600_000_000}
    value = avro(registry.add(schema), schema, row)
    for time, expected in (("day", "2024-05-06T00:00:00Z"), ("at", "2024-05-06T10:00:00Z")):
        batch = registry.decode(value, weight=weight, time=time)
        assert batch.events.measures["cardinality"].weights.tolist() == [0.55]
        assert format_time(int(batch.events.times_ms[0])) == expected
        assert not batch.has_changes
