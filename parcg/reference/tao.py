"""PETSc's optimiser TAO on the user's own function with parcg's stopping test, and its verdict on a minimum."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np
from petsc4py import PETSc

from parcg.optimize.result import MinimizeResult
from parcg.parallel.team import Team
from parcg.reference.petsc_solver import attempt, own_options, reason_name
from parcg.reference.verdicts import TaoValidation

Function = Callable[[np.ndarray], tuple[Any, Any]]

# petsc4py runs TAO's own tests before ours.
_NO_OWN_TESTS = {"tao_gatol": 0, "tao_grtol": 0, "tao_gttol": 0, "tao_max_funcs": 2**31 - 1, "tao_max_it": 2**31 - 1}
_ROUNDING = 1e-10  # of f, relative to f


@dataclass
class TaoResult:
    x: np.ndarray
    converged: bool
    reason: str
    iterations: int
    evaluations: int
    history: list[float]  # the largest gradient entry of each iterate, if asked for
    seconds: float  # set-up included


def tao_minimize(
    team: Team, fun: Function, x0: np.ndarray, method: str = "cg", gtol: float = 1e-6, max_iterations: int = 100_000,
    options: Mapping[str, Any] | None = None, keep_history: bool = False,
) -> TaoResult:  # fmt: skip
    """`fun` and `x0` are as for `parcg.minimize`. `method` is a TAO type, such as cg, bncg or lmvm, and `options` are
    PETSc's, without the dash. Collective."""
    reasons, history, evaluations = PETSc.TAO.Reason, [], 0
    team.barrier()
    began, x = perf_counter(), _vector(team, x0)
    gradient = latest = x.duplicate()  # bncg evaluates into another vector, and copies it only after the test
    near = gtol * math.sqrt(x.getSize())

    def evaluate(_: Any, point: Any, out: Any) -> float:
        nonlocal evaluations, latest
        evaluations, latest = evaluations + 1, out
        share, part = fun(point.getArray(readonly=True))
        out.setArray(_flat(part))
        return team.sum(float(np.sum(share)))

    def test(tao: Any) -> None:
        # TAO has the 2-norm already. It is spared the largest entry until that could be small enough.
        iteration, _, length = tao.getSolutionStatus()[:3]
        largest = latest.norm(PETSc.NormType.INFINITY) if keep_history or length <= near else math.inf
        if keep_history:
            history.append(largest)
        if not math.isfinite(length):
            tao.setConvergedReason(reasons.DIVERGED_NAN)
        elif largest <= gtol:
            tao.setConvergedReason(reasons.CONVERGED_GATOL)
        elif iteration >= max_iterations:
            tao.setConvergedReason(reasons.DIVERGED_MAXITS)

    tao = PETSc.TAO().create(team.comm)
    tao.setSolution(x)
    tao.setObjectiveGradient(evaluate, gradient)
    with own_options(tao, {"tao_type": method} | _NO_OWN_TESTS | dict(options or {})), np.errstate(all="ignore"):
        failure = attempt(team, tao.setFromOptions, lambda: tao.setConvergenceTest(test), tao.solve)
    seconds, code, iterations = team.max(perf_counter() - began), tao.getConvergedReason(), tao.getIterationNumber()
    converged, solution = failure is None and code == reasons.CONVERGED_GATOL, x.getArray().copy()
    for handle in (tao, x, gradient):
        handle.destroy()
    reason = failure or reason_name(reasons, code)
    return TaoResult(solution, converged, reason, iterations, evaluations, history, seconds)


def validate_minimum(
    team: Team, fun: Function, x0: np.ndarray, result: MinimizeResult, gtol: float, max_iterations: int
) -> TaoValidation:
    """Measure parcg's claims with PETSc's norms, minimise again with TAO's CG, and compare the minima. Collective."""

    def measure(point: np.ndarray) -> tuple[float, float, Any]:
        point = point.view()
        point.flags.writeable = False
        with np.errstate(all="ignore"):
            share, part = fun(point)
        gradient = _vector(team, _flat(part))
        largest = gradient.norm(PETSc.NormType.INFINITY) if not math.isnan(gradient.norm()) else math.nan
        return team.sum(float(np.sum(share))), largest, gradient

    theirs = tao_minimize(team, fun, x0, "cg", gtol, max_iterations, keep_history=True)
    (f, largest, g), (their_f, their_largest, their_g) = measure(result.x.local), measure(theirs.x)
    gap = _vector(team, theirs.x - result.x.local)
    verdict = TaoValidation(
        "inconclusive", "", theirs.iterations, theirs.seconds, theirs.history,
        gap.norm() / (_vector(team, theirs.x).norm() or 1.0), theirs.evaluations, their_f, their_largest, largest,
    )  # fmt: skip
    rounding = _ROUNDING * abs(f) + 1e-14 * abs(result.fun_history[0])
    # Where f is convex, each point lies above the other's tangent plane.
    allowed = 2 * max(abs(g.dot(gap)), abs(their_g.dot(gap))) + rounding
    claimed = gtol if result.converged else result.gradient_norm
    if result.status == "non_finite":
        verdict.message = f"parcg could not start. TAO ended {theirs.reason}."
    elif not (largest <= claimed * (1 + 1e-3) and abs(f - result.fun) <= rounding):
        verdict.status = "failed"
        verdict.message = (
            f"At parcg's x, f is {f:.12g} and the largest gradient entry {largest:.2e}, where parcg claims "
            f"{result.fun:.12g} and at most {claimed:.2e}. Check that fun always gives the same answer for the same x."
        )
    elif not (result.converged and theirs.converged):
        who = "TAO" if result.converged else "parcg"
        verdict.message = f"PETSc confirms parcg's gradient, but {who} did not converge. TAO ended {theirs.reason}."
    elif abs(f - their_f) <= allowed:
        verdict.status = "passed"
        verdict.message = (
            f"PETSc confirms the gradient, and TAO's minimum differs by {abs(f - their_f):.1e}, where the gradients "
            f"and rounding allow {allowed:.1e}."
        )
    else:
        verdict.message = (
            f"PETSc confirms parcg's gradient, but TAO found a {'lower' if their_f < f else 'higher'} stationary "
            f"point, with f = {their_f:.12g}. A function that is not convex may have several."
        )
    return verdict


def _flat(part: Any) -> np.ndarray:
    return np.ravel(part.local if hasattr(part, "local") else part)


def _vector(team: Team, values: np.ndarray) -> Any:
    vector = PETSc.Vec().createMPI((len(values), PETSc.DECIDE), comm=team.comm)
    vector.setArray(values)
    return vector
