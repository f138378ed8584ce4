"""One problem in DOLFINx, solved by each entrant in turn. Prints, as JSON, the seconds of a first and a later solve.

A solve is a new KSP with its set-up. parcg goes first, and its first solve includes importing it and Numba.
"""

import json
import math
import sys
from statistics import median
from time import perf_counter

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from mpi4py import MPI
from petsc4py import PETSc

RTOL = 1e-8
_CG = "-ksp_type cg -ksp_norm_type unpreconditioned"
_HYPRE = (
    f"{_CG} -pc_type hypre -pc_hypre_boomeramg_coarsen_type HMIS -pc_hypre_boomeramg_interp_type ext+i "
    "-pc_hypre_boomeramg_P_max 4"
)
_AGGRESSIVE = f"{_HYPRE} -pc_hypre_boomeramg_agg_nl 1"
_GAMG = f"{_CG} -pc_type gamg -pc_gamg_coarse_eq_limit 1000"
PARCG = "-ksp_type python -ksp_python_type parcg.PetscKSP -ksp_parcg_preconditioner amg"
# Each rival is credited with the best of its settings.
RIVALS = {
    "poisson": [
        ("hypre", _HYPRE),
        ("hypre", _AGGRESSIVE),
        ("hypre", f"{_AGGRESSIVE} -pc_hypre_boomeramg_strong_threshold 0.5"),
        ("GAMG", _GAMG),
        ("GAMG", f"{_GAMG} -pc_gamg_threshold 0.01"),
        ("GAMG", f"{_GAMG} -mg_levels_ksp_type richardson -mg_levels_pc_type sor -mg_levels_ksp_max_it 1"),
    ],
    "elasticity": [
        ("hypre", f"{_HYPRE} -pc_hypre_boomeramg_strong_threshold 0.5"),
        ("hypre", f"{_AGGRESSIVE} -pc_hypre_boomeramg_strong_threshold 0.5"),
        ("GAMG", _GAMG),
        ("GAMG", f"{_GAMG} -mg_levels_ksp_max_it 1 -mg_levels_pc_type pbjacobi"),
    ],
}
_LONG = 3.0  # seconds; a solve that takes more is repeated only once


def assembled(name: str, unknowns: float) -> LinearProblem:
    shape = (3,) if name == "elasticity" else ()
    cube = mesh.create_unit_cube(MPI.COMM_WORLD, *[round((unknowns / math.prod(shape)) ** (1 / 3)) - 1] * 3)
    V = fem.functionspace(cube, ("Lagrange", 1, shape) if shape else ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(cube)
    if shape:
        stress = 2 * ufl.sym(ufl.grad(u)) + 1.5 * ufl.div(u) * ufl.Identity(3)
        a, L = ufl.inner(stress, ufl.sym(ufl.grad(v))) * ufl.dx, -v[2] * ufl.dx
    else:
        a, L = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, x[1] * x[2] * v * ufl.dx
    held = fem.dirichletbc(fem.Function(V), fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)))
    only_assembles = {"ksp_type": "preonly", "pc_type": "none"}
    problem = LinearProblem(a, L, bcs=[held], petsc_options=only_assembles, petsc_options_prefix="assembly_")
    problem.solve()
    problem.A.setOption(PETSc.Mat.Option.SPD, True)
    if shape:
        positions = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local]
        vector = PETSc.Vec().createWithArray(positions, bsize=3, comm=cube.comm)
        problem.A.setNearNullSpace(PETSc.NullSpace().createRigidBody(vector))
    return problem


def solved(problem: LinearProblem, options: str) -> tuple[float, int]:
    """The seconds, which are infinite unless the true residual is small, and the iterations."""
    (database := PETSc.Options()).insertString(f"{options} -ksp_rtol {RTOL} -ksp_max_it 500")
    MPI.COMM_WORLD.Barrier()
    began, ksp = perf_counter(), PETSc.KSP().create()
    ksp.setOperators(problem.A)
    ksp.setFromOptions()
    ksp.solve(problem.b, problem.x)
    seconds, iterations = MPI.COMM_WORLD.allreduce(perf_counter() - began, MPI.MAX), ksp.getIterationNumber()
    ksp.destroy()
    for name in database.getAll():
        del database[name]
    is_solved = (problem.A * problem.x - problem.b).norm() <= 2 * RTOL * problem.b.norm()
    return seconds if is_solved else math.inf, iterations


def main(name: str, unknowns: str, *only_warms_up: str) -> None:
    problem, figures = assembled(name, float(unknowns)), []
    for entrant, options in [("parcg", PARCG), *([] if only_warms_up else RIVALS[name])]:
        first, iterations = solved(problem, options)
        repeats = 0 if only_warms_up else 3 if first < _LONG or entrant == "parcg" else 1
        later = median([solved(problem, options)[0] for _ in range(repeats)] or [first])
        figures.append((entrant, first, later, iterations))
    PETSc.Sys.Print(json.dumps({"rows": problem.b.getSize(), "figures": figures}))


if __name__ == "__main__":
    main(*sys.argv[1:])
