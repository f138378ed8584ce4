"""From a method's name to the method, and why `pipelined` or `auto` chose it."""

from statistics import median
from time import perf_counter

import numpy as np

from parcg.compiled import clock
from parcg.linalg.linear_map import LinearMap
from parcg.preconditioners.base import Preconditioner
from parcg.preconditioners.pointwise import Pointwise
from parcg.solvers.methods.base import Method
from parcg.solvers.methods.classic import Classic, PointwiseClassic
from parcg.solvers.methods.conjugate_directions import ConjugateDirections, GramSchmidt
from parcg.solvers.methods.coordinate_descent import CoordinateDescent
from parcg.solvers.methods.flexible import Flexible
from parcg.solvers.methods.pipelined_gv import PipelinedGV
from parcg.solvers.methods.pipelined_pr import PipelinedPR, PointwisePipelinedPR
from parcg.solvers.methods.single_reduction import SingleReduction
from parcg.solvers.methods.steepest_descent import SteepestDescent

_GENERAL = {
    kind.name: kind
    for kind in (Classic, SingleReduction, PipelinedGV, PipelinedPR, Flexible, SteepestDescent, CoordinateDescent)
}
_POINTWISE = {kind.name: kind for kind in (PointwiseClassic, PointwisePipelinedPR)}
_WITH_DIRECTIONS = {kind.name: kind for kind in (ConjugateDirections, GramSchmidt)}
_TRIAL_STEPS = 5


def build_method(
    name: str, A: LinearMap, M: Preconditioner, directions: np.ndarray | None = None
) -> tuple[Method, str]:
    """The method, and the reason if there was a choice. Collective."""
    if name in ("auto", "pipelined") and M.name == "cholesky":
        return Classic(A, M), "an exact factorisation needs one step, with nothing to overlap"
    if name == "auto":
        name, reason = _faster_method(A, M)
        return build_method(name, A, M)[0], reason
    if name == "pipelined" and (isinstance(M, Pointwise) or A.ownership.team.sum_block):
        predicting = (PointwisePipelinedPR if isinstance(M, Pointwise) else PipelinedPR)(A, M)
        predicting.tolerated_rounding = 12  # a restart wins back the half digit that this may cost
        return predicting, "it is the more accurate recurrence"
    if name == "pipelined":
        method = PipelinedGV(A, M)
        method.hands_over = True
        return method, "it applies the costly preconditioner least often"
    if name in _WITH_DIRECTIONS:
        return _WITH_DIRECTIONS[name](A, M, directions), ""
    return method_class(name, M)(A, M), ""


def method_class(name: str, M: Preconditioner) -> type[Method]:
    return (_POINTWISE if isinstance(M, Pointwise) and name in _POINTWISE else _GENERAL)[name]


def lock_step_class(M: Preconditioner) -> type[Method]:
    """The plain recurrence that suits M, which takes any number of columns."""
    return method_class("flexible" if M.may_vary else "classic", M)


def _faster_method(A: LinearMap, M: Preconditioner) -> tuple[str, str]:
    if A.ownership.team.size == 1:
        return "classic", "one rank has no reduction to hide"
    trials = {}
    for name in ("classic", "pipelined"):
        method = build_method(name, A, M)[0]
        try:
            trials[name] = _time_steps(method)
        finally:
            method.sums.abandon()
    figures = "; ".join(
        f"{name} {1e3 * work:.3g} ms of work and {1e3 * wait:.3g} ms waiting for reductions"
        for name, (work, wait) in trials.items()
    )
    return min(trials, key=lambda name: sum(trials[name])), f"a trial step took: {figures}"


def _time_steps(method: Method) -> tuple[float, float]:
    """The mean over the ranks of a step's median seconds of work and of waiting."""
    team, size = method.A.ownership.team, method.A.ownership.local_size
    method.start(np.random.default_rng(team.rank).normal(size=size), goal=1e-8)
    step, work, wait = method.prepare(), [], []
    for _ in range(_TRIAL_STEPS):
        began, waited = perf_counter(), clock.read()[clock.REDUCTION_WAIT]
        step()
        wait.append(float(clock.read()[clock.REDUCTION_WAIT] - waited))
        work.append(perf_counter() - began - wait[-1])
    return team.sum(median(work)) / team.size, team.sum(median(wait)) / team.size
