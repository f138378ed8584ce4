"""What all plots share: axes, labels and bars, and saving each for the page and for a paper."""

import base64
import contextlib
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from parcg.cli.report.style import PHASE_COLOURS
from parcg.cli.timing.files import write_whole

Plots = dict[str, Figure | None]  # by file name; None where there is nothing to draw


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


def phase_bars(axes: Any, labels: Sequence[str], parts: Mapping[str, Sequence[float]]) -> None:
    """One horizontal bar for each label, from the top down, divided into the phases of a solve."""
    left = np.zeros(len(labels))
    for name, widths in parts.items():
        if any(widths):
            axes.barh(range(len(labels)), widths, 0.66, left, color=PHASE_COLOURS[name], label=name.replace("_", " "))
            left += widths
    axes.set_yticks(range(len(labels)), [literal(label) for label in labels])
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)
    axes.grid(False, axis="y")
    if left.any():
        axes.figure.legend(loc="outside upper right", ncols=5)


def save_figures(directory: Path, plots: Plots) -> dict[str, str]:
    """Write each plot into figures/ as PDF and SVG, and return the SVGs as data addresses."""
    addresses = {}
    for name, figure in plots.items():
        for kind, date in (("svg", "Date"), ("pdf", "CreationDate")):
            path = directory / "figures" / f"{name}.{kind}"
            if figure is None:
                with contextlib.suppress(OSError):  # an earlier run's plot must not pass for this one's
                    path.unlink()
                continue
            figure.savefig(stream := io.BytesIO(), format=kind, metadata={date: None})
            figure.set_layout_engine("none")  # laying out is half the cost, and once is enough
            write_whole(path, stream.getvalue())
            if kind == "svg":
                addresses[name] = f"data:image/svg+xml;base64,{base64.b64encode(stream.getvalue()).decode()}"
    return addresses
