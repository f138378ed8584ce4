"""PETSc's verdict on a parcg result. None of parcg's kernels take part."""

import math
import sys
from typing import TYPE_CHECKING

import numpy as np

from parcg.gallery.random import uniform
from parcg.reference.verdicts import Validation

if TYPE_CHECKING:
    from parcg.reference.petsc_solver import PetscSolver
    from parcg.solvers.result import Result

_SAFETY = 10.0  # the smallest eigenvalue is estimated from above
_PETSC_MAY_MISS = 100.0  # its stopping test uses the recurrence, so its true residual can be above the tolerance
_INVERSE_ITERATIONS = 3


def validate(petsc: "PetscSolver", b: np.ndarray, x0: np.ndarray | None, result: "Result") -> Validation:
    """Check parcg's residual with PETSc's product, solve again with PETSc, and compare the solutions. Collective."""
    x, theirs = result.x.local, petsc.solve(b, x0)
    b_norm = petsc.norm(b) or 1.0
    goal = max(petsc.rtol, petsc.atol / b_norm)
    checked = petsc.residual_norm(b, x) / b_norm
    rounding = _product_rounding(petsc, x) / b_norm
    verdict = Validation(
        "inconclusive", "", theirs.iterations, theirs.seconds, theirs.history[np.isfinite(theirs.history)].tolist(),
        preconditioner=petsc.preconditioner, setup_seconds=petsc.setup_seconds,
        relative_residual=_finite(theirs.relative_residual), checked_residual=_finite(checked),
    )  # fmt: skip

    claimed = goal if result.converged else result.relative_residual
    if not checked <= claimed * (1 + 1e-6) + rounding and math.isfinite(claimed):
        verdict.status = "failed"
        verdict.message = (
            f"PETSc's product gives parcg's x a relative residual of {checked:.2e}, where parcg claims at most "
            f"{claimed:.2e}. Do not use this solution, and please report the case."
        )
    elif not result.converged:
        verdict.message = f"PETSc confirms parcg's residual, but parcg did not converge. PETSc ended {theirs.reason}."
    elif not (theirs.converged and theirs.relative_residual <= _PETSC_MAY_MISS * goal + rounding):
        verdict.message = (
            f"PETSc confirms parcg's residual, but has no solution to compare: it ended {theirs.reason} with a "
            f"relative residual of {theirs.relative_residual:.2e}."
        )
    else:
        _compare(petsc, x, theirs.x, (goal + theirs.relative_residual + rounding) * b_norm, verdict)
    return verdict


def _compare(petsc: "PetscSolver", x: np.ndarray, theirs: np.ndarray, residuals: float, verdict: Validation) -> None:
    """A (x - theirs) is the difference of the two residuals, so ‖x - theirs‖ ≤ `residuals` / λ_min."""
    size = petsc.norm(theirs) or 1.0
    verdict.difference = difference = petsc.norm(x - theirs) / size
    probe = uniform(np.arange(*petsc.matrix.getOwnershipRange())) - 0.25
    # ‖A v‖ / ‖v‖ bounds λ_min from above. PETSc's x gives a bound for nothing; only if that is too strict does
    # inverse iteration from a random vector sharpen it.
    vector, smallest = theirs, math.inf
    for attempt in range(_INVERSE_ITERATIONS + 1):
        if length := petsc.norm(vector):
            smallest = min(smallest, petsc.residual_norm(np.zeros_like(vector), vector) / length)
        verdict.allowed_difference = allowed = _SAFETY * residuals / smallest / size
        if difference <= allowed or attempt == _INVERSE_ITERATIONS:
            break
        if petsc.nullspace is not None:
            petsc.nullspace.remove(projected := petsc.vector(probe))
            probe = projected.getArray().copy()
        inverse = petsc.solve(probe / petsc.norm(probe))
        if not inverse.relative_residual < 0.1:
            verdict.message = "PETSc confirms parcg's residual, but could not estimate the conditioning to compare by."
            return
        vector = probe = inverse.x

    figures = f"by {difference:.1e}, where the tolerance and the conditioning allow {allowed:.1e}"
    if difference <= allowed:
        verdict.status, verdict.message = "passed", f"PETSc confirms the residual, and the solutions differ {figures}."
    else:
        verdict.status = "failed"
        verdict.message = f"The solutions differ {figures}. If A is singular, give its nullspace."


def _product_rounding(petsc: "PetscSolver", x: np.ndarray) -> float:
    """The likely size of the rounding error in PETSc's own A x."""
    magnitudes = petsc.rows.copy()
    np.abs(magnitudes.data, out=magnitudes.data)
    # Symmetry gives |a_ij|·|x_i| the same total weight as |a_ij|·|x_j|, which spares a second matrix and its halo.
    terms = np.abs(x) * np.asarray(magnitudes.sum(axis=1)).ravel() * np.sqrt(np.diff(magnitudes.indptr))
    size = sys.float_info.epsilon * petsc.norm(terms)
    return size if math.isfinite(size) else 0.0


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
