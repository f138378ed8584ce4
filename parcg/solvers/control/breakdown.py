"""After a method has failed: whether the system is at fault or only rounding, and where it had been at its best."""

import math

import numpy as np

from parcg.linalg.arrays import norm
from parcg.linalg.linear_map import LinearMap
from parcg.solvers.methods.base import Method
from parcg.solvers.methods.choice import lock_step_class
from parcg.solvers.nullspace import Nullspace
from parcg.solvers.options import Status
from parcg.solvers.probes import energy


def diagnose(method: Method, column: int, nullspace: Nullspace | None) -> Status | None:
    """Repeat the failed sums with real products, since a recurrence that has drifted proves nothing. Collective."""
    for status, operator, vector in (
        ("indefinite_preconditioner", method.M, method.residual(column)),
        ("indefinite_matrix", method.A, method.refused_direction(column)),
    ):
        found = _energy(operator, vector, nullspace)
        if found is not None and not found > 0:
            return status if found <= 0 else "non_finite"  # type: ignore[return-value]
    return None


def retrace(method: Method, residual: np.ndarray, target: float, steps: int) -> np.ndarray:
    """CG's iterate with the lowest residual in about so many steps, or the first that is below `target`. Collective."""
    plain = lock_step_class(method.M)(method.A, method.M)
    plain.start(residual, target)
    step, scalars = plain.prepare(), plain.scalars[0]
    lowest, best = scalars["rr"], plain.solution()
    for _ in range(steps + (steps + 3) // 4):  # another recurrence rounds differently
        if scalars["refused"] or lowest <= target * target:
            break
        step()
        if scalars["rr"] < 0.8 * lowest:
            lowest, best = scalars["rr"], plain.solution()
    return best


def _energy(operator: LinearMap, vector: np.ndarray, nullspace: Nullspace | None) -> float | None:
    team = operator.ownership.team
    length = norm(team, vector)
    if not 0 < length < math.inf:
        return None
    unit = vector / length
    if nullspace is not None:
        nullspace.remove_from(unit)
        if norm(team, unit) < 1e-6:
            return None
    return energy(operator, unit)
