"""Many systems: right-hand sides together, new values, recycling, and a heat problem against PETSc's reuse."""

import runpy
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

import parcg
from benchmarks.cases import Case, Selection, gallery
from benchmarks.preconditioners import settings_of
from benchmarks.table import Table
from benchmarks.timing import medians, team, timed
from parcg.gallery.options import Diffusion3d
from parcg.reference.petsc_solver import PetscSolver

_RTOL = 1e-8
_COLUMNS = 8
_COLUMNS_RTOL = {"jacobi": 1e-3, "amg": _RTOL}  # Jacobi takes hundreds of iterations even so
_HEAT = runpy.run_path(str(Path(__file__).resolve().parents[2] / "examples" / "heat.py"))
_HYPRE = settings_of("hypre", has_coordinates=False)
_REUSED_GAMG = {"pc_type": "gamg", "pc_gamg_reuse_interpolation": "true"}
# PETSc's options, and the steps for which it keeps a preconditioner.
_RIVALS: dict[str, tuple[dict[str, Any], int]] = {
    "GAMG, interpolation reused": (_REUSED_GAMG, 1),
    "GAMG, interpolation reused, lag 10": (_REUSED_GAMG, 10),
    "block ICC": ({"pc_type": "bjacobi", "sub_pc_type": "icc"}, 1),
    "hypre, lag 3": (_HYPRE[1], 3),
    "hypre, lag 10": (_HYPRE[1], 10),
    "hypre, symmetric sweeps, lag 10": (_HYPRE[0], 10),
}

System = tuple[sparse.csr_array, np.ndarray]
# Given a step's number, rows and right-hand side: the seconds for the new values, x, and the iterations.
Stepper = Callable[[int, sparse.csr_array, np.ndarray], tuple[float, np.ndarray, int]]


def run(selection: Selection) -> None:
    cases = list(Selection(selection.wanted, 4 * selection.shrink).cases("elasticity", "tetrahedra"))
    _columns(cases)
    _new_values(cases)
    if any(part in "recycle" for part in selection.wanted):
        _recycling(selection.shrink)
    if any(part in "heat" for part in selection.wanted):
        _heat(selection.shrink)


def _columns(cases: list[Case]) -> None:
    table = Table(
        f"Seconds for {_COLUMNS} right-hand sides, without set-up",
        "Matrix", "Rows", "Preconditioner", "rtol", "One after another", "solve_many", "Ratio", visible=team.is_root,
    )  # fmt: skip
    for case in cases:
        rows, name = case.model.rows, "jacobi" if case.name == "elasticity" else "amg"
        B, rtol = np.random.default_rng(team.rank).normal(size=(rows.shape[0], _COLUMNS)), _COLUMNS_RTOL[name]
        solver = parcg.Solver(parcg.Matrix.from_local_rows(rows), preconditioner=name, rtol=rtol)
        trials = {many: partial(_time_columns, solver, rows, B, rtol, many) for many in (False, True)}
        seconds = medians(trials, repeats=5)
        table.add(case.name, case.rows, name, f"{rtol:g}", *seconds.values(), seconds.ratio(False, True))


def _time_columns(solver: parcg.Solver, rows: sparse.csr_array, B: np.ndarray, rtol: float, many: bool) -> float:
    columns = list(B.T.copy())
    seconds, results = timed(lambda: solver.solve_many(B) if many else [solver.solve(b) for b in columns])
    solved = [_is_solved(rows, b, result.x.local, rtol) for b, result in zip(columns, results, strict=True)]
    return seconds if all(solved) else np.inf


def _new_values(cases: list[Case]) -> None:
    table = Table(
        "Seconds to take new values on the same pattern",
        "Matrix", "Rows", "New Matrix", "update", "Ratio", "New amg", "refresh", "Ratio", "Ratio of the first refresh",
        visible=team.is_root,
    )  # fmt: skip
    for case in cases:
        table.add(case.name, case.rows, *_new_values_of(case))


def _new_values_of(case: Case) -> list[object]:
    model, b = case.model, case.right_hand_side()
    amg = {"type": "amg", "block_size": model.block_size, "coordinates": model.coordinates}
    A = parcg.Matrix.from_local_rows(model.rows)
    solver, stiffer = parcg.Solver(A, preconditioner=amg), model.rows.copy()
    stiffer.data *= 1.5

    def update_and_refresh(solver: parcg.Solver) -> float:
        A.update(stiffer)
        return timed(solver.refresh)[0]

    trials = {
        "build": lambda: timed(parcg.Matrix.from_local_rows, stiffer)[0],
        "update": lambda: timed(A.update, stiffer)[0],
        "set-up": lambda: timed(parcg.Solver, A, preconditioner=amg)[0],
        "refresh": partial(update_and_refresh, solver),
        "first refresh": lambda: update_and_refresh(parcg.Solver(A, preconditioner=amg)),
    }
    trials["refresh"]()  # the first, which is a trial of its own
    seconds = medians(trials, repeats=7)
    if not _is_solved(stiffer, b, solver.solve(b).x.local):
        raise RuntimeError(f"The refreshed solver misses the tolerance on {case.name}.")
    pairs = ("build", "update"), ("set-up", "refresh")
    cells = [cell for anew, kept in pairs for cell in (seconds[anew], seconds[kept], seconds.ratio(anew, kept))]
    return [*cells, seconds.ratio("set-up", "first refresh")]


def _recycling(shrink: float) -> None:
    rows = gallery(Diffusion3d(size=40), shrink).rows
    side, A = round(rows.shape[1] ** (1 / 3)), parcg.Matrix.from_local_rows(rows)
    points = np.column_stack(np.unravel_index(np.array(A.owned), (side,) * 3)) / side
    path = [0.5 + 0.25 * np.array([np.cos(angle), np.sin(angle), 0]) for angle in np.linspace(0, np.pi / 2, 40)]
    sequences = {
        "a moving source": [np.exp(-np.sum((points - centre) ** 2, axis=1) / 0.2**2) for centre in path],
        "unrelated": list(np.random.default_rng(team.rank).normal(size=(len(path), len(points)))),
    }
    table = Table(
        f"Seconds (iterations) for {len(path)} solves of diffusion3d with {rows.shape[1]:,} rows, with Jacobi",
        "Right-hand sides", "Warm start", "recycle=16", "Ratio of seconds", "Ratio of iterations", visible=team.is_root,
    )  # fmt: skip
    for name, sequence in sequences.items():
        race = _Race([(rows, b) for b in sequence])
        entrants = {"warm": partial(_ours, False), "recycle": partial(_ours, False, recycle=16)}
        race.time("recycle", entrants["recycle"], steps=18)  # loads the kernels
        seconds = medians({key: partial(race.time, key, make) for key, make in entrants.items()}, 3, warm_up=False)
        ratios = seconds.ratio("warm", "recycle"), race.iterations["warm"] / race.iterations["recycle"]
        table.add(name, *(race.cell(key, seconds[key]) for key in entrants), *ratios)


def _heat(shrink: float) -> None:
    block = _HEAT["Block"](round(50 / shrink ** (1 / 3)), team.comm)
    race = _Race(list(_heat_systems(block)))
    table = Table(
        f"{len(race.systems)} steps of examples/heat.py with {block.side**3:,} rows, set-up included and assembly not",
        "Solver", "Seconds (iterations)", "Of which taking the values", "Ratio", "Ratio if PETSc's values were free",
        visible=team.is_root,
    )  # fmt: skip
    has_hypre = PETSc.Sys.hasExternalPackage("hypre")
    rivals = {name: setting for name, setting in _RIVALS.items() if has_hypre or "hypre" not in name}
    # Each rival runs once, the fastest then with PETSc's guesses, and the fastest of all races.
    seconds = {name: race.time(name, partial(_petsc, *setting)) for name, setting in rivals.items()}
    options, lag = rivals[best := min(seconds, key=seconds.__getitem__)]
    for guess in ("fischer", "pod"):
        rivals[name := f"{best}, {guess} guess"] = options | {"ksp_guess_type": guess}, lag
        seconds[name] = race.time(name, partial(_petsc, *rivals[name]))
    best = min(seconds, key=seconds.__getitem__)
    entrants = {best: partial(_petsc, *rivals[best]), "parcg": partial(_ours, True, preconditioner="amg", recycle=8)}
    plain = "parcg without recycle"
    seconds[plain] = race.time(plain, partial(_ours, True, preconditioner="amg"))
    seconds |= (final := medians({name: partial(race.time, name, make) for name, make in entrants.items()}, 5, False))
    for name in sorted(seconds, key=seconds.__getitem__):
        total, values = seconds[name], race.value_seconds[name]
        ratio = final.ratio(name, "parcg") if name == best else total / seconds["parcg"]
        ratios = ("", "") if "parcg" in name else (ratio, (total - values) / seconds["parcg"])
        table.add(name + ("" if name in entrants else " (one run)"), race.cell(name, total), values, *ratios)


def _heat_systems(block: Any) -> Iterator[System]:
    """Every entrant gets the same systems. Making them also loads our kernels."""
    u = np.zeros(len(block.centres))
    for step, result in enumerate(_HEAT["simulate"](block), start=1):
        rows = block.rows(u)
        rows.indptr, rows.indices = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType)
        yield rows, u + block.heating(step)
        u = result.x.local


class _Race:
    """An entrant that misses the tolerance in any step takes infinitely long."""

    def __init__(self, systems: list[System]) -> None:
        self.systems = systems
        self.iterations: dict[str, int] = {}
        self.value_seconds: dict[str, float] = {}

    def time(self, name: str, make: Callable[[sparse.csr_array], Stepper], steps: int | None = None) -> float:
        total, take_step = timed(make, self.systems[0][0])
        self.iterations[name], self.value_seconds[name] = 0, 0.0
        for step, (rows, b) in enumerate(self.systems[:steps]):
            seconds, (value_seconds, x, iterations) = timed(take_step, step, rows, b)
            total += seconds if _is_solved(rows, b, x) else np.inf
            self.iterations[name] += iterations
            self.value_seconds[name] += value_seconds
        PETSc.garbage_cleanup()
        return total

    def cell(self, name: str, seconds: float) -> str:
        return f"{seconds:.3g} ({self.iterations[name]:,})"


def _ours(drifts: bool, first_rows: sparse.csr_array, **settings: Any) -> Stepper:
    A = parcg.Matrix.from_local_rows(first_rows)
    solver, x = parcg.Solver(A, rtol=_RTOL, **settings), None

    def take_step(step: int, rows: sparse.csr_array, b: np.ndarray) -> tuple[float, np.ndarray, int]:
        nonlocal x
        seconds = timed(A.update, rows)[0] if drifts and step else 0.0
        if drifts and step and step % _HEAT["STEPS_BETWEEN_REFRESHES"] == 0:
            solver.refresh()
        result = solver.solve(b, x)
        x = result.x.local
        return seconds, x, result.iterations

    return take_step


def _petsc(options: dict[str, Any], lag: int, first_rows: sparse.csr_array) -> Stepper:
    petsc = PetscSolver(team, first_rows, rtol=_RTOL, max_iterations=1000, options=options)
    matrix, ksp = petsc.matrix, petsc.ksp
    matrix.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, True)
    ksp.setInitialGuessNonzero(True)
    x, right = matrix.createVecs()

    def take_values(rows: sparse.csr_array) -> None:
        matrix.setValuesCSR(rows.indptr, rows.indices, rows.data)
        matrix.assemble()
        matrix.setOption(PETSc.Mat.Option.SPD, True)

    def take_step(step: int, rows: sparse.csr_array, b: np.ndarray) -> tuple[float, np.ndarray, int]:
        seconds = timed(take_values, rows)[0] if step else 0.0
        ksp.getPC().setReusePreconditioner(step % lag != 0)
        right.setArray(b)
        ksp.solve(right, x)
        return seconds, x.getArray(readonly=True), ksp.getIterationNumber()

    return take_step


def _is_solved(rows: sparse.csr_array, b: np.ndarray, x: np.ndarray, rtol: float = _RTOL) -> bool:
    """By SciPy's product. PETSc stops on its recurrence, so everyone gets a little room."""
    residual = b - rows @ np.concatenate(team.allgather(x))
    return team.sum(float(residual @ residual)) <= (1.1 * rtol) ** 2 * team.sum(float(b @ b))
