"""Poisson's equation in DOLFINx, solved by parcg and by MUMPS.

mpirun -n 2 python examples/clients/dolfinx_poisson.py
"""

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from mpi4py import MPI
from petsc4py import PETSc

PARCG = {"ksp_type": "python", "ksp_python_type": "parcg.PetscKSP", "ksp_parcg_preconditioner": "amg"}
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}

cube = mesh.create_unit_cube(MPI.COMM_WORLD, 16, 16, 16)
V = fem.functionspace(cube, ("Lagrange", 1))
fixed = fem.dirichletbc(1.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), V)
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(cube)
a, L = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, 10 * x[1] * x[2] * v * ufl.dx


def solved(options):
    options = options | {"ksp_rtol": 1e-9, "ksp_error_if_not_converged": True}
    problem = LinearProblem(a, L, bcs=[fixed], petsc_options=options, petsc_options_prefix="poisson_")
    problem.solve()
    return problem.x.copy(), problem.solver.getIterationNumber()


(ours, iterations), (theirs, _) = solved(PARCG), solved(MUMPS)
PETSc.Sys.Print(f"{iterations} iterations, difference {(ours - theirs).norm() / theirs.norm():.1e}")
