"""The nonlinear PDE energy, beside TAO, with the same objective code and the same stopping test."""

from functools import partial

import parcg
from benchmarks.cases import Selection
from benchmarks.table import Table
from benchmarks.timing import medians, team, timed
from parcg.gallery.objectives import build_objective
from parcg.gallery.options import Semilinear3d
from parcg.reference.tao import tao_minimize


def run(selection: Selection) -> None:
    side = round(100 / selection.shrink ** (1 / 3))
    problem, evaluations = build_objective(Semilinear3d(size=side), team), {}

    def ours(name: str, method: str, limit: int = 10000) -> float:
        seconds, result = timed(parcg.minimize, problem.fun, problem.x0, method=method, max_iterations=limit)
        evaluations[name] = result.evaluations
        return seconds if result.converged else float("inf")

    def theirs(name: str, method: str) -> float:
        result = tao_minimize(team, problem.fun, problem.x0, method)
        evaluations[name] = result.evaluations
        return result.seconds if result.converged else float("inf")

    trials = {f"parcg {method}": partial(ours, f"parcg {method}", method) for method in ("cg", "lbfgs", "nesterov")}
    for trial in trials.values():
        trial(limit=3)  # loads the kernels
    trials |= {f"TAO {method}": partial(theirs, f"TAO {method}", method) for method in ("cg", "bncg", "lmvm")}
    table = Table(
        f"Minimising the semilinear energy with {side**3:,} unknowns",
        "Method", "Seconds", "Evaluations", "Over parcg cg", visible=team.is_root,
    )  # fmt: skip
    seconds = medians(trials, repeats=3, warm_up=False)
    for name in trials:
        table.add(name, seconds[name], evaluations[name], seconds[name] / seconds["parcg cg"])
