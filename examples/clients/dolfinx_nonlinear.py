"""A minimal surface in DOLFINx, by Newton's method with parcg and with MUMPS for its steps.

mpirun -n 2 python examples/clients/dolfinx_nonlinear.py
"""

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from mpi4py import MPI
from petsc4py import PETSc

PARCG = {"ksp_type": "python", "ksp_python_type": "parcg.PetscKSP", "ksp_parcg_preconditioner": "amg"}
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}

square = mesh.create_unit_square(MPI.COMM_WORLD, 64, 64)
V = fem.functionspace(square, ("Lagrange", 1))
wire = fem.Function(V)
wire.interpolate(lambda x: 0.3 * np.sin(np.pi * x[0]) * np.cos(np.pi * x[1]))
on_edge = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.abs(x[:2] - 0.5).max(axis=0), 0.5))


def solved(options):
    u = wire.copy()
    area = ufl.sqrt(1 + ufl.inner(ufl.grad(u), ufl.grad(u))) * ufl.dx
    options = options | {"snes_rtol": 1e-10, "snes_stol": 0, "snes_error_if_not_converged": True}
    F, bcs = ufl.derivative(area, u), [fem.dirichletbc(wire, on_edge)]
    problem = NonlinearProblem(F, u, bcs=bcs, petsc_options=options, petsc_options_prefix="surface_")
    problem.solve()
    return problem.x.copy(), problem.solver.getLinearSolveIterations()


(ours, iterations), (theirs, _) = solved(PARCG), solved(MUMPS)
PETSc.Sys.Print(f"{iterations} iterations, difference {(ours - theirs).norm() / theirs.norm():.1e}")
