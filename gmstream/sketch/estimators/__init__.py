"""From sketches to estimates. docs/accuracy.md gives the methods and their measured errors.

algebra.py      the entry points, which choose between an exact answer and an estimate
exact.py        answers from (id, weight) pairs
totals.py       the two estimators of an estimating sketch's total
covers.py       set expressions, when an operand is estimating
unions.py       set expressions, when an operand is compact and estimating
sample.py       the registers of several sketches, read as one weighted sample of ids
intervals.py    confidence intervals
"""
