"""The plots of a scaling study. Filled marks are measurements that count, hollow ones are oversubscribed runs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter, PercentFormatter

from parcg.cli.report.plotting import Plots, literal, new_figure, phase_bars
from parcg.cli.report.style import BLUE, COLOURS, GREY, PHASE_COLOURS
from parcg.cli.report.summary import Point, Projection, Summary

_MARKERS = "os^DvPX"
_IDEAL: dict[str, Any] = {"color": GREY, "linewidth": 1, "linestyle": ":", "zorder": 1}


def draw(study: Summary) -> Plots:
    plots: Plots = dict.fromkeys(
        ("time", "speedup", "efficiency", "iteration", "breakdown", "projection", "pipelining", "model-error")
    )
    if any(point.speedup for point in study.points):
        plots |= {
            "time": _against_ranks(study, "seconds", "Seconds to solve"),
            "iteration": _against_ranks(study, "seconds_per_iteration", "Milliseconds an iteration", unit=1e3),
            "speedup": _against_ranks(study, "speedup", "Scaled speed-up" if study.kind == "weak" else "Speed-up"),
            "efficiency": _against_ranks(study, "efficiency", "Parallel efficiency"),
            "breakdown": _breakdown(study.points),
        }
    if (projection := study.projection) is not None:
        plots["projection"] = _projection(study, projection)
        plots["pipelining"] = _pipelining(projection) if projection.payoffs else None
        plots["model-error"] = _model_error(study, projection) if projection.checks else None
    return plots


def _against_ranks(study: Summary, column: str, label: str, unit: float = 1.0) -> Figure:
    figure, axes = new_figure(height=3.6)
    counts = np.array(sorted({point.ranks for point in study.points}))
    starts = set()
    for method, style in _styles(study).items():
        points = [point for point in study.points if point.method == method and getattr(point, column)]
        if not points:
            continue
        for oversubscribed, look in ((False, {"label": literal(method)}), (True, {"ls": "", "mfc": "none"})):
            chosen = [point for point in points if point.oversubscribed == oversubscribed]
            ranks, values = [point.ranks for point in chosen], [unit * getattr(point, column) for point in chosen]
            axes.plot(ranks, values, **style, **look)
            if column == "seconds":
                lows, highs = [point.seconds_min for point in chosen], [point.seconds_max for point in chosen]
                axes.vlines(ranks, lows, highs, color=style["color"], linewidth=0.8)
        starts.add((points[0].ranks, unit * getattr(points[0], column)))
    power = {"speedup": 1.0, "efficiency": 0.0}.get(column, -1.0 if study.kind == "strong" else 0.0)
    for first, value in sorted(starts):
        axes.plot(counts, value * (counts / first) ** power, **_IDEAL)
    _rank_axis(axes, counts.tolist())
    axes.set_ylabel(label)
    if column == "efficiency":
        axes.set_ylim(0, max(1.1, axes.get_ylim()[1]))
        axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    else:
        _log_axis(axes)
    keys = [Line2D([], [], label="ideal", **_IDEAL)]
    if any(point.oversubscribed for point in study.points):
        keys.append(Line2D([], [], marker="o", ls="", color=GREY, mfc="none", label="oversubscribed"))
    _legend(figure, axes, keys)
    return figure


def _breakdown(points: Sequence[Point]) -> Figure | None:
    split = [point for point in points if point.product is not None and point.seconds]
    if not split:
        return None
    figure, axes = new_figure(width=9.4, height=0.95 + 0.27 * len(split))
    labels = [f"{point.method} on {point.ranks}{' (oversubscribed)' * bool(point.oversubscribed)}" for point in split]
    shares = {name: [(getattr(point, name, 0) or 0) / point.seconds for point in split] for name in PHASE_COLOURS}  # type: ignore[operator]
    phase_bars(axes, labels, shares)
    for row, point in enumerate(split):
        axes.text(1.01, row, f"{point.seconds:.3g} s", va="center", fontsize=8)
    axes.set(xlabel="Share of the solve", xlim=(0, 1))
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    return figure


def _projection(study: Summary, projection: Projection) -> Figure:
    figure, axes = _projection_axes(projection, "Milliseconds an iteration")
    styles = _styles(study)
    for curve in projection.curves:
        style, name, projected = styles[curve.method], literal(curve.method), 1e3 * np.array(curve.seconds)
        axes.plot(projection.ranks, projected, "--", color=style["color"], label=f"{name}, projected")
        marks = [
            (point.ranks, 1e3 * point.seconds_per_iteration)
            for point in study.points
            if point.method == curve.method and point.seconds_per_iteration and not point.oversubscribed
        ]
        axes.plot(*np.reshape(marks, (-1, 2)).T, ls="", label=f"{name}, measured", **style)
    _log_axis(axes)
    _legend(figure, axes, columns=2)
    return figure


def _pipelining(projection: Projection) -> Figure:
    figure, axes = _projection_axes(projection, f"Speed of {literal(projection.pipelined_method or '')} over classic")
    setting = projection.payoffs[0]
    for payoff, look in zip(projection.payoffs, ("--", ":", "-."), strict=False):
        style = {"color": BLUE, "linewidth": 1.8} if payoff is setting else {"color": GREY, "linewidth": 1.1}
        axes.plot(projection.ranks, payoff.ratios, look, label=f"latency {1e6 * payoff.latency:g} µs", **style)
    axes.axhline(1, color="black", linewidth=0.8)
    if setting.from_ranks is not None:
        ratio = setting.ratios[projection.ranks.index(setting.from_ranks)]
        axes.plot(setting.from_ranks, ratio, "*", color=BLUE, markersize=10, label=f"pays from {setting.from_ranks:,}")
    _legend(figure, axes, columns=2)
    return figure


def _model_error(study: Summary, projection: Projection) -> Figure:
    figure, axes = new_figure(width=9.4, height=2.5)
    for method, style in _styles(study).items():
        for held_out, size in (("size", 5), ("ranks", 9)):
            if checks := [check for check in projection.checks if (check.method, check.held_out) == (method, held_out)]:
                loads, ratios = [check.rows / check.ranks for check in checks], [1 + check.error for check in checks]
                label = f"{literal(method)}, {'rank count' if held_out == 'ranks' else 'size'} held out"
                axes.plot(loads, ratios, ls="", markersize=size, alpha=0.85, label=label, **style)
    reach = 1.15 * max(1.3, *(max(1 + check.error, 1 / (1 + check.error)) for check in projection.checks))
    axes.axhline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", xlabel="Rows a rank", ylabel="Predicted over measured", ylim=(1 / reach, reach))
    _log_axis(axes)
    figure.legend(loc="outside right upper")
    return figure


def _projection_axes(projection: Projection, label: str) -> tuple[Figure, Any]:
    """The title goes with the figure into a paper, so that it cannot be taken for a measurement there."""
    figure, axes = new_figure(height=3.8)
    _rank_axis(axes, projection.ranks)
    network = f"{1e6 * projection.latency:g} µs, {projection.bandwidth / 1e9:g} GB/s"
    axes.set(ylabel=label, title=f"PROJECTION by a cost model ({network})", facecolor="#fffbf0")
    return figure, axes


def _styles(study: Summary) -> dict[str, dict[str, Any]]:
    methods = dict.fromkeys(point.method for point in study.points)
    return {
        method: {"color": COLOURS[k % len(COLOURS)], "marker": _MARKERS[(k + k // len(COLOURS)) % len(_MARKERS)]}
        for k, method in enumerate(methods)
    }


def _rank_axis(axes: Any, counts: Sequence[int]) -> None:
    ticks = counts[:: -(len(counts) // -8)]
    axes.set_xscale("log", base=2)
    axes.set_xticks(ticks, [f"{ranks:,}" for ranks in ticks])
    axes.set_xticks([], minor=True)
    axes.set(xlabel="MPI ranks", xlim=(counts[0] / 1.2, counts[-1] * 1.2))


def _log_axis(axes: Any) -> None:
    """Logarithmic, with plain numbers, and enough of them over a short range."""
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    steps = (1,) if high > 300 * low else (1, 2, 5) if high > 12 * low else (1, 1.5, 2, 3, 4, 6, 8)
    axes.yaxis.set(major_locator=LogLocator(subs=steps), major_formatter="{x:g}", minor_formatter=NullFormatter())


def _legend(figure: Figure, axes: Any, keys: Sequence[Line2D] = (), columns: int = 3) -> None:
    figure.legend(handles=[*axes.get_legend_handles_labels()[0], *keys], loc="outside lower center", ncols=columns)
