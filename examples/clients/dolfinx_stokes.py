"""Stokes flow in DOLFINx: MINRES with parcg's multigrid for the velocity in a field split, and MUMPS.

mpirun -n 2 python examples/clients/dolfinx_stokes.py
"""

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from mpi4py import MPI
from petsc4py import PETSc

SPLIT = {"ksp_type": "minres", "ksp_rtol": 1e-10, "pc_type": "fieldsplit", "pc_fieldsplit_type": "additive"}
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}

channel = mesh.create_unit_square(MPI.COMM_WORLD, 24, 24)
V, Q = fem.functionspace(channel, ("Lagrange", 2, (2,))), fem.functionspace(channel, ("Lagrange", 1))
inflow = fem.Function(V)
inflow.interpolate(lambda x: np.array([np.sin(np.pi * x[1]) ** 2, 0 * x[0]]))
walls_and_inlet = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0] * x[1] * (1 - x[1]), 0))
bcs = [fem.dirichletbc(inflow, walls_and_inlet)]

u, v, p, q = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.TrialFunction(Q), ufl.TestFunction(Q)
viscous = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
a = [[viscous, -p * ufl.div(v) * ufl.dx], [-q * ufl.div(u) * ufl.dx, None]]
L = [ufl.ZeroBaseForm((v,)), ufl.ZeroBaseForm((q,))]
P = [[viscous, None], [None, p * q * ufl.dx]]  # the pressure's mass matrix stands for the Schur complement

ours = LinearProblem(a, L, bcs=bcs, P=P, kind="nest", petsc_options=SPLIT, petsc_options_prefix="split_")
velocity, pressure = (ksp.getPC() for ksp in ours.solver.getPC().getFieldSplitSubKSP())
velocity.setType("python")
velocity.setPythonType("parcg.PetscPC")
pressure.setType("jacobi")
theirs = LinearProblem(a, L, bcs=bcs, kind="mpi", petsc_options=MUMPS, petsc_options_prefix="direct_")

pairs = [(x.x.petsc_vec, y.x.petsc_vec) for x, y in zip(ours.solve(), theirs.solve(), strict=True)]
difference = max((x - y).norm() / y.norm() for x, y in pairs)
PETSc.Sys.Print(f"{ours.solver.getIterationNumber()} iterations, difference {difference:.1e}")
