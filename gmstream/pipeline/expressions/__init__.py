"""The subset of SQL for `where` and `expr:`. docs/expressions.md defines it.

`parser.py` turns the text into a tree of the nodes in `nodes.py`, `logic.py`,
`comparisons.py` and `functions.py`. A node computes a whole column at a time.

A field has no type of its own, since CSV has only text where JSON has numbers. Each operator asks
its operands for the type that it needs, and `conversions.py` reads every value as that type.
"""

from gmstream.pipeline.expressions.conversions import Notation, Type
from gmstream.pipeline.expressions.expression import Computed, SqlExpression, parse

__all__ = ["Computed", "Notation", "SqlExpression", "Type", "parse"]
