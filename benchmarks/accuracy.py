"""Bias and interval coverage of every estimator, over 1,000 seeds for each case.

    python -m benchmarks.accuracy [--runs N] [--only TEXT] [--estimator NAME] [--compact]
                                  [--details]

It takes about 9 CPU-minutes, and its results do not depend on the machine or its load. The exit
status is 1 if any answer covers too seldom, or if one from full sketches is biased.
"""

import argparse
import contextlib
import math
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from benchmarks.accuracy_cases import TOO_LIGHT, Case, Sets, cases
from gmstream import Estimate, QueryError, Sketch, estimate
from gmstream.sketch.estimators.exact import probability_jaccard
from gmstream.sketch.expression import parse

LARGEST = 10**6
COMPARED = {
    ("overlaps, fixed weights", "exponential, 1.0% shared"),
    ("overlaps, fixed weights", "exponential, 50.0% shared"),
    ("subsets, fixed weights", "b is 15% of a"),
    ("overlaps, differing weights", "exponential, 1.0% shared"),
    ("overlaps, differing weights", "exponential, 50.0% shared"),
    ("tiny and huge factors", "all of b by 0.001"),
}

MIN_COVERAGE = 0.93
# Among some 400 unbiased answers, chance alone passes this once in 40 studies.
MAX_STANDARD_ERRORS = 4.0


class Result(NamedTuple):
    """One question's answers over all runs. Errors are relative to the truth, unless that is 0."""

    case: Case
    question: str
    exact: bool
    bias: float
    standard_errors: float  # the bias, in standard errors of the mean of the runs
    error: float  # root mean square
    half_width: float
    coverage: float

    @property
    def biased(self) -> bool:
        return abs(self.standard_errors) > MAX_STANDARD_ERRORS and self.case.group != TOO_LIGHT


def measure(
    case: Case, k: int, seeds: Iterable[int], estimator: str = "paper", *, compact: bool = False
) -> list[Result]:
    """A question that compact sketches refuse has no result."""
    answers = defaultdict(list)
    if estimator == "joint" and not _has_fixed_weights(case.sets):
        return []
    for sketches in _sketches(case, k, seeds, compact=compact):
        for question in case.questions:
            with contextlib.suppress(*[QueryError] * compact):
                answer = _ask(question, sketches, estimator)
                answers[question].append(answer)
    return [_summarise(case, question, found) for question, found in answers.items()]


def _has_fixed_weights(sets: Sets) -> bool:
    weights = np.array(list(sets.values()))
    return bool(((weights == 0) | (weights == weights.max(axis=0))).all())


def _sketches(
    case: Case, k: int, seeds: Iterable[int], *, compact: bool = False
) -> Iterator[dict[str, Sketch]]:
    columns = {name: (np.flatnonzero(each), each[each > 0]) for name, each in case.sets.items()}
    for seed in seeds:
        sketches = {name: Sketch(k, seed, compact=compact) for name in columns}
        for name, sketch in sketches.items():
            sketch.update(*columns[name])
        yield sketches


def _ask(question: str, sketches: Mapping[str, Sketch], estimator: str) -> Estimate:
    if question == "similarity":
        return sketches["a"].similarity(sketches["b"], estimator=estimator)
    if question == "weighted_jaccard":
        return sketches["a"].weighted_jaccard(sketches["b"], estimator=estimator)
    if question == "a":
        return sketches["a"].cardinality(estimator=estimator)
    return estimate(question, estimator=estimator, **sketches)


def _truth(question: str, sets: Sets) -> float:
    if question == "similarity":
        either = (sets["a"] > 0) | (sets["b"] > 0)
        return probability_jaccard(sets["a"][either], sets["b"][either])
    if question == "weighted_jaccard":
        return _truth("a & b", sets) / _truth("a | b", sets)
    return math.fsum(parse(question).weigh(sets))


def _summarise(case: Case, question: str, answers: list[Estimate]) -> Result:
    truth = _truth(question, case.sets)
    unit = truth or min(weights.sum() for weights in case.sets.values())
    value, low, high = (np.array([(a.value, a.low, a.high) for a in answers]).T - truth) / unit
    rounding = 1e-12
    spread = max(value.std() / math.sqrt(len(value)), rounding)
    if np.ptp(value) == 0:
        # No run drew what would have moved the answer: one run in the interval's reach might have.
        spread = max(spread, (high - low).mean() / len(value))
    return Result(
        case,
        question,
        exact=all(answer.exact for answer in answers),
        bias=value.mean(),
        standard_errors=value.mean() / spread,
        error=math.sqrt(np.square(value).mean()),
        half_width=(high - low).mean() / 2,
        coverage=((low <= rounding) & (high >= -rounding)).mean(),
    )


def print_details(results: Iterable[Result]) -> None:
    print("| cases | case | question | bias | in standard errors | error | interval | coverage |")
    print("|---|---|---|---|---|---|---|---|")
    for r in results:
        question = r.question.replace("|", r"\|")
        print(
            f"| {r.case.group} | {r.case.label} | `{question}` | {r.bias:+.2%} "
            f"| {r.standard_errors:+.1f} | {r.error:.2%} | ±{r.half_width:.2%} | {r.coverage:.1%} |"
        )


def print_summary(results: list[Result]) -> None:
    groups = defaultdict(list)
    for result in results:
        groups["all operands exact" if result.exact else result.case.group].append(result)
    print("| cases | answers | largest bias, in standard errors | least coverage | mean coverage |")
    print("|---|---|---|---|---|")
    for group, members in groups.items():
        coverage = [member.coverage for member in members]
        bias = max(abs(member.standard_errors) for member in members)
        print(
            f"| {group} | {len(members)} | {bias:.1f} "
            f"| {min(coverage):.1%} | {np.mean(coverage):.1%} |"
        )


def print_rivals(k: int, runs: int) -> None:
    """The intersection beside the two usual estimators of it, on the same sketches."""
    print("| `a & b`: bias, error | gmstream | counting matches | inclusion-exclusion |")
    print("|---|---|---|---|")
    for case in cases(k, LARGEST):
        if (case.group, case.label) not in COMPARED:
            continue
        values = []
        for sketches in _sketches(case, k, range(runs)):
            a, b = sketches.values()
            of_a, of_b, union = (float(each.cardinality()) for each in (a, b, a | b))
            matches = np.mean(a.registers()[1] == b.registers()[1])
            values.append((a.intersection(b).value, matches * union, of_a + of_b - union))
        errors = np.array(values).T / _truth("a & b", case.sets) - 1
        cells = [f"{each.mean():+.1%}, {math.sqrt(np.square(each).mean()):.1%}" for each in errors]
        print(f"| {case.group}: {case.label} | {' | '.join(cells)} |")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--only", default="", help="only the cases whose group has this text")
    parser.add_argument("--estimator", choices=["paper", "weights", "joint"], default="paper")
    parser.add_argument("--compact", action="store_true")
    parser.add_argument("--details", action="store_true", help="also print a row for each answer")
    options = parser.parse_args()

    k, results = 1024, []
    for number, case in enumerate(cases(k, LARGEST)):
        if options.only in case.group:
            seeds = range(number * options.runs, (number + 1) * options.runs)
            results += measure(case, k, seeds, options.estimator, compact=options.compact)
    if options.details:
        print_details(results)
        print()
    print_summary(results)
    totals = [r.error for r in results if r.question in ("a", "a | b") and not r.exact]
    if totals:
        print(f"\nThe error of {len(totals)} totals: {min(totals):.2%} to {max(totals):.2%}.")
    if not options.only and options.estimator == "paper" and not options.compact:
        print()
        print_rivals(k, options.runs)
    failures = [
        r for r in results if (r.biased and not options.compact) or r.coverage < MIN_COVERAGE
    ]
    if failures:
        print(f"\nBiased, or covering in under {MIN_COVERAGE:.0%} of runs:\n")
        print_details(failures)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
