"""The look of the plots, and their way into docs/paper.md."""

import io
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

DOCS = Path(__file__).parents[2] / "docs"

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
OURS, RIVAL, SECOND, THEORY = "#0072b2", "#d55e00", "#009e73", "#444444"
THIRD, FOURTH = "#cc79a7", "#e69f00"

matplotlib.rcParams.update(
    {
        "axes.grid": True,
        "axes.spines.right": False,
        "axes.spines.top": False,
        "axes.titlelocation": "left",
        "axes.titlesize": 11,
        "axes.axisbelow": True,
        "grid.color": "#e8e8e8",
        "legend.edgecolor": "white",
        "legend.framealpha": 1,
        "lines.markersize": 5,
    }
)


def panels(rows: int, columns: int, width: float = 10, **shared):
    figure = Figure(figsize=(width, 0.5 + 3.2 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **shared)


def legend_below(figure: Figure, columns: int) -> None:
    """One legend for all the panels, from the first one's labels."""
    entries = figure.axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=columns)


def registers_axis(axes, sizes) -> None:
    axes.set_xscale("log", base=2)
    axes.set_xticks(sizes, [f"{k:,}" for k in sizes])
    axes.set_xlabel("registers, k")


def root_mean_square(errors, axis=0):
    return np.sqrt(np.square(errors).mean(axis=axis))


def table(header, rows) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def save(figure: Figure, name: str) -> None:
    rendered = io.BytesIO()
    figure.savefig(rendered, dpi=110)
    image = Image.open(rendered).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
    image.save(DOCS / "images" / f"{name}.png", optimize=True)


def publish(name: str, figure: Figure, text: str) -> None:
    """Write docs/images/paper-NAME.png, and the text between the page's two NAME comments."""
    print(text, end="\n\n", flush=True)
    save(figure, f"paper-{name}")
    page, mark = DOCS / "paper.md", f"<!-- {name} -->"
    before, _, after = page.read_text(encoding="utf-8").split(mark)
    page.write_text(f"{before}{mark}\n\n{text}\n\n{mark}{after}", encoding="utf-8")
