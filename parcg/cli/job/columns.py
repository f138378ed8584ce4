"""Solves the right-hand sides with one set-up, and keeps the finished ones in each checkpoint."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from parcg.api.solver import Solver, engine_of
from parcg.cli.checkpoints.checkpointer import Checkpointer
from parcg.cli.config.settings import SolverSettings
from parcg.cli.job.observer import JobObserver, Stopwatch, TrueError
from parcg.cli.job.system import System
from parcg.cli.output.progress import Progress, say
from parcg.linalg.arrays import norm
from parcg.solvers.control.judge import Judge
from parcg.solvers.control.supervision import Snapshot
from parcg.solvers.engine import Engine
from parcg.solvers.result import Result
from parcg.solvers.sequences.many import WIDEST, ManySolves

_HISTORIES = ("residual_norm", "relative_residual", "error_estimate", "error")


@dataclass
class Column:
    """A finished solve."""

    outcome: dict[str, Any]  # its keys of result.json
    x: np.ndarray
    history: dict[str, np.ndarray]


class ColumnSolver:
    """The `Supervisor` of its own solves, so that it can add to their snapshots. Collective."""

    def __init__(self, settings: SolverSettings, system: System, solver: Solver, checkpointer: Checkpointer) -> None:
        self._settings, self._system, self._solver, self._checkpointer = settings, system, solver, checkpointer
        self._team = system.ownership.team
        self._true_error = None if system.exact is None else TrueError(system, solver)
        self._finished: dict[int, Column] = {}
        self._errors: dict[int, float] = {}
        self.request, self.every = checkpointer.request, checkpointer.every

    def solve(self, resume: Snapshot | None) -> list[Column]:
        """After an interruption the list ends with the last column that was begun."""
        count, engine = self._system.b.shape[1], engine_of(self._solver)
        together = count > 1 and engine.can_lock_step
        waiting = list(range(count))
        if resume is not None:
            self._finished = finished = _finished_columns(resume, self._system.b.dtype)
            current = resume.scalars["job"].get("column", min(set(waiting) - finished.keys(), default=0))
            waiting = sorted((k for k in waiting if not self._stands(k)), key=lambda k: k != current)
            where = f", with {count - len(waiting)} of {count} columns finished" if count > 1 else ""
            say(self._team, f"Resuming from the checkpoint at iteration {resume.iteration}{where}.")
            if "under_way" in resume.scalars and not together:
                resume = None
        while waiting:
            self._current = waiting[0]
            if together and (resume is None or "under_way" in resume.scalars):
                self._solve_together(engine, waiting, resume)
                break
            column, resume = self._solve_column(engine, waiting.pop(0), resume), None
            self._keep(self._current, column)
            if column.outcome["status"] == "interrupted":
                break
        return [self._finished[k] for k in sorted(self._finished)]

    def save(self, snapshot: Snapshot) -> None:
        seconds, finished = self._stopwatch.read(), self._finished
        with self._stopwatch.paused():
            outcomes = [column.outcome for column in finished.values()]
            snapshot.scalars["job"] = {"seconds": seconds, "finished": outcomes, "numbers": list(finished)}
            snapshot.scalars["job"]["column"] = self._current
            snapshot.series["sampled_iterations"] = np.array(list(self._errors), float)
            snapshot.series["sampled_errors"] = np.array(list(self._errors.values()), float)
            for k, column in finished.items():
                snapshot.vectors[f"column_{k}"] = column.x.view(np.float64)
                snapshot.series |= {f"column_{k}_{name}": values for name, values in column.history.items()}
            self._checkpointer.save(snapshot)

    def _stands(self, k: int) -> bool:
        """Whether an earlier run's outcome is what the present settings give. If not, its x is solved further."""
        if (column := self._finished.get(k)) is None:
            return False
        engine, outcome = engine_of(self._solver), column.outcome
        b, x = (engine.backend.to_working(vector, "A column") for vector in self._system_of(k))
        judge = Judge(engine.backend.map, b, engine.stopping, engine.nullspace, engine.penalties)
        is_inaccurate = column.history["error_estimate"][-1] > (self._settings.error_rtol or math.inf)
        is_met = judge.defect(judge.measure(x.copy())) <= judge.tolerance and not is_inaccurate
        may_go_on = outcome["status"] == "max_iterations" and outcome["iterations"] < self._settings.max_iterations
        if outcome["converged"] == is_met and outcome["status"] != "interrupted" and not may_go_on:
            return True
        outcome |= {"status": "interrupted", "converged": False, "message": "Not yet solved with the present settings."}
        return False

    def _system_of(self, k: int) -> tuple[np.ndarray, np.ndarray | None]:
        b, x0 = self._system.column(k)
        return b, self._finished[k].x if k in self._finished else x0

    def _keep(self, k: int, column: Column) -> None:
        if (earlier := self._finished.get(k)) is not None:
            column.outcome["iterations"] += earlier.outcome["iterations"]
            column.history = {name: np.append(earlier.history[name][:-1], column.history[name]) for name in _HISTORIES}
        self._finished[k] = column
        if self._system.b.shape[1] > 1 and column.outcome["status"] != "interrupted":
            say(self._team, f"  column {k}: {column.outcome['message']}")

    def _solve_together(self, engine: Engine, waiting: list[int], resume: Snapshot | None) -> None:
        """A column's seconds are those since the column before it ended."""
        settings, team, system = self._settings, self._team, self._system
        say(team, f"The columns take the steps of classic CG together, up to {WIDEST} at a time.")
        self._stopwatch = Stopwatch(team, {} if resume is None else resume.scalars["job"]["seconds"])
        with Progress(team, "residual", settings.rtol, settings.max_iterations * len(waiting)) as progress:
            for k, result in ManySolves(engine, self._system_of, waiting, self, resume, progress.update):
                b_norm = _norm_of(system.column(k)[0], engine)
                outcome, self._stopwatch = _outcome(result, None, self._stopwatch.read()), Stopwatch(team, {})
                self._keep(k, Column(outcome, result.x.local, _history(result, b_norm, {})))

    def _solve_column(self, engine: Engine, k: int, resume: Snapshot | None) -> Column:
        settings, team, true_error = self._settings, self._team, self._true_error
        b, x0 = self._system_of(k)
        b_norm, errors, seconds = _norm_of(b, engine), {}, {}
        if resume is not None:
            iterations = resume.series["sampled_iterations"].astype(int).tolist()
            errors = dict(zip(iterations, resume.series["sampled_errors"].tolist(), strict=True))
            seconds = resume.scalars["job"]["seconds"]
        elif true_error is not None:
            errors[0] = 1.0 if x0 is None else true_error.in_a_norm(x0)

        target = max(settings.rtol, settings.atol / b_norm)
        with Progress(team, "residual", target, settings.max_iterations) as progress:
            team.barrier()
            self._stopwatch, self._errors = Stopwatch(team, seconds), errors
            result = engine.run(b, x0, JobObserver(progress, self._stopwatch, true_error, b_norm, errors), self, resume)
            seconds = self._stopwatch.read()

        relative_error = None
        if true_error is not None:
            errors[result.iterations] = true_error.in_a_norm(result.x.local)
            relative_error = true_error.in_two_norm(result.x.local)
        return Column(_outcome(result, relative_error, seconds), result.x.local, _history(result, b_norm, errors))


def _norm_of(b: np.ndarray, engine: Engine) -> float:
    """Summed as the solver sums it, which matters to `reproducible`; 1 for a zero."""
    return norm(engine.backend.team, engine.backend.to_working(b, "The right-hand side")) or 1.0


def _outcome(result: Result, relative_error: float | None, seconds: dict[str, float]) -> dict[str, Any]:
    keys = ("status", "converged", "message", "iterations", "relative_residual", "error_estimate", "condition_number")
    return {key: getattr(result, key) for key in keys} | {
        "eigenvalue_range": result.eigenvalue_range and list(result.eigenvalue_range),
        "relative_error": relative_error,
        "suspect": result._is_suspect,
        "seconds": seconds,
    }


def _history(result: Result, b_norm: float, errors: dict[int, float]) -> dict[str, np.ndarray]:
    norms, unknown = result.history, np.full(len(result.history), math.nan)
    sampled = unknown.copy()
    sampled[list(errors)] = list(errors.values())
    estimates = unknown if result.error_history is None else result.error_history
    return dict(zip(_HISTORIES, (norms, norms / b_norm, estimates, sampled), strict=True))


def _finished_columns(snapshot: Snapshot, dtype: np.dtype) -> dict[int, Column]:
    job = snapshot.scalars["job"]
    return {
        k: Column(
            outcome,
            snapshot.vectors.pop(f"column_{k}").view(dtype),
            {name: snapshot.series.pop(f"column_{k}_{name}") for name in _HISTORIES},
        )
        for k, outcome in zip(job.get("numbers", range(len(job["finished"]))), job["finished"], strict=True)
    }
