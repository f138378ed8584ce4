"""The heat equation by implicit Euler steps: one Solver, set up once, serves every step.

mpirun -n 4 python examples/time_stepping.py
"""

import numpy as np
from mpi4py import MPI

import parcg

comm = MPI.COMM_WORLD
SIDE, STEPS, DT = 100, 50, 1e-3
h = 1 / (SIDE + 1)

# This rank's rows of I - DT·Δ on the unit square.
rows = np.arange(SIDE**2 * comm.rank // comm.size, SIDE**2 * (comm.rank + 1) // comm.size)
x, y = rows % SIDE, rows // SIDE
triples = [(rows, rows, np.full(len(rows), 1 + 4 * DT / h**2))]
for step, exists in ((-1, x > 0), (1, x < SIDE - 1), (-SIDE, y > 0), (SIDE, y < SIDE - 1)):
    triples.append((rows[exists], rows[exists] + step, np.full(exists.sum(), -DT / h**2)))
A = parcg.Matrix.from_triples(*map(np.concatenate, zip(*triples, strict=True)), size=SIDE**2, local_size=len(rows))

solver = parcg.Solver(A, preconditioner="amg")
u = A.vector(np.ones(len(rows)))
iterations = 0
for _ in range(STEPS):
    result = solver.solve(u, x0=u)
    u, iterations = result.x, iterations + result.iterations

peak = comm.allreduce(u.local.max(), MPI.MAX)
odd = np.arange(1, 40, 2)
exact = (4 / np.pi * np.sum((-1.0) ** (odd // 2) / odd * np.exp(-((np.pi * odd) ** 2) * STEPS * DT))) ** 2
if comm.rank == 0:
    print(f"{STEPS} steps took {iterations} iterations")
    print(f"centre temperature {peak:.4f}, exact {exact:.4f}")
