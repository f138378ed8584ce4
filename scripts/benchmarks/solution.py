"""Time from CSR rows to a solution, set-up included."""

from functools import partial
from typing import Any

import parcg
from benchmarks.cases import JACOBI_CASES, Case, Selection
from benchmarks.table import Table
from benchmarks.timing import medians, team, timed
from parcg.reference.petsc_solver import PetscSolver

_RTOL = 1e-5


class Race:
    """Each entrant returns its seconds, or infinity if it missed the tolerance; `iterations` keeps its count."""

    def __init__(self, case: Case, rtol: float) -> None:
        self._case, self._b, self._rtol = case, case.right_hand_side(), rtol
        self.iterations: dict[str, int] = {}

    def ours(self, name: str, limit: int = 10000, **settings: Any) -> float:
        def solve() -> parcg.Result:
            A = parcg.Matrix.from_local_rows(self._case.model.rows)
            return parcg.solve(A, self._b, rtol=self._rtol, max_iterations=limit, **settings)

        seconds, result = timed(solve)
        self.iterations[name] = result.iterations
        return seconds if result.converged else float("inf")

    def petsc(self, name: str, **settings: Any) -> float:
        team.barrier()
        petsc = PetscSolver(team, self._case.model.rows, rtol=self._rtol, **settings)
        result = petsc.solve(self._b)
        petsc.destroy()
        self.iterations[name] = result.iterations
        return petsc.setup_seconds + result.seconds if result.converged else float("inf")

    def cell(self, name: str, seconds: dict[str, float]) -> str:
        return f"{seconds[name]:.3g} ({self.iterations[name]})"


def run(selection: Selection) -> None:
    table = Table(
        f"Seconds (iterations) to a relative residual of {_RTOL:g} with Jacobi, set-up included",
        "Matrix", "pipelined", "classic", "PETSc cg", "Ratio, pipelined", "Ratio, classic", visible=team.is_root,
    )  # fmt: skip
    for case in selection.cases(*JACOBI_CASES):
        race = Race(case, _RTOL)
        trials = {method: partial(race.ours, method, method=method) for method in ("pipelined", "classic")}
        for trial in trials.values():
            trial(limit=1)  # loads the kernels
        trials["cg"] = partial(race.petsc, "cg", block_size=case.model.block_size)
        seconds = medians(trials, repeats=3, warm_up=False)
        ratios = (seconds.ratio("cg", method) for method in ("pipelined", "classic"))
        table.add(case.name, *(race.cell(name, seconds) for name in trials), *ratios)
