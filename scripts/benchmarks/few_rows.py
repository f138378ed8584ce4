"""With few rows a rank, as at the end of a scaling study: a step, a solve, and multigrid."""

from collections.abc import Callable
from functools import partial
from typing import Any

import parcg
from benchmarks.cases import SMALL_CASES, Case, Selection
from benchmarks.iteration import in_cheaper_norm, parcg_trial
from benchmarks.preconditioners import settings_of
from benchmarks.solution import Race
from benchmarks.table import Table
from benchmarks.timing import medians, team, timed
from parcg.reference.petsc_solver import PetscSolver

_RTOL = 1e-6


def run(selection: Selection) -> None:
    heading = "Matrix, rows a rank", "pipelined", "PETSc pipecg", "Ratio", "classic", "PETSc cg", "Ratio"
    steps = Table("Microseconds a step with Jacobi", *heading, "pipelined over classic", visible=team.is_root)
    cases, rows = list(selection.cases(*SMALL_CASES)), []
    for case in cases:
        A = parcg.Matrix.from_local_rows(case.model.rows)
        trials = {method: parcg_trial(case, A, method) for method in ("pipelined", "classic")}
        seconds = medians(trials | {rival: in_cheaper_norm(case, rival) for rival in ("pipecg", "cg")}, _rounds(case))
        cells = [
            cell
            for ours, rival in (("pipelined", "pipecg"), ("classic", "cg"))
            for cell in (1e6 * seconds[ours], 1e6 * seconds[rival], seconds.ratio(rival, ours))
        ]
        steps.add(case.name, *cells, seconds.ratio("pipelined", "classic"))
        rows.append([case.name, *_solves(case, A)])
    heading = "Matrix, rows a rank", "Jacobi", "PETSc cg", "Ratio", "Cold", "amg", "hypre or GAMG", "Ratio", "Cold"
    title = f"Milliseconds for a solve to {_RTOL:g} with the default method"
    solves = Table(title, *heading, "With set-up", visible=team.is_root)
    for row in rows:
        solves.add(*row)


def _solves(case: Case, A: parcg.Matrix) -> list[object]:
    b, race = case.right_hand_side(), Race(case, _RTOL)
    rivals = [
        {"preconditioner": "amg", "options": each} for name in ("hypre", "GAMG") for each in settings_of(name, False)
    ]
    trials = {
        name: partial(_seconds, parcg.Solver(A, preconditioner=name, rtol=_RTOL).solve, b) for name in ("jacobi", "amg")
    }
    trials |= {"cg": _petsc_solve(case), "multigrid": _fastest([_petsc_solve(case, **each) for each in rivals])}
    # Each runs twice in a row: first on caches that the others have filled, then as in a time loop.
    alone = medians({(name, k): trial for name, trial in trials.items() for k in ("cold", "warm")}, _rounds(case))
    rival = _fastest([partial(race.petsc, "rival", **each) for each in rivals])
    whole = medians({"amg": partial(race.ours, "amg", preconditioner="amg"), "rival": rival}, _rounds(case) // 3)
    cells: list[object] = []
    for ours, theirs in (("jacobi", "cg"), ("amg", "multigrid")):
        cells += [1e3 * alone[ours, "warm"], 1e3 * alone[theirs, "warm"]]
        cells += [alone.ratio((theirs, state), (ours, state)) for state in ("warm", "cold")]
    return [*cells, whole.ratio("rival", "amg")]


def _rounds(case: Case) -> int:
    return 101 if case.rows < 30_000 else 15


def _petsc_solve(case: Case, **settings: Any) -> Callable[[], float]:
    petsc = PetscSolver(team, case.model.rows, rtol=_RTOL, **settings)
    b = petsc.vector(case.right_hand_side())
    return partial(_seconds, petsc.ksp.solve, b, b.duplicate())


def _fastest(trials: list[Callable[[], float]]) -> Callable[[], float]:
    seconds = medians(dict(enumerate(trials)), 3)
    return trials[min(seconds, key=seconds.__getitem__)]


def _seconds(*call: Any) -> float:
    return timed(*call)[0]
