"""Steady and transient heat conduction in scikit-fem, solved by parcg and by scikit-fem's direct solver.

python examples/clients/skfem_heat.py
"""

import numpy as np
import skfem
from skfem.models.poisson import laplace, mass, unit_load

import parcg

basis = skfem.Basis(skfem.MeshTri().refined(6), skfem.ElementTriP1())
K, M, load = laplace.assemble(basis), mass.assemble(basis), unit_load.assemble(basis)
edge, edge_values = basis.get_dofs(), basis.doflocs[0] ** 2


def report(name, iterations, ours, theirs):
    print(f"{name}: {iterations} iterations, difference {np.linalg.norm(ours - theirs) / np.linalg.norm(theirs):.1e}")


# `enforce` replaces the rows of the edge and leaves their columns. `condense` would do as well.
A, b = skfem.enforce(K, load, x=edge_values, D=edge)
result = parcg.solve(parcg.Matrix.from_global(A), b, preconditioner="amg", rtol=1e-10)
report("steady", result.iterations, result.x.local, skfem.solve(A, b))

# Implicit Euler: one set-up serves every step.
dt = 0.01
A = skfem.enforce(M + dt * K, D=edge)
solver = parcg.Solver(parcg.Matrix.from_global(A), preconditioner="amg", rtol=1e-10)


def right_hand_side(u):
    b = M @ u + dt * load
    b[edge] = edge_values[edge]
    return b


ours = theirs = basis.zeros()
for _ in range(10):
    result = solver.solve(right_hand_side(ours), x0=ours)
    ours, theirs = result.x.local, skfem.solve(A, right_hand_side(theirs))
report("transient", result.iterations, ours, theirs)
