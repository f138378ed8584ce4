"""When PETSc validates a job, and its verdict on all the right-hand sides. Everything here is collective."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from parcg.cli.checkpoints.signals import stop_requested
from parcg.cli.config.settings import Settings
from parcg.cli.job.columns import Column
from parcg.cli.job.system import System, build_petsc_solver
from parcg.errors import InputError
from parcg.linalg.operator import backend_of
from parcg.linalg.vector import Vector
from parcg.parallel.team import Team
from parcg.reference.validation import validate
from parcg.reference.verdicts import Validation
from parcg.solvers.result import Result

_WORST_FIRST = ("failed", "inconclusive", "passed")


def reason_to_skip(settings: Settings, team: Team) -> str | None:
    """Why there will be no validation, as a sentence. With `validate: petsc` that is an error."""
    if settings.validate == "none":
        return "The problem file says validate: none."
    from parcg.reference.availability import petsc_problem
    from parcg.reference.trial_import import import_crash

    problem = team.from_root(import_crash) or petsc_problem(team)
    return None if problem is None else excuse(settings, f"{problem}; `parcg doctor` says how to mend that")


def reason_of_size(settings: Settings, team: Team, local_rows: int, local_nonzeros: int = 0) -> str | None:
    """The same, once the problem is known and nothing else stands in the way."""
    from parcg.reference.availability import index_problem

    problem = index_problem(team, local_rows, local_nonzeros)
    return None if problem is None else excuse(settings, problem)


def excuse(settings: Settings, obstacle: str) -> str:
    if settings.validate == "petsc":
        raise InputError(f"validate: petsc is not possible, because {obstacle}. To solve anyway, set validate: auto.")
    return f"{obstacle}."


def skipped(reason: str) -> dict[str, Any]:
    return asdict(Validation("skipped", reason))


def validate_columns(settings: Settings, system: System, columns: list[Column], used: str) -> list[Validation]:
    """With one set-up of PETSc's nearest to the preconditioner that was `used`."""
    petsc = build_petsc_solver(settings, system, chosen=used)
    petsc.stop_when(stop_requested)
    verdicts = [validate(petsc, *system.real_column(k), _as_result(column, system)) for k, column in enumerate(columns)]
    petsc.destroy()
    return verdicts


def overall(verdicts: list[Validation]) -> Validation:
    """The worst verdict, with the iterations and seconds of all."""
    if len(verdicts) == 1:
        return verdicts[0]
    k = min(range(len(verdicts)), key=lambda k: _WORST_FIRST.index(verdicts[k].status))
    which = f"All {len(verdicts)} columns pass. The first" if verdicts[k].status == "passed" else f"Column {k}"
    residuals = [verdict.relative_residual for verdict in verdicts if verdict.relative_residual is not None]
    return replace(
        verdicts[k],
        message=f"{which}: {verdicts[k].message}",
        iterations=sum(verdict.iterations or 0 for verdict in verdicts),
        relative_residual=max(residuals) if len(residuals) == len(verdicts) else None,
        solve_seconds=sum(verdict.solve_seconds or 0.0 for verdict in verdicts),
        history=verdicts[0].history,
    )


def _as_result(column: Column, system: System) -> Result:
    """The column may have come from a checkpoint, which keeps no Result."""
    claims = {key: column.outcome[key] for key in ("status", "message", "iterations", "relative_residual", "seconds")}
    x, history = Vector(backend_of(system.A).numbering.user, column.x.view(np.float64)), column.history["residual_norm"]
    return Result(x=x, history=history, method="", preconditioner="", **claims)
