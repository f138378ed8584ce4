"""A cantilever in DOLFINx, solved by parcg and by MUMPS. Multigrid is given the rigid-body modes.

mpirun -n 2 python examples/clients/dolfinx_elasticity.py
"""

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from mpi4py import MPI
from petsc4py import PETSc

PARCG = {"ksp_type": "python", "ksp_python_type": "parcg.PetscKSP", "ksp_parcg_preconditioner": "amg"}
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}

beam = mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [4, 1, 1]], [32, 8, 8])
V = fem.functionspace(beam, ("Lagrange", 1, (3,)))
clamped = fem.dirichletbc(np.zeros(3), fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), V)
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
stress = 2 * ufl.sym(ufl.grad(u)) + 1.5 * ufl.div(u) * ufl.Identity(3)
a, L = ufl.inner(stress, ufl.sym(ufl.grad(v))) * ufl.dx, -1e-3 * v[2] * ufl.dx

positions = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local]
rigid_motions = PETSc.NullSpace().createRigidBody(PETSc.Vec().createWithArray(positions, bsize=3, comm=beam.comm))


def solved(options):
    options = options | {"ksp_rtol": 1e-9, "ksp_error_if_not_converged": True}
    problem = LinearProblem(a, L, bcs=[clamped], petsc_options=options, petsc_options_prefix="beam_")
    problem.A.setNearNullSpace(rigid_motions)
    problem.solve()
    return problem.x.copy(), problem.solver.getIterationNumber()


(ours, iterations), (theirs, _) = solved(PARCG), solved(MUMPS)
PETSc.Sys.Print(f"{iterations} iterations, difference {(ours - theirs).norm() / theirs.norm():.1e}")
