"""A cantilever assembled with scikit-fem on every rank and solved with multigrid.

mpirun -n 4 python examples/elasticity.py        (needs: pip install scikit-fem)
"""

import numpy as np
import skfem
from mpi4py import MPI
from skfem.models.elasticity import lame_parameters, linear_elasticity

import parcg

comm = MPI.COMM_WORLD
LENGTH, WEIGHT = 8.0, 1e-5

# For brevity every rank has the whole mesh. Each assembles only its share of the elements.
mesh = skfem.MeshHex.init_tensor(np.linspace(0, LENGTH, 41), np.linspace(0, 1, 7), np.linspace(0, 1, 7))
elements = np.array_split(np.arange(mesh.nelements), comm.size)[comm.rank]
basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementHex1()), elements=elements, intorder=2)
stiffness = linear_elasticity(*lame_parameters(1.0, 0.3)).assemble(basis).tocoo()
load = comm.allreduce(skfem.LinearForm(lambda v, _: -WEIGHT * v[2]).assemble(basis))

# Clamp the end x = 0 symmetrically: in those rows and columns only the diagonal stays.
clamped = np.repeat(mesh.p[0] == 0, 3)
kept = ~(clamped[stiffness.row] | clamped[stiffness.col]) | (stiffness.row == stiffness.col)
load[clamped] = 0

nodes = np.array_split(np.arange(mesh.nvertices), comm.size)[comm.rank]
A = parcg.Matrix.from_triples(
    stiffness.row[kept], stiffness.col[kept], stiffness.data[kept], size=basis.N, local_size=3 * len(nodes)
)
solver = parcg.Solver(A, preconditioner={"type": "amg", "coordinates": mesh.p.T[nodes]})
result = solver.solve(load[A.owned.start : A.owned.stop])

displacement = result.x.gather()
if comm.rank == 0:
    print(solver, result.message, sep="\n")
    print(f"tip deflection {-displacement[2::3].min():.4f}, beam theory {1.5 * WEIGHT * LENGTH**4:.4f}")
