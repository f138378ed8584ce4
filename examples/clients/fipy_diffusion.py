"""Steady and transient diffusion in FiPy, solved by parcg and by FiPy's LU.

FIPY_SOLVERS=scipy python examples/clients/fipy_diffusion.py
"""

import fipy
import numpy as np

import parcg


class ParcgSolver(fipy.LinearCGSolver):
    @staticmethod
    def solveFnc(A, b, x0, M, **settings):
        return parcg.cg(A, b, x0, M="amg", **settings)


grid = fipy.Grid2D(nx=80, ny=80, dx=1 / 80, dy=1 / 80)
x, y = grid.faceCenters
conductivity = fipy.FaceVariable(grid, value=1.0 + 99 * ((x - 0.5) ** 2 + (y - 0.5) ** 2 < 0.1))


def solved(solver, steps):
    temperature = fipy.CellVariable(mesh=grid, value=0.0)
    temperature.constrain(1.0, grid.facesLeft)
    temperature.constrain(0.0, grid.facesTop)
    if not steps:
        fipy.DiffusionTerm(conductivity).solve(temperature, solver=solver)  # a negative definite matrix
    for _ in range(steps):
        (fipy.TransientTerm() == fipy.DiffusionTerm(conductivity)).solve(temperature, dt=0.01, solver=solver)
    return temperature.value


for name, steps in (("steady", 0), ("transient", 5)):
    solver = ParcgSolver(tolerance=1e-10)
    ours, theirs = solved(solver, steps), solved(fipy.LinearLUSolver(tolerance=1e-10), steps)
    difference = np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)
    print(f"{name}: {solver.convergence.iterations} iterations, difference {difference:.1e}")
