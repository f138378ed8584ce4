"""The costs from which `auto` chooses, beside measured ones."""

from collections.abc import Callable
from time import process_time
from typing import Any

import numpy as np

import parcg
from benchmarks import systems
from benchmarks.cases import Selection
from benchmarks.table import Table
from benchmarks.timing import team
from parcg.api.solver import engine_of
from parcg.preconditioners.build import build_preconditioner
from parcg.preconditioners.cholesky import Cholesky, plan_factors
from parcg.preconditioners.costs import Costs
from parcg.preconditioners.options import AutoOptions, JacobiOptions

_SYSTEMS = (
    ("poisson", 0.12), ("poisson", 0.4), ("image", 0.4), ("network", 0.2), ("tetrahedra", 0.5), ("plate", 0.25),
    ("plate", 0.6), ("frame", 0.5), ("hdiv", 0.7), ("ipm", 0.6),
)  # fmt: skip
_STEPS = 10


def run(selection: Selection) -> None:
    table = Table(
        "Milliseconds of CPU time (over auto's estimate)", "System", "Rows", "jacobi step", "amg set-up", "amg step",
        "Round of search", "Ordering", "Factorisation", "cholesky step", visible=team.is_root,
    )  # fmt: skip
    for name, scale in _SYSTEMS:
        if any(part in name for part in selection.wanted):
            system = systems.cached(name, scale)
            _measure(system)  # loads the kernels
            table.add(
                name, len(system.b), *(f"{1e-6 * own:.3g} ({own / guess:.1f})" for own, guess in _measure(system))
            )


def _measure(system: systems.System) -> list[tuple[float, float]]:
    """Pairs of measured and estimated nanoseconds."""
    A = parcg.Matrix.from_global(system.A)
    engine = engine_of(parcg.Solver(A, "classic", rtol=0.0))
    backend, b = engine.backend, np.random.default_rng(0).normal(size=len(A.owned))
    costs = Costs(len(system.b), system.A.nnz, team.size)

    def step(M: Any, steps: int) -> tuple[float, float]:
        engine.use_preconditioner(M)
        times = []
        for engine.stopping.max_iterations in (1, 1, 1 + steps):
            times.append(_timed(lambda: engine.run(b))[0])
        return (times[2] - times[1]) / steps, costs.step(M)

    pairs = [step(build_preconditioner(JacobiOptions(), backend, None), 10 * _STEPS)]
    setup, amg = _timed(lambda: build_preconditioner(AutoOptions(), backend, None))
    pairs += [(setup, costs.amg.setup), step(amg, _STEPS), (_timed(amg.improve)[0], costs.search.setup)]
    ordering, factors = _timed(lambda: plan_factors(backend.map))
    setup, cholesky = _timed(lambda: Cholesky(backend.map, factors, system.singular))
    application = _timed(lambda: cholesky.apply(b, np.empty_like(b)))[0]
    return [*pairs, (ordering, costs.ordering), (setup, factors.cost.setup), (application, costs.step(cholesky))]


def _timed(work: Callable[[], Any]) -> tuple[float, Any]:
    began = process_time()
    outcome = work()
    return 1e9 * team.max(process_time() - began), outcome
