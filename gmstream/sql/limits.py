"""What one statement may take."""

from dataclasses import dataclass
from typing import TypeVar

from sqlglot import exp

from gmstream.errors import QueryError
from gmstream.query.admission import check_wanted

MAX_CHARACTERS = 100_000
MAX_SECONDS = 60
MAX_ROWS = 1_000_000
MAX_BYTES = 256 * 2**20
"""For each of: the rows read from streams, the sketches kept for merging, and the result."""
ENGINE_MEMORY = "1GiB"
"""DuckDB's, which all statements share."""
MAX_BUCKETS = 50_000
MAX_SCANS = 32
MAX_DEPTH = 256
TOO_DEEP = "the statement is nested too deeply: write in (...) for a long chain of or"
# DuckDB's limit does not cover the texts that an expression makes.
MAX_TEXT_BYTES, MAX_TEXT_CALLS = 4_096, 100

_MAX_COPIED_NODES, _MAX_EXPANDED_NODES = 100_000, 500_000
_TOO_COMPLEX = "the statement is too complex: nest fewer functions and subqueries"
_USE_ARGUMENTS_ONCE = (
    *(exp.Case, exp.If, exp.Coalesce, exp.Connector, exp.Cast, exp.DateAdd, exp.DateSub),
    *(exp.TsOrDsToDate, exp.TsOrDsToTimestamp, exp.Floor, exp.Lower, exp.Upper),
)

E = TypeVar("E", bound=exp.Expr)


@dataclass
class Budget:
    """What a statement has left. Substituting names again and again can double it each time."""

    nodes: int = _MAX_COPIED_NODES
    row_bytes: int = MAX_BYTES
    sketch_bytes: int = MAX_BYTES

    def copy(self, node: E) -> E:
        check_wanted()
        self.nodes -= sum(1 for _ in node.walk())
        if self.nodes < 0:
            raise QueryError(_TOO_COMPLEX)
        return node.copy()


def check_nesting(tree: exp.Expr) -> None:
    """In translation a function may repeat its arguments, so nested calls grow exponentially."""
    total, unseen = 0, [(tree, 1, 0)]
    while unseen:
        node, copies, depth = unseen.pop()
        if depth > MAX_DEPTH:
            raise QueryError(TOO_DEEP)
        if (total := total + copies) > _MAX_EXPANDED_NODES:
            raise QueryError(_TOO_COMPLEX)
        is_call = isinstance(node, exp.Func | exp.Div | exp.IntDiv | exp.Mod | exp.Between)
        copies *= 3 if is_call and not isinstance(node, _USE_ARGUMENTS_ONCE) else 1
        unseen += ((child, copies, depth + 1) for child in node.iter_expressions())
