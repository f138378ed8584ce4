"""A heat source circles inside an insulated block whose conductivity, 1 + u², rises with its temperature u.

mpirun -n 4 python examples/heat.py [cells a side]

Every time step has a new matrix on the same pattern, and one Solver serves them all.
"""

import sys

import numpy as np
from mpi4py import MPI
from scipy import sparse

import parcg

STEPS, DT, POWER = 30, 0.01, 5.0
STEPS_BETWEEN_REFRESHES = 10


class Block:
    """This rank's cells of the unit cube, for finite volumes and implicit Euler steps."""

    def __init__(self, side, comm):
        self.side, self.comm = side, comm
        cells = np.arange(side**3 * comm.rank // comm.size, side**3 * (comm.rank + 1) // comm.size)
        z, y, x = np.unravel_index(cells, (side,) * 3)
        self.centres = (np.column_stack([x, y, z]) + 0.5) / side
        self.exists = np.column_stack([z > 0, y > 0, x > 0, x >= 0, x < side - 1, y < side - 1, z < side - 1])
        self.neighbours = cells[:, None] + self.exists * np.array([-(side**2), -side, -1, 0, 1, side, side**2])
        self.ghosts = parcg.Ghosts(self.neighbours, len(cells), comm)

    def rows(self, u):
        """Of I - DT·∇·k∇, with the conductivity k at the temperature u."""
        k = self.ghosts.fetch(1 + u**2)
        values = -DT * self.side**2 * (k + k[:, [3]]) / 2 * self.exists
        values[:, 3] = 0
        values[:, 3] = 1 - values.sum(axis=1)
        pointers = np.append(0, np.cumsum(self.exists.sum(axis=1)))
        entries = values[self.exists], self.neighbours[self.exists], pointers
        return sparse.csr_array(entries, shape=(len(u), self.side**3))

    def heating(self, step):
        angle = np.pi * step / STEPS
        source = 0.5 + 0.25 * np.array([np.cos(angle), np.sin(angle), 1])
        spread = np.exp(-np.sum((self.centres - source) ** 2, axis=1) / 0.15**2)
        return DT * POWER * spread * self.side**3 / self.comm.allreduce(spread.sum())


def simulate(block):
    """Yield each step's result."""
    u = np.zeros(len(block.centres))
    A = parcg.Matrix.from_local_rows(block.rows(u), block.comm)
    solver = parcg.Solver(A, preconditioner="amg", recycle=8)
    for step in range(1, STEPS + 1):
        result = solver.solve(u + block.heating(step), x0=u)
        yield result
        u = result.x.local
        A.update(block.rows(u))
        if step % STEPS_BETWEEN_REFRESHES == 0:
            solver.refresh()


if __name__ == "__main__":
    comm, side = MPI.COMM_WORLD, int(sys.argv[1]) if len(sys.argv) > 1 else 40
    for step, result in enumerate(simulate(Block(side, comm)), start=1):
        peak = comm.allreduce(result.x.local.max(initial=0), MPI.MAX)
        heat = comm.allreduce(result.x.local.sum()) / side**3
        if comm.rank == 0:
            print(f"step {step:2}: {result.iterations:2} iterations, peak {peak:.6f}, heat stored {heat:.6f}")
