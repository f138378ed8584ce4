"""What all plots share: the style, and saving each for the page and for a paper."""

import base64
import contextlib
import io
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

from parcg.cli.timing.files import write_whole

Plots = dict[str, Figure | None]  # by file name; None where there is nothing to draw

# Okabe and Ito's palette, which stays distinct with colour-blindness.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9"
GREY = "#6b7280"
COLOURS = (BLUE, RED, GREEN, PURPLE, ORANGE, SKY, "#000000")
PHASE_COLOURS = {
    "product": BLUE, "halo_wait": ORANGE, "reduction_wait": RED, "preconditioner": GREEN, "vector_work": SKY,
}  # fmt: skip

_STYLE = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e5e7eb",
    "grid.linewidth": 0.6,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "lines.linewidth": 1.5,
    "lines.markersize": 5,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "svg.hashsalt": "parcg",
}


def house_style() -> contextlib.AbstractContextManager[None]:
    """Sets aside the user's matplotlibrc, which may ask for TeX."""
    return matplotlib.style.context(["default", _STYLE])


def new_figure(columns: int = 1, width: float = 4.6, height: float = 3.3) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(1, columns)


def literal(text: str) -> str:
    """A label that matplotlib shows as it is, and does not take for mathematics."""
    return "".join(letter if letter.isprintable() else " " for letter in text[:60]).replace("$", r"\$")


def positive(values: Sequence[float | None] | np.ndarray) -> np.ndarray:
    """With NaN for what a logarithmic axis cannot show."""
    array = np.array(values, float)
    return np.where((array > 1e-300) & (array < 1e300), array, np.nan)


def stacked_bars(axes: Any, labels: Sequence[str], parts: dict[str, Sequence[float]], colours: dict[str, str]) -> None:
    """One horizontal bar for each label, from the top down."""
    left = np.zeros(len(labels))
    for name, widths in parts.items():
        if any(widths):
            axes.barh(range(len(labels)), widths, 0.66, left, color=colours[name], label=name.replace("_", " "))
            left += widths
    axes.set_yticks(range(len(labels)), [literal(label) for label in labels])
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)
    axes.grid(False, axis="y")


def save_figures(directory: Path, plots: Plots) -> dict[str, str]:
    """Write each plot into figures/ as PDF and SVG, and return the SVGs as data addresses."""
    addresses = {}
    for name, figure in plots.items():
        stem = directory / "figures" / name
        if figure is None:
            with contextlib.suppress(OSError):  # an earlier run's plot must not pass for this one's
                for suffix in (".pdf", ".svg"):
                    stem.with_suffix(suffix).unlink(missing_ok=True)
            continue
        files = dict(_rendered(figure))
        for suffix, content in files.items():
            write_whole(stem.with_suffix(suffix), content)
        addresses[name] = f"data:image/svg+xml;base64,{base64.b64encode(files['.svg']).decode()}"
    return addresses


def _rendered(figure: Figure) -> Iterator[tuple[str, bytes]]:
    for kind, date in (("svg", "Date"), ("pdf", "CreationDate")):
        figure.savefig(stream := io.BytesIO(), format=kind, metadata={date: None})
        figure.set_layout_engine("none")  # laying out is half the cost, and once is enough
        yield f".{kind}", stream.getvalue()
