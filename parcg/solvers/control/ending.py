"""From a solve that has its status to its Result. Only one that failed pays for any product here."""

import math

import numpy as np

from parcg.linalg.arrays import dots, norm
from parcg.solvers.control.advice import Ending, explain
from parcg.solvers.control.driver import Driver
from parcg.solvers.control.judge import Measurement
from parcg.solvers.diagnostics import Diagnostics
from parcg.solvers.nullspace import null_defect
from parcg.solvers.probes import asymmetry, product, scrambled
from parcg.solvers.result import Result

_LONG_SOLVE = 1e3  # the factor that its residual falls by


def result_of(driver: Driver) -> Result:
    """Of the seconds, only those of the set-up are filled in. Collective."""
    setup, judge, measured = driver.setup, driver.judge, driver.finish()
    status, M, diagnostics = driver.status, setup.M, driver.diagnostics(measured)
    assert status is not None
    if (conversion := setup.backend.map.conversion) is not None:
        driver.notes += conversion.describe(setup.backend.is_complex)
        if status == "stagnated" and norm(setup.backend.team, driver.b) > 1e3 * judge.b_norm:
            driver.notes.append("‖b‖ is tiny beside the terms of A x: scale the fixed rows up to the others' size.")
    norms = driver.history.norms[driver.history.spectrum_start :]
    if M.name != "custom" and (note := setup.freshness.judge(norms, status == "converged")):
        driver.notes.append(note)
    if M.reason and not driver.history.spectrum_start:
        driver.notes.append(M.reason)
    ending = Ending(
        status,
        driver.policy.iteration,
        measured.norm / (judge.b_norm or 1.0),
        judge.tolerance,
        driver.method.name,
        "auto" if setup.reviewer else M.name,
        error_estimate=_error_estimate(driver, measured, diagnostics) if driver.method.is_cg else None,
        has_entries=setup.backend.nonzeros is not None,
        has_diagonal=setup.backend.map.diagonal is not None,
        notes=driver.notes,
    )
    if judge.penalties and measured.removable > judge.hidden_target:
        ending.unmet = f"penalties hide the other rows, whose own is {measured.removable / judge.hidden_norm:.2e}"
    elif driver.error_defect(measured) > judge.tolerance:
        ending.unmet = "the estimated error is still above error_rtol"
    if status not in ("converged", "interrupted"):
        _examine_failure(ending, driver, measured)
    return Result(
        x=setup.backend.to_vector(measured.x),
        status=status,
        message=explain(ending),
        iterations=ending.iterations,
        relative_residual=ending.relative_residual,
        history=driver.history.norms.copy(),
        method=setup.method.name,
        preconditioner=M.name,
        seconds={"setup": setup.setup_seconds},
        error_estimate=ending.error_estimate,
        _diagnostics=diagnostics,
        _is_suspect=ending.is_suspect,
    )


def _error_estimate(driver: Driver, measured: Measurement, diagnostics: Diagnostics | None) -> float:
    """CG's coefficients give the error in the A-norm, and its last direction the ratio of the two norms there.

    That is blind to rows that CG has yet to notice, so the estimate is at least what a Jacobi step would change.
    """
    setup, judge, nullspace = driver.setup, driver.judge, driver.setup.nullspace
    if diagnostics is None or not measured.length:  # b or x is zero
        return float(judge.b_norm != 0)
    error, from_steps = measured.scaled, diagnostics.likely_error()
    if from_steps:
        p, image = driver.method.direction(driver.column)
        if nullspace is not None:
            nullspace.remove_from(p := p.copy())
        squares, energy = dots(setup.backend.team, p, p, image)
        if not (0 < squares < math.inf and 0 < energy < math.inf):  # x itself is the next best direction
            squares, energy = 1.0, judge.b_norm / measured.length
        error = max(error, math.sqrt(squares) / math.sqrt(energy) * from_steps * judge.b_norm)
    # A warm start leaves few steps to learn from, so then the last long solve says what such a residual means.
    if driver.history.norms[0] > _LONG_SOLVE * measured.removable > 0:
        setup.error_per_residual = error / measured.removable
    error = max(error, setup.error_per_residual * measured.removable)
    return max(error / measured.length, 0.0 if from_steps else measured.removable / judge.hidden_norm)


def _examine_failure(ending: Ending, driver: Driver, measured: Measurement) -> None:
    setup, judge, M = driver.setup, driver.judge, driver.method.M
    A, numbering, team = setup.backend.map, setup.backend.numbering, setup.backend.team
    ending.null_part, ending.has_risen = driver.null_part / (judge.b_norm or 1.0), driver.has_risen
    if ending.status == "inconsistent":
        return
    if setup.nullspace is None:
        ending.constant_is_null = null_defect(A, np.ones(A.ownership.local_size)) <= 1e-13
    else:
        ending.null_defect = setup.nullspace.defect
        ending.is_held_by_null_space = measured.removable < 0.5 * measured.norm and not judge.penalties
    ending.asymmetry = setup.asymmetry()
    if M.may_vary:
        ending.preconditioner_asymmetry = asymmetry(M, numbering)
    if ending.status == "stagnated":
        z = scrambled(numbering, 0)
        ending.at_rounding_level = judge.is_at_rounding_level(measured, norm(team, product(A, z)) / norm(team, z))
