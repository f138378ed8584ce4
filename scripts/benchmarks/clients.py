"""parcg inside other libraries, beside the best solvers that those have. Set-up is always included."""

import json
import math
import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from time import perf_counter

import numpy as np
import pyamg
import skfem
from scipy import sparse
from scipy.sparse import linalg
from skfem.models.poisson import laplace, unit_load

import parcg
from benchmarks.cases import Selection
from benchmarks.table import Table

RTOL = 1e-8
DOLFINX = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "parcg-ci/dolfinx")  # made by .ci/clients
PYAMG = {"PyAMG's aggregation": pyamg.smoothed_aggregation_solver, "PyAMG's Ruge-Stüben": pyamg.ruge_stuben_solver}

Entrants = dict[str, Callable[[], np.ndarray]]


def run(selection: Selection) -> None:
    columns = "Program", "Unknowns", "parcg", "Best rival", "Its time", "Ratio", "Other rivals"
    table = Table("Seconds inside other programs", *columns)

    def add(program: str, rows: int, seconds: dict[str, float]) -> None:
        ours, (best, *others) = seconds.pop("parcg"), sorted(seconds, key=seconds.__getitem__)
        rest = ", ".join(f"{name} {seconds[name]:#.3g}" for name in others)
        table.add(program, rows, ours, best, seconds[best], seconds[best] / ours, rest)

    if not (DOLFINX / "made-with").exists():
        print("DOLFINx is left out: run .ci/clients to install it.", file=sys.stderr)
    for problem in ("poisson", "elasticity") * (DOLFINX / "made-with").exists():
        _in_dolfinx(problem, 3e5 / selection.shrink, "warm-up")
        measured = _in_dolfinx(problem, 3e5 / selection.shrink)
        for column, which in ((1, "first solve"), (2, "later solves")):
            slowest_first = sorted(measured["figures"], key=lambda figures: -figures[column])
            add(f"DOLFINx, {problem}, {which}", measured["rows"], {each[0]: each[column] for each in slowest_first})
    for program, make in (
        ("SciPy's `gmres`", _gmres), ("SciPy's `lobpcg`", _lobpcg), ("FiPy", _fipy), ("scikit-fem", _skfem),
    ):  # fmt: skip
        rows, entrants = make(2e5 / selection.shrink)
        expected = entrants["parcg"]()  # which also loads the kernels
        add(program, rows, {name: _seconds(entrant, expected) for name, entrant in entrants.items()})


def _seconds(entrant: Callable[[], np.ndarray], expected: np.ndarray) -> float:
    """The median of the runs that start within 2 s, at most 3. Answers that disagree end the benchmark."""
    seconds: list[float] = []
    while len(seconds) < 3 and sum(seconds) < 2:
        began, answer = perf_counter(), entrant()
        seconds.append(perf_counter() - began)
        assert np.linalg.norm(answer - expected) <= 1e-4 * np.linalg.norm(expected), entrant
    return median(seconds)


def _in_dolfinx(*arguments: object) -> dict:
    """With this tree's parcg, and none of this process's MPI."""
    here = Path(__file__).resolve()
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("OMPI_", "PMI"))} | {
        "PATH": f"{DOLFINX / 'bin'}:{os.environ['PATH']}",
        "PYTHONPATH": f"{here.parents[1]}:{here.parents[2]}",
        "UCX_TLS": "self,sm",
    }
    command = ["mpiexec.gforker", "-n", "2", "python", "-m", "mpi4py", "-m", "benchmarks.in_dolfinx"]
    output = subprocess.check_output([*command, *map(str, arguments)], env=environment, text=True)
    return json.loads(output.splitlines()[-1])


def _lenders(A: sparse.csr_array) -> dict[str, Callable[[], linalg.LinearOperator]]:
    ours = {"parcg": lambda: parcg.Solver(parcg.Matrix.from_global(A), preconditioner="amg").aspreconditioner()}
    return ours | {name: lambda build=build: build(A).aspreconditioner() for name, build in PYAMG.items()}


def _poisson(rows: float) -> sparse.csr_array:
    """In a box with unequal sides, so that its lowest eigenvalues are distinct."""
    return sparse.csr_array(pyamg.gallery.poisson([round(k * rows ** (1 / 3)) for k in (0.8, 1, 1.25)], format="csr"))


def _gmres(rows: float) -> tuple[int, Entrants]:
    """Diffusion with a little convection, preconditioned by multigrid for the diffusion."""
    diffusion = _poisson(rows)
    A = sparse.csr_array(diffusion + sparse.diags_array([-0.02, 0.02], offsets=[-1, 1], shape=diffusion.shape))
    b = np.random.default_rng(0).random(A.shape[0])

    def solve(lend: Callable) -> np.ndarray:
        return linalg.gmres(A, b, rtol=RTOL, M=lend())[0]

    return len(b), {name: partial(solve, lend) for name, lend in _lenders(diffusion).items()}


def _lobpcg(rows: float) -> tuple[int, Entrants]:
    A = _poisson(rows)
    start = np.random.default_rng(0).random((A.shape[0], 4))

    def solve(lend: Callable) -> np.ndarray:
        return np.sort(linalg.lobpcg(A, start.copy(), M=lend(), tol=1e-6, maxiter=200, largest=False)[0])

    return len(start), {name: partial(solve, lend) for name, lend in _lenders(A).items()}


def _fipy(rows: float) -> tuple[int, Entrants]:
    """On its PETSc solvers, which are its fastest. Its own assembly is part of every time."""
    os.environ["FIPY_SOLVERS"] = "petsc"
    import fipy
    from petsc4py import PETSc

    grid = fipy.Grid2D(nx=(side := round(math.sqrt(rows))), ny=side, dx=1 / side, dy=1 / side)
    x, y = grid.faceCenters
    term = fipy.DiffusionTerm(fipy.FaceVariable(grid, value=1.0 + 99 * ((x - 0.5) ** 2 + (y - 0.5) ** 2 < 0.1)))

    def solve(options: str) -> np.ndarray:
        (database := PETSc.Options()).insertString(options)
        temperature = fipy.CellVariable(mesh=grid, value=0.0)
        temperature.constrain(1.0, grid.facesLeft)
        temperature.constrain(0.0, grid.facesTop)
        term.solve(temperature, solver=fipy.LinearCGSolver(tolerance=RTOL))
        for name in database.getAll():
            del database[name]
        return temperature.value

    options = {
        "parcg": "-ksp_type python -ksp_python_type parcg.PetscKSP -ksp_parcg_preconditioner amg",
        "hypre": "-pc_type hypre",
        "GAMG": "-pc_type gamg",
        "LU": "-pc_type lu",
    }
    return side**2, {name: partial(solve, words) for name, words in options.items()}


def _skfem(rows: float) -> tuple[int, Entrants]:
    side = np.linspace(0, 1, round(math.sqrt(rows)))
    basis = skfem.Basis(skfem.MeshTri.init_tensor(side, side), skfem.ElementTriP1())
    A, b, *_ = skfem.condense(laplace.assemble(basis), unit_load.assemble(basis), D=basis.get_dofs())

    def with_pyamg(build: Callable) -> np.ndarray:
        return linalg.cg(A, b, rtol=RTOL, M=build(A).aspreconditioner())[0]

    entrants = {"parcg": lambda: parcg.cg(A, b, rtol=RTOL, M="amg")[0], "SuperLU": partial(skfem.solve, A, b)}
    return len(b), entrants | {name: partial(with_pyamg, build) for name, build in PYAMG.items()}
