"""Times parcg's and PETSc's methods on one problem. Everything here is collective."""

import gc
from pathlib import Path
from time import perf_counter, process_time

import numpy as np
from msgspec.structs import replace

from parcg.api.solver import engine_of
from parcg.cli.config.problem_file import load_problem
from parcg.cli.job.system import build_petsc_solver, build_solver, build_system
from parcg.cli.output.results import new_record
from parcg.cli.timing.files import PETSC_METHODS, Halo, Machine, Measurement, Record, Repeat, Traffic
from parcg.cli.timing.probes import count_halos
from parcg.linalg.layout import describe_layout
from parcg.linalg.matrix import Matrix, build_matrix
from parcg.linalg.operator import backend_of
from parcg.parallel.team import Team
from parcg.preconditioners.options import AutoOptions
from parcg.reference.availability import petsc_problem
from parcg.solvers.result import Observer, State

_Solve = tuple[str, str, Measurement]  # with its status and message

_SINGLE_STEPS = 4
_LEAST_WATCH = 0.1  # seconds; some systems count processor time in ticks of 10 ms


class _Visits(Observer):
    """Counts the messages of the first few steps, and times the rest in the compiled loop."""

    def __init__(self, team: Team) -> None:
        self._team, self._traffic, self._moments = team, list[np.ndarray](), list[tuple[int, float]]()

    def next_visit(self, iteration: int) -> int:
        return iteration + 1 if iteration < _SINGLE_STEPS else super().next_visit(iteration)

    def __call__(self, state: State) -> None:
        self._moments.append((state.iteration, perf_counter()))
        self._traffic.append(self._team.traffic.copy())

    def least_traffic(self) -> np.ndarray:
        """Some steps make further products, to recompute a vector."""
        return np.diff(self._traffic[:_SINGLE_STEPS], axis=0).min(axis=0)

    def seconds_a_step(self) -> float:
        last, end = self._moments[-1]
        first, start = self._moments[(_SINGLE_STEPS - 1) * (last > 2 * _SINGLE_STEPS)]
        return (end - start) / (last - first)


class Bench:
    """A problem, built once for all the methods. Of several right-hand sides, the first is timed."""

    def __init__(self, problem: Path, team: Team, machine: Machine) -> None:
        self._team, self._settings = team, team.from_root(lambda: load_problem(problem))
        self._system = system = build_system(self._settings, team, keep_rows=True)
        self._chosen = ""  # the preconditioner with which our last solve ended
        rows = nonzeros = system.A.shape[0]  # an operator's work is counted by its rows
        halo, counted_halos, self._storing_seconds = Halo(team.size, 0, 0), [], 0.0
        if isinstance(system.A, Matrix) and system.rows is not None:
            layout, nonzeros = describe_layout(system.A), backend_of(system.A).nonzeros or 0
            halo = Halo(team.size, max(layout.ghosts), max(layout.neighbours))
            counted_halos = count_halos(system.rows, system.ownership)
            # PETSc's set-up includes making its matrix, so ours does too. The first time included compiling.
            team.barrier()
            began = perf_counter()
            build_matrix(system.rows, team, partition=self._settings.partition)
            self._storing_seconds = team.max(perf_counter() - began)
        self._unsolved = Measurement("", rows, nonzeros, 0, None, [], halo, counted_halos, machine, {})

    def measure(self, method: str, repeats: int) -> Record:
        if method in PETSC_METHODS and (reason := petsc_problem(self._team)) is not None:
            return Record("skipped", f"PETSc cannot be used: {reason}.")
        solve = self._solve_with_petsc if method in PETSC_METHODS else self._solve
        solve(method)  # compiles the kernels and touches the memory
        solves, began, began_running = [], perf_counter(), process_time()
        for _ in range(repeats):
            gc.collect()
            self._team.barrier()
            solves.append(solve(method))
        # MPI spins while it waits, so a rank that has a core to itself runs all the time.
        elapsed, (status, message, last) = self._team.min(perf_counter() - began), solves[-1]
        if elapsed > _LEAST_WATCH:
            last.processor_share = self._team.min(process_time() - began_running) / elapsed
        last.repeats = [measured.repeats[0] for *_, measured in solves]
        last.versions = new_record("study", self._settings, self._team)["versions"]
        limits = self._settings.solver
        as_asked = status == "converged" or (status == "max_iterations" and not (limits.rtol or limits.atol))
        return Record(status, "" if as_asked else message, last)

    def _solve(self, method: str) -> _Solve:
        team, solver = self._team, build_solver(self._settings, self._system, method)
        b, x0 = self._system.column(0)
        visits = _Visits(team)
        team.barrier()
        result = engine_of(solver).run(b, x0, visits)
        phases, self._chosen = dict(result.seconds), result.preconditioner
        setup, solve = team.max(np.array([phases.pop("setup"), phases.pop("solve")])).tolist()
        means = (team.sum(np.array(list(phases.values()))) / team.size).tolist()
        times = Repeat(self._storing_seconds + setup, solve, dict(zip(phases, means, strict=True)))
        measured = self._measurement(result.method, result.iterations, result.relative_residual, times)
        if result.iterations > 1:
            exchanges, values = team.max(visits.least_traffic()).tolist()
            measured.traffic = Traffic(exchanges, values, result.preconditioner == "chebyshev")
            times.iteration = team.max(visits.seconds_a_step())
        return result.status, result.message, measured

    def _solve_with_petsc(self, method: str) -> _Solve:
        if isinstance(self._system.preconditioner, AutoOptions) and not self._chosen:
            self._solve("classic")
        solver = build_petsc_solver(self._settings, self._system, method.removeprefix("petsc-"), self._chosen)
        b, x0 = self._system.real_column(0)
        result, goal = solver.solve(b, x0), max(solver.rtol, solver.atol / (solver.norm(b) or 1.0))
        solver.destroy()
        if result.converged:
            status = "converged" if result.relative_residual <= goal else "inaccurate"
        else:
            status = "max_iterations" if result.reason in ("DIVERGED_ITS", "DIVERGED_MAX_IT") else "diverged"
        message = (
            f"PETSc ended {result.reason}. The recomputed relative residual is {result.relative_residual:.2e}, and "
            f"the tolerance {goal:.2e}."
        )
        times = Repeat(solver.setup_seconds, result.seconds, {})
        return status, message, self._measurement(method, result.iterations, result.relative_residual, times)

    def _measurement(self, method: str, steps: int, residual: float, times: Repeat) -> Measurement:
        """Of one solve. A residual that is not finite is stored as null."""
        return replace(self._unsolved, method=method, iterations=steps, relative_residual=residual, repeats=[times])
