"""The plots of one solve or minimisation."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from parcg.cli.report.outcome import History, Layout, Outcome
from parcg.cli.report.plotting import Plots, literal, new_figure, phase_bars, positive
from parcg.cli.report.style import BLUE, GREEN, GREY, ORANGE, PHASE_COLOURS, PURPLE, RED

_STEPS = {
    "read": "read or build", "compile": "load kernels", "setup": "set up", "solve": "solve", "write": "write",
    "validate": "validate",
}  # fmt: skip
_BOUND = r"$2\left(\frac{\sqrt{\kappa}-1}{\sqrt{\kappa}+1}\right)^i$"


def draw(outcome: Outcome, histories: Sequence[History]) -> Plots:
    plots: Plots = dict.fromkeys(("convergence", "error", "objective"))
    if histories and outcome.kind == "minimize":
        plots |= {"convergence": _gradient(outcome, histories[0]), "objective": _objective(histories[0])}
    elif histories:
        plots |= {"convergence": _residual(outcome, histories), "error": _error(outcome, histories[0])}
    return plots | {"phases": _phases(outcome), "partition": _partition(outcome.layout) if outcome.layout else None}


def error_bound(condition_number: float, iterations: np.ndarray) -> np.ndarray:
    """CG's A-norm error over its first is at most this."""
    root = math.sqrt(max(condition_number, 1.0))
    return 2 * ((root - 1) / (root + 1)) ** iterations


def _residual(outcome: Outcome, histories: Sequence[History]) -> Figure:
    figure, axes = _iteration_axes(r"Relative residual  $\Vert r\Vert_2\,/\,\Vert b\Vert_2$")
    first = histories[0]
    _curve(axes, first, "relative_residual", color=BLUE, label=f"parcg {literal(outcome.method)}", zorder=3)
    for number, history in enumerate(histories[1:]):
        label = None if number else "further right-hand sides"
        _curve(axes, history, "relative_residual", color=BLUE, alpha=0.35, linewidth=0.8, label=label)
    ratios = positive(first.get("residual_norm", [math.nan])) / positive(first.get("relative_residual", [math.nan]))
    b_norm = next(iter(ratios[np.isfinite(ratios)]), math.nan)
    tolerance = max(outcome.tolerance("rtol"), outcome.tolerance("atol") / b_norm)
    _references(axes, "PETSc cg", positive(outcome.validation.history) / b_norm, tolerance)
    if outcome.first_column.relative_residual:
        end = first["iteration"][-1], outcome.first_column.relative_residual
        axes.plot(*end, "D", color="black", markersize=4, label="recomputed for the x returned", zorder=5)
    return _finished(figure, axes)


def _error(outcome: Outcome, history: History) -> Figure | None:
    errors, estimates = (positive(history.get(name, [math.nan])) for name in ("error", "error_estimate"))
    if np.isnan(errors).all() and np.isnan(estimates).all():
        return None
    figure, axes = _iteration_axes("Relative size")
    _curve(axes, history, "relative_residual", color=BLUE, linewidth=1, label="residual, 2-norm")
    # The true error is only sampled, and a line between the samples would be made up.
    size = 4.5 if np.isfinite(errors).sum() < 30 else 2.5
    _curve(axes, history, "error", color=RED, linestyle="", marker="o", markersize=size, label="true error, $A$-norm")
    dashed = {"color": "black", "linewidth": 1.1, "linestyle": (0, (3, 2))}
    _curve(axes, history, "error_estimate", label="estimated error, $A$-norm", **dashed)
    if kappa := outcome.first_column.condition_number:
        steps = np.array(history["iteration"])
        start = next((value for value in (errors[0], estimates[0]) if value > 0), 1.0)
        label = rf"error bound {_BOUND}, $\kappa\approx$ {kappa:.3g}"
        axes.plot(steps, positive(start * error_bound(kappa, steps)), color=GREEN, linestyle="-.", label=label)
    return _finished(figure, axes)


def _gradient(outcome: Outcome, history: History) -> Figure:
    figure, axes = _iteration_axes("Largest gradient entry")
    _curve(axes, history, "gradient_norm", color=BLUE, linewidth=1.1, label=f"parcg {literal(outcome.method)}")
    _references(axes, "PETSc TAO", positive(outcome.validation.history), outcome.tolerance("gtol"))
    return _finished(figure, axes)


def _objective(history: History) -> Figure | None:
    values = np.array(history.get("fun", []))
    above = positive(values - np.min(values, where=np.isfinite(values), initial=np.inf))
    if np.isnan(above).all() or "evaluations" not in history:
        return None
    figure, axes = _iteration_axes("$f$ above the lowest value reached")
    axes.plot(history["evaluations"], above, color=PURPLE, marker="o" if len(above) < 30 else None, markersize=3)
    axes.set_xlabel("Evaluations of $f$ and its gradient")
    return _finished(figure, axes)


def _phases(outcome: Outcome) -> Figure | None:
    seconds = {name: value for name, value in outcome.seconds.items() if value is not None and value >= 0}
    steps = {label: seconds[name] for name, label in _STEPS.items() if name in seconds}
    if not steps:
        return None
    figure, axes = new_figure(width=9.4, height=0.95 + 0.3 * len(steps))
    parts = {name: [seconds.get(name, 0.0) * (step == "solve") for step in steps] for name in PHASE_COLOURS}
    axes.barh(range(len(steps)), list(steps.values()), 0.66, color="#b6bcc6")
    phase_bars(axes, list(steps), parts)
    for row, value in enumerate(steps.values()):
        axes.annotate(f"{value:.3g} s", (value, row), (4, 0), textcoords="offset points", va="center", fontsize=8)
    axes.set(xlabel="Seconds", xlim=(0, 1.08 * max(steps.values()) or 1))
    return figure


def _partition(layout: Layout) -> Figure:
    figure, panels = new_figure(3, width=9.4, height=2.3)
    series = {"Rows": layout.rows, "Bytes of the matrix": layout.matrix_bytes, "Ghost values received": layout.ghosts}
    for axes, (title, values), colour in zip(panels, series.items(), (BLUE, GREEN, ORANGE), strict=True):
        if len(values) <= 64:
            axes.bar(range(len(values)), values, 0.8, color=colour)
        else:
            axes.stairs(values, np.arange(len(values) + 1) - 0.5, fill=True, color=colour)
        axes.axhline(np.mean(values), color="black", linewidth=0.8, linestyle="--")
        axes.set(title=title, xlabel="Rank", xlim=(-0.7, len(values) - 0.3), ylim=(0, 1.12 * max(*values, 1)))
        axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
        axes.yaxis.set(major_locator=MaxNLocator(5, integer=True), major_formatter=EngFormatter())
        axes.grid(False, axis="x")
    return figure


def _iteration_axes(label: str) -> tuple[Figure, Any]:
    figure, axes = new_figure()
    axes.set(xlabel="Iteration $i$", ylabel=label)
    axes.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))
    return figure, axes


def _curve(axes: Any, history: History, name: str, **style: Any) -> None:
    values = positive(history.get(name, []))
    if (shown := np.isfinite(values)).any():
        marks = {"marker": "o", "markersize": 3} if len(values) < 20 else {}
        axes.plot(np.array(history["iteration"])[shown], values[shown], **marks | style)


def _references(axes: Any, rival: str, its_history: np.ndarray, tolerance: float) -> None:
    if np.isfinite(its_history).any():
        axes.plot(its_history, color=ORANGE, linestyle=(0, (3, 3)), label=rival, zorder=4)
    if tolerance > 0:
        axes.axhline(tolerance, color=GREY, linewidth=0.9, linestyle=":", label="tolerance")


def _finished(figure: Figure, axes: Any) -> Figure:
    if axes.lines:  # there are none after, say, b = 0 with no tolerance
        axes.set_yscale("log")
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="best", frameon=True, edgecolor="none", framealpha=0.85)
    return figure
