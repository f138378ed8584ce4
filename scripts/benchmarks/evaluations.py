"""Evaluations that nonlinear CG needs on the standard test functions, beside SciPy's and TAO's. Nothing is timed.

All three get the same function and stop when no entry of the gradient exceeds 1e-6, or after 10,000 evaluations.
"""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from statistics import geometric_mean

import numpy as np
from scipy import optimize

import parcg
from benchmarks.more_garbow_hillstrom import SumOfSquares, of_fixed_size, of_size
from benchmarks.table import Table
from parcg.parallel.team import Team

_GTOL, _BUDGET = 1e-6, 10_000


class _Exhausted(Exception):
    pass


def run(_: object = None) -> None:
    standard = of_fixed_size() + of_size(10)
    detail = Table("Evaluations on Moré, Garbow and Hillstrom's functions", "Function", "Unknowns", *_SOLVERS)
    race = _race(standard)
    for problem in standard:
        detail.add(problem.name, len(problem.start), *(count or "–" for count in race[problem.name]))
    summary = Table(
        "Functions solved, and parcg's evaluations over SciPy's", "Starts and sizes", "Functions", *_SOLVERS,
        "Only by a rival", "Geometric mean", "Worst",
    )  # fmt: skip
    summary.add("Standard", *_summarise(race))
    for name, problems in _variations(standard):
        summary.add(name, *_summarise(_race(problems)))


def _race(problems: list[SumOfSquares]) -> dict[str, list[int | None]]:
    return {problem.name: [evaluations(solver, problem) for solver in _SOLVERS] for problem in problems}


def _summarise(race: dict[str, list[int | None]]) -> list[object]:
    solved = [sum(map(bool, column)) for column in zip(*race.values(), strict=True)]
    missed = [name for name, (ours, *theirs) in race.items() if not ours and any(theirs)]
    ratios = {name: ours / scipy for name, (ours, scipy, *_) in race.items() if ours and scipy}
    worst, mean = max(ratios, key=ratios.__getitem__), geometric_mean(ratios.values())
    return [len(race), *solved, "; ".join(missed) or "none", f"{mean:.2f}", f"{ratios[worst]:.2f} ({worst})"]


def evaluations(solver: str, problem: SumOfSquares) -> int | None:
    """Counted here, as is the gradient at the end checked here. None if that is too large."""
    calls = 0

    def counted(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal calls
        calls += 1
        if calls > _BUDGET + 100:  # by then TAO has stopped by itself
            raise _Exhausted
        return problem(x)

    with warnings.catch_warnings(), np.errstate(all="ignore"), suppress(_Exhausted):
        warnings.simplefilter("ignore")
        x = _SOLVERS[solver](counted, np.array(problem.start, float))
        return calls if calls <= _BUDGET and np.abs(problem(x)[1]).max() <= _GTOL else None
    return None


def _variations(standard: list[SumOfSquares]) -> Iterator[tuple[str, list[SumOfSquares]]]:
    random = np.random.default_rng(0)
    yield "Starts times 10", [replace(problem, start=10 * np.array(problem.start)) for problem in standard]
    moved = [replace(problem, start=problem.start * random.normal(1, 0.2, len(problem.start))) for problem in standard]
    yield "Starts moved by 20%", moved
    for size in (5, 30):
        yield f"{size} unknowns", of_size(size)


def _tao(method: str):
    def solve(fun, x0):
        from parcg.reference.tao import tao_minimize  # which starts PETSc

        return tao_minimize(Team.of(), fun, x0, method, _GTOL, _BUDGET, {"tao_max_funcs": _BUDGET}).x

    return solve


_SOLVERS = {
    "parcg": lambda fun, x0: parcg.minimize(fun, x0, gtol=_GTOL, max_iterations=_BUDGET).x.local,
    "SciPy": lambda fun, x0: (
        optimize.minimize(fun, x0, jac=True, method="CG", options={"gtol": _GTOL, "maxiter": _BUDGET}).x
    ),
    "TAO cg": _tao("cg"),
    "TAO bncg": _tao("bncg"),
}
