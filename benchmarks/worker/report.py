"""Markdown tables."""

from collections.abc import Iterable, Mapping, Sequence
from statistics import median

from benchmarks.worker.timing import Run


def table(heads: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    for row in [heads, ["---", *["--:"] * (len(heads) - 1)], *rows]:
        print("|", " | ".join(row), "|")
    print(flush=True)


def rounded(value: float) -> float:
    return float(f"{value:.3g}")


def number(value: float) -> str:
    """Three significant digits, and never an exponent."""
    value = rounded(value)
    return f"{value:,.0f}" if value >= 100 else f"{value:g}"


def ratio(value: float, base: float) -> str:
    """Of the two as `number` prints them, so that a reader can work it out again."""
    return f"{number(rounded(value) / rounded(base))} x"


def median_rate(runs: Sequence[Run]) -> float:
    return median(run.span.rate for run in runs)


def rates(results: Mapping[str, Sequence[Run]], *, of_rivals: bool = False) -> None:
    """Each rate is compared with the first, or with `of_rivals` the first with each."""
    first = next(iter(results))
    base = median_rate(results[first])
    heads = ["", "events/s", f"{first} is" if of_rivals else f"against {first}"]
    heads += ["slowest to fastest run", "CPU s per million events", "broker's CPU s per million"]
    rows = []
    for name, runs in results.items():
        rate = median_rate(runs)
        compared = ratio(base, rate) if of_rivals else ratio(rate, base)
        rows.append([name, number(rate), "" if name == first else compared, *_cells(runs)])
    table([*heads, "timed over", "RMS error"], rows)


def _cells(runs: Sequence[Run]) -> list[str]:
    spans = [run.span for run in runs]
    return [
        " to ".join(number(pick(span.rate for span in spans)) for pick in (min, max)),
        number(median(1e6 * span.cpu_seconds / span.events for span in spans)),
        number(median(1e6 * span.broker_cpu_seconds / span.events for span in spans)),
        f"{number(median(span.events for span in spans))} events, "
        f"{median(span.seconds for span in spans):.1f} s",
        f"{max(run.error for run in runs):.1%}",
    ]
