"""Random tables, as Python's csv module and Arrow write them. `count` is right, or it stops."""

import csv
import random
from collections import defaultdict

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import pytest

import gmstream

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

NAMES = ["key", "note", "id", "weight"]
PIECES = [*"abéX7,;|\t\"'\\#", "\n", "\r\n", " b", '""', "NA", "Total", "id", "1,5", "a,b,c,4"]


def random_rows(draw):
    def text(most):
        return "".join(draw.choices(PIECES, k=draw.randrange(most + 1)))

    keys = [text(2).replace("\r", "").strip() for _ in range(3)]
    return [
        [draw.choice(keys), text(6), f"x{text(2)}y".replace("\r", ""), draw.randrange(1, 5000) / 4]
        for _ in range(draw.randrange(1, 40))
    ]


def true_totals(rows):
    weights = defaultdict(dict)
    for key, _, id, weight in rows:
        weights[key][id] = max(weight, weights[key].get(id, 0))
    return {key: sum(own.values()) for key, own in weights.items()}


def with_csv(**dialect):
    def write(path, rows):
        with path.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file, **dialect).writerows([NAMES, *rows])

    return write


def with_arrow(**options):
    def write(path, rows):
        table = pa.table(list(map(list, zip(*rows, strict=True))), NAMES)
        if options:
            pyarrow.csv.write_csv(table, path, pyarrow.csv.WriteOptions(**options))
        else:
            pyarrow.parquet.write_table(table, path)

    return write


WRITERS = {
    **{name: with_csv(dialect=name) for name in ("excel", "excel-tab", "unix")},
    "semicolons": with_csv(delimiter=";"),
    "bars, with text quoted": with_csv(delimiter="|", quoting=csv.QUOTE_NONNUMERIC),
    **{f"Arrow, {mark!r}": with_arrow(delimiter=mark) for mark in ",;\t"},
    "Parquet": with_arrow(),
}


@pytest.mark.parametrize("writer", WRITERS)
def test_count_gives_the_true_answer_or_stops(writer, tmp_path):
    draw, path, stops = random.Random(writer), tmp_path / "table", 0

    def totals(**settings):
        sketches = gmstream.count(path, **settings)
        assert all(sketch.cardinality().exact for sketch in sketches.values())
        return {key: sketch.cardinality().value for key, sketch in sketches.items()}

    for _ in range(60):
        WRITERS[writer](path, rows := random_rows(draw))
        try:
            assert totals() == true_totals(rows)
        except gmstream.InputError:
            stops += 1
        assert totals(quote="double", comment="", totals="count", decimal=".") == true_totals(rows)
    assert stops < 20
