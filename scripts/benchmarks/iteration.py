"""Time per iteration with Jacobi, beside PETSc in each of its formats and norms."""

from collections.abc import Callable
from functools import partial

import numpy as np
from petsc4py import PETSc

import parcg
from benchmarks.cases import JACOBI_CASES, Case, Selection
from benchmarks.table import Table
from benchmarks.timing import medians, per_iteration, team, timed, triad_trial
from parcg.linalg.layout import describe_layout
from parcg.reference.petsc_solver import PetscSolver

_VECTOR_PASSES = {"classic": 10, "pipelined": 12}  # a vector's trips to or from memory in one iteration
_RIVALS = {"pipelined": "pipecg", "classic": "cg"}
_NORMS = ("natural", "unpreconditioned")


def run(selection: Selection) -> None:
    triad = triad_trial(int(2e7 / selection.shrink))
    ratios = Table(
        "Milliseconds per iteration", "Matrix", "Rows", "pipelined", "PETSc pipecg", "Ratio", "classic", "PETSc cg",
        "Ratio", "pipelined over classic", visible=team.is_root,
    )  # fmt: skip
    traffic, others = [], []
    for case in selection.cases(*JACOBI_CASES):
        A = parcg.Matrix.from_local_rows(case.model.rows)
        trials: dict[str, Callable[[], float]] = {method: parcg_trial(case, A, method) for method in _RIVALS}
        trials |= {rival: in_cheaper_norm(case, rival) for rival in _RIVALS.values()}
        if not selection.quick:
            trials |= {f"reproducible {method}": parcg_trial(case, A, method, reproducible=True) for method in _RIVALS}
            formats = ("sbaij", "baij") if case.model.block_size > 1 else ("sbaij",)
            trials |= {kind: petsc_trial(case, "cg", kind, "natural") for kind in formats}
            trials |= {"triad": triad, "setup": partial(_setup_seconds, case)}
        seconds = medians(trials, repeats=5)

        cells = [
            cell
            for method, rival in _RIVALS.items()
            for cell in (1e3 * seconds[method], 1e3 * seconds[rival], seconds.ratio(rival, method))
        ]
        ratios.add(case.name, case.rows, *cells, seconds.ratio("pipelined", "classic"))
        if not selection.quick:
            best = min((name for name in ("cg", "sbaij", "baij") if name in seconds), key=seconds.__getitem__)
            exact = (seconds.ratio(rival, f"reproducible {method}") for method, rival in _RIVALS.items())
            others.append([case.name, "AIJ" if best == "cg" else best.upper(), seconds.ratio(best, "classic"), *exact])
        if "triad" in seconds:
            traffic.append(_details(case, A, seconds, seconds["cg"]))
    _print(
        others, "Further ratios", "Matrix", "PETSc's best format", "Its cg over classic",
        "pipecg over reproducible pipelined", "cg over reproducible classic",
    )  # fmt: skip
    _print(
        traffic, "Memory traffic and set-up", "Matrix", "Storage", "pipelined: bytes a row", "Share of triad",
        "classic: bytes a row", "Share of triad", "Set-up, in PETSc cg iterations",
    )  # fmt: skip


def _print(rows: list[list], *heading: str) -> None:
    table = Table(*heading, visible=team.is_root and bool(rows))
    for row in rows:
        table.add(*row)


def parcg_trial(
    case: Case, A: parcg.Matrix, method: str, iterations: int = 0, **settings: object
) -> Callable[[], float]:
    solver, b = parcg.Solver(A, method=method, rtol=0, **settings), case.right_hand_side()

    def iterate(limit: int) -> int:
        solver.max_iterations = limit
        return solver.solve(b).iterations

    return partial(per_iteration, iterate, iterations or _iterations(case))


def in_cheaper_norm(case: Case, method: str) -> Callable[[], float]:
    trials = {norm: petsc_trial(case, method, "aij", norm) for norm in _NORMS}
    seconds = medians(trials, repeats=2 if case.large else 21)
    return trials[min(_NORMS, key=seconds.__getitem__)]


def petsc_trial(
    case: Case, method: str, kind: str, norm: str, iterations: int = 0, name: str = "jacobi"
) -> Callable[[], float]:
    rows, block_size = case.model.rows, case.model.block_size
    petsc = PetscSolver(team, rows, method, name, rtol=0, block_size=block_size, options={"ksp_norm_type": norm})
    if kind != "aij":
        petsc.ksp.setOperators(_in_blocks(case, kind))
    b = petsc.vector(case.right_hand_side())
    x = b.duplicate()

    def iterate(limit: int) -> int:
        petsc.ksp.setTolerances(max_it=limit)
        petsc.ksp.solve(b, x)
        return petsc.ksp.getIterationNumber()

    least = 4 if method == "pipelcg" else 1  # it never ends if the limit is within its pipeline
    return partial(per_iteration, iterate, iterations or _iterations(case), least)


def _in_blocks(case: Case, kind: str) -> PETSc.Mat:
    """Filled directly, because MatConvert does not preallocate and takes quadratic time."""
    rows, block_size = case.model.rows, case.model.block_size
    layout, longest = (rows.shape[0], case.rows), int(np.diff(rows.indptr).max()) // block_size
    create = PETSc.Mat().createSBAIJ if kind == "sbaij" else PETSc.Mat().createBAIJ
    matrix = create((layout, layout), block_size, nnz=(longest, longest), comm=team.comm)
    if kind == "sbaij":
        matrix.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
    matrix.setValuesCSR(rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    matrix.assemble()
    return matrix


def _iterations(case: Case) -> int:
    return 25 if case.large else 60


def _setup_seconds(case: Case) -> float:
    return timed(lambda: parcg.Solver(parcg.Matrix.from_local_rows(case.model.rows)))[0]


def _details(case: Case, A: parcg.Matrix, seconds: dict[str, float], petsc_cg: float) -> list[object]:
    layout = describe_layout(A)
    cells: list[object] = [case.name, ", ".join(sorted(set(layout.storage))) + ", reordered" * layout.reordered]
    for method in ("pipelined", "classic"):
        moved = sum(layout.matrix_bytes) + 8 * _VECTOR_PASSES[method] * case.rows
        cells += [round(moved / case.rows), f"{moved / seconds[method] / seconds['triad']:.0%}"]
    return [*cells, seconds["setup"] / petsc_cg]
