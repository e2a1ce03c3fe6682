"""Random conditions and expressions give what DuckDB gives, wherever SQL defines a result.

DuckDB gets typed columns. gmstream gets the same values as JSON in which any number or boolean may
be written as text, and any null may be absent, empty or a missing marker.
"""

import random

import duckdb
import pyarrow as pa
import pytest

from tests.pipeline.expressions.evaluating import FAILED, values_of

COLUMNS = {
    "i": (pa.int64(), [0, 1, -1, 2, 7, -7, 200, 404, 1000]),
    "j": (pa.int64(), [0, 3, 7, 10, -2, 30]),
    "big": (pa.int64(), [5, 2**53, 2**53 + 1, -(2**53) - 1, 2**62 + 1]),
    "x": (pa.float64(), [0.0, 0.1, 1.25, -2.75, 7.0, 199.99, 1e-7]),
    "s": (pa.string(), ["GET", "get", "HEAD", "a/b/c", "/a", "é€", "it's", "a%c", "a\\b", "x\ny"]),
    "t": (pa.string(), ["GET", "a", "b-12", "Zoë", "a b", "a/"]),
    "b": (pa.bool_(), [True, False]),
}
ORDERS = ["=", "<>", "<", "<=", ">", ">="]


def make_rows(rng, count):
    return [
        {name: rng.choice([None, *values, *values]) for name, (_, values) in COLUMNS.items()}
        for _ in range(count)
    ]


def disguise(row, rng):
    event = {}
    for name, value in row.items():
        if value is None and rng.random() < 0.75:
            event[name] = rng.choice([None, ""])
        elif value is not None:
            text = str(value).lower() if isinstance(value, bool) else str(value)
            event[name] = rng.choice([value, text])
    return event


class Writer:
    """Random SQL. Parentheses are often left out, so that precedence is compared too."""

    def __init__(self, rng):
        self.rng = rng

    def pick(self, depth, leaves, forms):
        form = self.rng.choice(leaves if depth <= 0 or self.rng.random() < 0.2 else forms)
        makers = {"N": self.number, "I": self.integer, "T": self.text, "C": self.condition}
        makers["O"] = lambda depth: self.rng.choice(ORDERS)
        first, *rest = form.split("$")
        return first + "".join(makers[part[0]](depth - 1) + part[1:] for part in rest)

    def integer(self, depth):
        forms = ["$I + $I", "$I - $I", "$I * $I", "$I % $I", "($I + $I)", "-($I)", "length($T)"]
        forms += ["coalesce($I, $I)", "case when $C then $I else $I end"]
        forms += ["case $I when 7 then $I when j then $I end", "cast(x as bigint)"]
        forms += ["cast($C as bigint)", "try_cast(split_part(t, '-', 2) as bigint)"]
        return self.pick(depth, ["i", "j", "i", "j", "big", "0", "2", "7", "200"], forms)

    def number(self, depth):
        # Never `big`: DuckDB rounds it where it meets a float, and gmstream keeps it exact.
        forms = ["$N + $N", "$N - $N", "$N * $N", "$N / $N", "($N - $N)", "coalesce($N, $N)"]
        forms += ["case when $C then $N end", "cast(i as double)"]
        return self.pick(depth, ["x", "x", "i", "j", "2", "1.25e0", ".1e0"], forms)

    def text(self, depth):
        forms = ["lower($T)", "upper($T)", "concat($T, $T)", "concat($T, ':', $I)"]
        forms += ["coalesce($T, $T)", "case when $C then $T else $T end", "concat('n', b)"]
        forms += [f"split_part(concat($T), '/', {part})" for part in (1, 2, -1, -3)]
        forms += ["regexp_extract($T, '[a-z]+')", r"regexp_extract($T, '(\w)(/|E)(.)?', 3)"]
        return self.pick(depth, ["s", "t", "s", "t", "'GET'", "'a'", "'it''s'"], forms)

    def condition(self, depth):
        leaves = ["b", "i $O j", "x $O i", "s $O t", "big $O 9007199254740993", "b = 'true'"]
        leaves += [
            "i $O '200'",
            "s is null",
            "x is not null",
            "b <> true",
            "(i = j) is null",
            "s is null = b",
        ]
        forms = ["$C and $C", "$C or $C", "not $C", "($C or $C)", "$I $O $I", "$N $O $N"]
        forms += ["$T $O $T", "$I in (0, 7, j)", "$T not in ('GET', 'a', t)", "$N is null"]
        forms += ["$N between $N and $N", "$I not between 1 and $I", "coalesce($C, $C)"]
        forms += [f"$T like '{pattern}'" for pattern in ("%a%", "_E%", r"a\b", "x_y", "__")]
        forms += ["$T not like 'a!%%' escape '!'", "case when $C then $C end"]
        return self.pick(depth, leaves, forms)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["condition", "integer", "number", "text"])
def test_random_expressions_agree_with_duckdb(kind, seed):
    rng = random.Random(f"{kind} {seed}")
    rows = make_rows(rng, 60)
    events = [disguise(row, rng) for row in rows]
    database = duckdb.connect(config={"threads": 1})
    database.register(
        "events", pa.Table.from_pylist(rows, pa.schema({n: c[0] for n, c in COLUMNS.items()}))
    )
    compared = 0
    for _ in range(80):
        sql = getattr(Writer(rng), kind)(3)
        try:
            # TRY gives null for an overflow, and the second column tells that from a real null.
            query = f"select try({sql}), try(({sql}) is null) is null from events"
            expected = database.execute(query).fetchall()
        except duckdb.OutOfRangeException:
            continue
        found = values_of(sql, events, kind)
        for row, ours, (theirs, overflowed) in zip(rows, found, expected, strict=True):
            if ours is FAILED:
                # SQL makes a division by zero an error, where DuckDB gives null or infinity.
                assert " / " in sql or " % " in sql, (sql, row)
            elif not overflowed:
                assert ours == theirs, (sql, row)
                compared += 1
    assert compared > 0.8 * 80 * len(rows)
