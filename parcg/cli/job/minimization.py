"""The job for a minimisation: build, minimise, write, validate."""

from dataclasses import asdict, replace
from time import perf_counter
from typing import Any

import numpy as np

from parcg.api.minimize import run_minimizer
from parcg.cli.checkpoints.checkpointer import Checkpointer
from parcg.cli.config.python_source import PythonSource
from parcg.cli.config.settings import MinimizeSettings
from parcg.cli.job import validating
from parcg.cli.job.finishing import comparison, prepare_output, store_outcome
from parcg.cli.job.objective import Task, build_task
from parcg.cli.output.progress import Progress, say
from parcg.cli.output.results import amend_record, new_record
from parcg.optimize.objective import Objective
from parcg.optimize.result import MinimizeResult
from parcg.parallel.ownership import Ownership
from parcg.parallel.team import Team
from parcg.reference.verdicts import TaoValidation

_REPORTED = (
    "status", "converged", "message", "iterations", "evaluations", "fun", "gradient_norm", "relative_residual",
    "method", "preconditioner",
)  # fmt: skip


def run_minimization(settings: MinimizeSettings, team: Team, resume: bool) -> dict[str, Any]:
    """Return the content of result.json. Collective."""
    no_validation, began = validating.reason_to_skip(settings, team), perf_counter()
    task, solver = build_task(settings, team), settings.solver
    no_validation = no_validation or validating.reason_of_size(settings, team, task.ownership.local_size)
    built = perf_counter()
    _warm_up(settings, task)
    seconds = {"read": team.max(built - began), "compile": team.max(perf_counter() - built)}
    checkpointer = prepare_output(settings, task.ownership, task.identity, task.problem.x0)
    result = _minimize(settings, task, checkpointer, resume)

    means = team.sum(np.array(list(result.seconds.values()))) / team.size
    record = new_record(
        "minimize", settings, team, **{key: getattr(result, key) for key in _REPORTED},
        beta=solver.beta if solver.method == "cg" else None, line_search=solver.options().line_search,
        rows=task.ownership.global_size, nonzeros=None, layout=None,
        seconds=seconds | dict(zip(result.seconds, means.tolist(), strict=True)),
    )  # fmt: skip
    history = {
        "iteration": np.arange(result.iterations + 1),
        "fun": result.fun_history,
        "gradient_norm": result.history,
        "evaluations": result.evaluation_history,
    }
    to_validate = store_outcome(
        settings, task.ownership, result.x.local, history, record, checkpointer, no_validation,
        lambda reason: asdict(TaoValidation("skipped", reason)),
    )  # fmt: skip
    say(team, record["message"])
    say(team, "seconds: solve {solve:.3f}, of which the objective {objective:.3f}".format(**record["seconds"]))
    if to_validate:
        _validate(settings, task, result, record)
    say(team, "Validation {status}: {message}".format(**record["validation"]))
    return record


def _minimize(settings: MinimizeSettings, task: Task, checkpointer: Checkpointer, resume: bool) -> MinimizeResult:
    team, problem, solver = task.ownership.team, task.problem, settings.solver
    rule = f" with the {solver.beta} rule" if solver.method == "cg" else ""
    say(team, f"objective: {task.name}, {task.ownership.global_size:,} unknowns")
    for note in task.notes:
        say(team, note)
    say(team, f"method: {solver.method}{rule}, {solver.options().line_search} line search\n")
    snapshot = checkpointer.load() if resume else None
    if resume:
        start = "There is no checkpoint to resume from, so the minimisation starts afresh."
        say(team, start if snapshot is None else f"Resuming after iteration {snapshot.iteration:,}.")
    with Progress(team, "largest gradient entry", solver.gtol, solver.max_iterations) as progress:
        return run_minimizer(
            Objective(problem.fun, problem.hessian_product, task.ownership), problem.x0, solver.options(),
            task.preconditioner, lambda state: progress.update(state.iteration, state.residual_norm), checkpointer,
            snapshot,
        )  # fmt: skip


def _warm_up(settings: MinimizeSettings, task: Task) -> None:
    """Load the kernels, so that this is not timed as solving. The user's own function is not called for it."""
    weights = np.array([1.0, 3.0, 10.0])
    bowl = Objective(lambda x: (0.5 * weights @ x**2, weights * x), None, Ownership.even(Team.alone(), 3))
    run_minimizer(bowl, np.ones(3), replace(settings.solver.options(), gtol=0.0, max_iterations=2))
    if not isinstance(settings.minimize, PythonSource):
        Objective(task.problem.fun, None, task.ownership).evaluate(np.zeros(task.ownership.local_size))


def _validate(settings: MinimizeSettings, task: Task, result: MinimizeResult, record: dict[str, Any]) -> None:
    from parcg.reference.tao import validate_minimum

    team, solver, began = task.ownership.team, settings.solver, perf_counter()
    say(team, "Validating with PETSc's TAO...")
    tao = validate_minimum(team, task.problem.fun, task.problem.x0, result, solver.gtol, solver.max_iterations)
    seconds = record["seconds"] | {"validate": team.max(perf_counter() - began)}
    amend_record(settings, team, record, validation=asdict(tao), seconds=seconds)
    rows = [
        ("", "parcg", "PETSc TAO", ""),
        ("method", result.method, "cg", ""),
        ("preconditioner", result.preconditioner, "none", ""),
        ("iterations", result.iterations, tao.iterations, ","),
        ("evaluations", result.evaluations, tao.evaluations, ","),
        ("f", result.fun, tao.fun, ".10g"),
        ("largest gradient", result.gradient_norm, tao.gradient_norm, ".2e"),
        ("solve seconds", seconds["solve"], tao.solve_seconds, ".3f"),
    ]
    say(team, comparison(rows))
