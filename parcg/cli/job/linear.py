"""The job for a linear system: build, solve, write, validate."""

import math
from dataclasses import asdict
from time import perf_counter
from typing import Any

import numpy as np

from parcg.api.solver import Solver, engine_of
from parcg.cli.checkpoints.checkpointer import Checkpointer
from parcg.cli.config.settings import Settings
from parcg.cli.job import summary, validating
from parcg.cli.job.columns import Column, ColumnSolver
from parcg.cli.job.compile_time import timed_setup
from parcg.cli.job.finishing import prepare_output, store_outcome
from parcg.cli.job.system import System, build_solver, build_system
from parcg.cli.output.progress import say
from parcg.cli.output.results import amend_record, new_record
from parcg.linalg.layout import describe_layout
from parcg.linalg.matrix import Matrix
from parcg.linalg.operator import backend_of
from parcg.parallel.team import Team
from parcg.solvers.options import CG_METHODS
from parcg.solvers.result import State


def run_linear(settings: Settings, team: Team, resume: bool) -> dict[str, Any]:
    """Return the content of result.json. Collective."""
    no_validation = validating.reason_to_skip(settings, team)
    system = build_system(settings, team, keep_rows=no_validation is None)
    if no_validation is None and system.rows is None:
        no_validation = validating.excuse(settings, "PETSc cannot be given the rows of a matrix-free operator")
    elif no_validation is None and system.rows is not None:
        parts = 1 + system.is_complex
        no_validation = validating.reason_of_size(settings, team, parts * len(system.b), parts**2 * system.rows.nnz)
    checkpointer = prepare_output(settings, backend_of(system.A).numbering.user, system.identity, system.b)
    columns, record = _solve(settings, system, checkpointer, resume)

    x, history = _solution(system, columns), _history(system, columns)
    to_validate = store_outcome(
        settings, system.ownership, x, history, record, checkpointer, no_validation, validating.skipped
    )
    del x
    say(team, summary.describe_outcome(record))
    if to_validate:
        _validate(settings, system, columns, record)
    say(team, summary.side_by_side(record))
    return record


def _solve(
    settings: Settings, system: System, checkpointer: Checkpointer, resume: bool
) -> tuple[list[Column], dict[str, Any]]:
    """The solver lives only in here, so that its memory is free for PETSc."""
    A, team, count = system.A, system.ownership.team, system.b.shape[1]
    layout, nonzeros = (describe_layout(A), backend_of(A).nonzeros) if isinstance(A, Matrix) else (None, None)
    say(team, summary.describe_matrix(settings, A.shape[0], nonzeros, layout))
    say(team, f"right-hand side: {system.rhs_description}{f', {count} columns' * (count > 1)}")
    for note in system.notes:
        say(team, note)
    snapshot = checkpointer.load() if resume else None
    if resume and snapshot is None:
        say(team, "There is no checkpoint to resume from, so the solve starts afresh.")
    method = settings.solver.method
    if snapshot is not None and method == "auto" and snapshot.scalars["method"] in CG_METHODS:
        # New timings might choose another, and lose the Krylov space.
        method = "pipelined" if snapshot.scalars["method"].startswith("pipelined") else snapshot.scalars["method"]

    seconds = dict(system.seconds)
    with timed_setup(team, seconds):
        solver = build_solver(settings, system, method)
    say(team, f"{solver}\n")
    # Two spare iterations cost little beside the hundreds of a Jacobi solve, or where kernels outweigh the set-up.
    if isinstance(A, Matrix) and (engine_of(solver).M.is_cheap or seconds["compile"] > seconds["setup"]):
        seconds["compile"] += team.max(_warm_up(solver, system))

    columns = ColumnSolver(settings.solver, system, solver, checkpointer).solve(snapshot)
    outcome = columns[0].outcome if count == 1 else _overall([column.outcome for column in columns], count)
    engine = engine_of(solver)
    method = "classic" if count > 1 and engine.can_lock_step else engine.method.name
    record = new_record(
        "linear", settings, team, **outcome | {"seconds": seconds | outcome["seconds"]}, rows=A.shape[0],
        nonzeros=nonzeros, method=method, preconditioner=engine.M.name,
        layout=layout and asdict(layout),
    )  # fmt: skip
    if reason := engine_of(solver).M.reason:
        record["preconditioner_reason"] = reason
    return columns, record


def _validate(settings: Settings, system: System, columns: list[Column], record: dict[str, Any]) -> None:
    team, began = system.ownership.team, perf_counter()
    say(team, "Validating with PETSc...")
    verdicts = validating.validate_columns(settings, system, columns, record["preconditioner"])
    changes: dict[str, Any] = {
        "validation": asdict(validating.overall(verdicts)),
        "seconds": record["seconds"] | {"validate": team.max(perf_counter() - began)},
    }
    if "columns" in record:
        changes["columns"] = [c.outcome | {"validation": asdict(v)} for c, v in zip(columns, verdicts, strict=True)]
    amend_record(settings, team, record, **changes)


def _warm_up(solver: Solver, system: System) -> float:
    """Take two iterations, so that loading their kernels is not timed as solving. Return the seconds."""
    began, engine = perf_counter(), engine_of(solver)
    reviewer, engine.reviewer = engine.reviewer, None  # auto's choices must not depend on whether this ran
    engine.run(*system.column(0), State.stop)
    engine.reviewer = reviewer
    return perf_counter() - began


def _overall(outcomes: list[dict[str, Any]], count: int) -> dict[str, Any]:
    """The status of the first column that failed, the worst residual, and the iterations and seconds of all."""
    failed = [k for k, outcome in enumerate(outcomes) if not outcome["converged"]]
    k = next((k for k in failed if outcomes[k]["status"] == "interrupted"), failed[0] if failed else 0)
    residuals = [outcome["relative_residual"] for outcome in outcomes] + [1.0] * (count - len(outcomes))
    worst = max(residuals, key=lambda value: math.inf if math.isnan(value) else value)
    message = f"All {count} columns converged: the largest relative residual is {worst:.2e}."
    if suspect := [k for k, outcome in enumerate(outcomes) if outcome.get("suspect")]:
        message += f" Column {suspect[0]}: {outcomes[suspect[0]]['message']}"
    if failed:
        message = f"{len(outcomes) - len(failed)} of {count} columns converged. Column {k}: {outcomes[k]['message']}"
    return outcomes[k] | {
        "message": message,
        "iterations": sum(outcome["iterations"] for outcome in outcomes),
        "relative_residual": worst,
        "suspect": bool(suspect),
        "error_estimate": max(filter(None, (outcome.get("error_estimate") for outcome in outcomes)), default=None),
        "seconds": {phase: sum(outcome["seconds"][phase] for outcome in outcomes) for phase in outcomes[0]["seconds"]},
        "columns": outcomes,
    }


def _solution(system: System, columns: list[Column]) -> np.ndarray:
    """Columns that an interruption left unstarted are zero."""
    if system.b.shape[1] == 1:
        return columns[0].x
    x = np.zeros(system.b.shape, system.b.dtype)
    for k, column in enumerate(columns):
        x[:, k] = column.x
    return x


def _history(system: System, columns: list[Column]) -> dict[str, np.ndarray]:
    lengths = [len(column.history["residual_norm"]) for column in columns]
    table = {"column": np.repeat(np.arange(len(columns)), lengths)} if system.b.shape[1] > 1 else {}
    table["iteration"] = np.concatenate([np.arange(length) for length in lengths])
    return table | {name: np.concatenate([column.history[name] for column in columns]) for name in columns[0].history}
