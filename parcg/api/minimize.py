"""`minimize`."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from time import perf_counter
from typing import Any, cast

import numpy as np

from parcg.api.solver import Solver, engine_of, warn_unless_converged
from parcg.errors import InputError
from parcg.linalg.arrays import real_array
from parcg.linalg.numbering import Numbering
from parcg.linalg.operator import Operator, backend_of
from parcg.linalg.vector import Vector, local_part
from parcg.optimize.descent import SteepestDescent
from parcg.optimize.driver import Driver
from parcg.optimize.lbfgs import LBFGS
from parcg.optimize.line import Line
from parcg.optimize.nesterov import Nesterov
from parcg.optimize.newton_cg import NewtonCG
from parcg.optimize.nonlinear_cg import NonlinearCG
from parcg.optimize.objective import Function, HessianProduct, Objective
from parcg.optimize.options import Options
from parcg.optimize.result import MinimizeResult, MinimizeState
from parcg.parallel.ownership import Ownership
from parcg.parallel.team import Team
from parcg.preconditioners.base import Preconditioner
from parcg.preconditioners.custom import Custom
from parcg.solvers.control.supervision import Snapshot, Supervisor

Callback = Callable[[MinimizeState], object]

_METHODS = {
    "cg": NonlinearCG,
    "steepest-descent": SteepestDescent,
    "lbfgs": LBFGS,
    "newton-cg": NewtonCG,
    "nesterov": Nesterov,
}


def minimize(
    fun: Function, x0: Any, comm: Any = None, method: str = "cg", beta: str = "polak-ribiere-plus", gtol: float = 1e-6,
    max_iterations: int = 100_000, *, line_search: str = "strong-wolfe", restarts: Iterable[str] | None = None,
    period: int | None = None, memory: int = 10, preconditioner: Operator | Solver | None = None,
    hessian_product: HessianProduct | None = None, callback: Callback | None = None,
) -> MinimizeResult:  # fmt: skip
    """Minimise a smooth function, until no entry of its gradient exceeds `gtol`. Collective.

    `x0` is this rank's part of the start, and `fun(x_local)` returns this rank's share of f and its part of the
    gradient. `method` is cg, steepest-descent, nesterov, lbfgs (keeping `memory` steps) or newton-cg (with
    `hessian_product(x_local, v_local)`, or else differences of gradients). `line_search` is strong-wolfe, exact or
    backtracking, which nesterov always uses. The `restarts` of cg are any of periodic (every `period` steps),
    orthogonality, uphill and stale; by default those that suit `beta`. `preconditioner` is an Operator that applies an
    approximate inverse Hessian, or a Solver to borrow one from. Warns, and returns the best point seen, if it does not
    converge.
    """
    team = x0._ownership.team if comm is None and isinstance(x0, Vector) else Team.of(comm)
    with team.together():
        options = Options(method, beta, line_search, restarts, period, memory, gtol, max_iterations)
    ownership, x0 = starting_point(x0, team)
    result = run_minimizer(Objective(fun, hessian_product, ownership), x0, options, preconditioner, callback)
    return cast(MinimizeResult, warn_unless_converged(result))


def starting_point(x0: Any, team: Team) -> tuple[Ownership, np.ndarray]:
    """The lengths of the ranks' parts of x0 say who owns what. Collective."""
    with team.together():
        given = x0.getArray(readonly=True) if hasattr(x0, "getOwnershipRange") else getattr(x0, "local", x0)
        values = np.atleast_1d(real_array(given, "x0"))
        if values.size != len(values):
            raise InputError(f"x0 must be a vector, not of the shape {values.shape}: flatten it with ravel().")
    ownership = Ownership.from_local_size(team, len(values))
    if ownership.global_size == 0:
        raise InputError("x0 is empty on every rank, so there is nothing to minimise.")
    return ownership, local_part(values.ravel(), ownership, "x0")


def run_minimizer(
    objective: Objective, x0: np.ndarray, options: Options, preconditioner: Any = None,
    callback: Callback | None = None, supervisor: Supervisor | None = None, resume: Snapshot | None = None,
) -> MinimizeResult:  # fmt: skip
    began, team = perf_counter(), objective.ownership.team
    with team.together():
        objective.require_functions()
        if callback is not None and not callable(callback):
            raise InputError(f"callback must be a function callback(state), not {type(callback).__name__}.")
        M = _preconditioner(preconditioner, objective.ownership)
    settings = (options, M is None, objective.has_hessian)
    if team.any(settings != team.broadcast(settings)):
        raise InputError("The ranks were given different settings for minimize: every rank must pass the same ones.")
    line = Line(objective, M, memory_rows=2 * options.memory if options.method == "lbfgs" else 0)
    driver = Driver(_METHODS[options.method](line, options), callback, supervisor)

    setup_seconds = perf_counter() - began
    with np.errstate(all="ignore"):  # a step outside f's domain is taken back
        cause = driver.minimize(x0, resume)

    funs, norms, evaluations = (np.array(series) for series in driver.series.values())
    fun, first, largest = float(funs[-1]), float(norms[0]), float(norms[-1])
    return MinimizeResult(
        x=driver.current(),
        status=cause.status,
        message=cause.explain(len(funs) - 1, objective.evaluations, fun, largest, options.gtol),
        iterations=len(funs) - 1,
        relative_residual=largest / (first or 1.0),
        history=norms,
        method=options.method,
        preconditioner="none" if M is None else M.name,
        seconds={"setup": setup_seconds, **driver.seconds()},
        fun=fun,
        gradient_norm=largest,
        evaluations=objective.evaluations,
        fun_history=funs,
        evaluation_history=evaluations.astype(np.int64),
    )


def _preconditioner(given: Any, ownership: Ownership) -> Preconditioner | None:
    if given is None or (isinstance(given, str) and given.lower() == "none"):
        return None
    if isinstance(given, Solver):
        backend = replace(engine_of(given).backend, map=engine_of(given).M)
    elif isinstance(given, Operator):
        backend = backend_of(given)
    else:
        raise InputError(
            f"preconditioner must be a parcg.Operator that applies an approximate inverse Hessian, not {given!r}. For "
            "a named one, pass parcg.Solver(H, preconditioner=name), where H is a Matrix that resembles the Hessian."
        )
    if not backend.numbering.user.matches(ownership):
        raise InputError(
            f"The preconditioner ({backend.numbering.user.global_size} rows) must have the same communicator as x0 "
            f"({ownership.global_size} entries) and own the same rows on each rank."
        )
    M = Custom(backend if isinstance(given, Solver) else given, Numbering(ownership))
    M.name = engine_of(given).M.name if isinstance(given, Solver) else M.name
    return M
