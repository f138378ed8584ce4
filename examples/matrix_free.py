"""-u'' + u = f on (0, 1) with no matrix: the operator is a function that fetches its own ghost values.

mpirun -n 4 python examples/matrix_free.py
"""

import numpy as np
from mpi4py import MPI

import parcg

comm = MPI.COMM_WORLD
N = 2000
h = 1 / (N + 1)
points = h * np.arange(1 + N * comm.rank // comm.size, 1 + N * (comm.rank + 1) // comm.size)
left = comm.rank - 1 if comm.rank > 0 else MPI.PROC_NULL
right = comm.rank + 1 if comm.rank < comm.size - 1 else MPI.PROC_NULL
padded = np.zeros(len(points) + 2)  # the ends of the domain stay 0


def apply(u, out):
    padded[1:-1] = u
    comm.Sendrecv(padded[1:2], dest=left, recvbuf=padded[-1:], source=right)
    comm.Sendrecv(padded[-2:-1], dest=right, recvbuf=padded[:1], source=left)
    out[:] = (2 * u - padded[:-2] - padded[2:]) / h**2 + u


A = parcg.Operator(apply, len(points), diagonal=np.full(len(points), 2 / h**2 + 1))
exact = points * (1 - points) * np.exp(points)
result = parcg.solve(A, points * (points + 3) * np.exp(points) + exact, preconditioner="chebyshev")

error = comm.allreduce(np.abs(result.x.local - exact).max(), MPI.MAX)
if comm.rank == 0:
    print(result.message, f"largest error {error:.1e}", sep="\n")
