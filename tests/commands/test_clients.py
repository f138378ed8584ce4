"""The examples in which parcg serves another library. Each prints how far it is from that library's direct solver."""

import importlib.util
import re

import pytest

from launching import ROOT, needs_petsc, run_python

FIPY_PROGRAM = """
import fipy
grid = fipy.Grid2D(nx=60, ny=60)
temperature, solver = fipy.CellVariable(mesh=grid), fipy.LinearCGSolver(tolerance=1e-10)
temperature.constrain(0.0, grid.facesLeft)
temperature.constrain(60.0, grid.facesRight)
fipy.DiffusionTerm().solve(temperature, solver=solver)
print(f"{solver.convergence.iterations} iterations, difference {float(abs(temperature - grid.x).max()) / 60}")
"""


def outcomes(client, *arguments, **keywords):
    if not importlib.util.find_spec(client):
        pytest.skip(f"{client} is not installed" + "; .ci/clients runs this" * (client == "dolfinx"))
    done = run_python(*arguments, **keywords)
    assert done.returncode == 0 and "ConvergenceWarning" not in done.stderr, done.stdout + done.stderr
    return [(int(steps), float(gap)) for steps, gap in re.findall(r"(\d+) iterations, difference (\S+)", done.stdout)]


@pytest.mark.parametrize(("problem", "most"), [("poisson", 25), ("elasticity", 45), ("nonlinear", 80), ("stokes", 200)])
def test_dolfinx(problem, most, tmp_path):
    example = ROOT / f"examples/clients/dolfinx_{problem}.py"
    [(iterations, difference)] = outcomes("dolfinx", "-m", "mpi4py", example, ranks=2, cwd=tmp_path)
    assert 0 < iterations <= most and difference < 1e-6


@pytest.mark.parametrize("example", ["fipy_diffusion", "skfem_heat"])
def test_a_steady_and_a_transient_problem(example):
    found = outcomes(example.partition("_")[0], ROOT / f"examples/clients/{example}.py", env={"FIPY_SOLVERS": "scipy"})
    assert len(found) == 2
    assert all(0 < iterations <= 30 and difference < 1e-6 for iterations, difference in found), found


@needs_petsc
def test_fipy_on_petsc_switches_by_options_alone():
    options = "-ksp_type python -ksp_python_type parcg.PetscKSP -ksp_parcg_preconditioner amg"
    environment = {"FIPY_SOLVERS": "petsc", "PETSC_OPTIONS": options}
    [(iterations, difference)] = outcomes("fipy", "-c", FIPY_PROGRAM, env=environment)
    assert 0 < iterations <= 25 and difference < 1e-7
