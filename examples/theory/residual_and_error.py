"""CG minimises the error in the A-norm, not the residual, and can estimate it. Writes residual_and_error.png."""

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI
from scipy import sparse

import parcg

side = 100
line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
A = parcg.Matrix.from_global(sparse.kronsum(line, line))

# A smooth bump, with a little noise.
bump = np.linspace(0, 1, side) * np.linspace(1, 0, side)
whole = np.outer(bump, bump).ravel() + 1e-4 * np.random.default_rng(0).normal(size=side * side)
exact = A.vector(whole[A.owned])
b = A @ exact
errors = [1.0]


def measure(state):
    error = A.vector(state.x.local - exact.local)
    errors.append(np.sqrt(error.dot(A @ error) / exact.dot(b)))


result = parcg.solve(A, b, rtol=1e-10, callback=measure)

if MPI.COMM_WORLD.rank == 0:
    root = np.sqrt(result.condition_number)
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    axes.semilogy(result.history / result.history[0], label="residual")
    axes.semilogy(errors, linewidth=3, label="error in the A-norm")
    axes.semilogy(result.error_history, "k:", label="its estimate, from CG's coefficients")
    axes.semilogy(2 * ((root - 1) / (root + 1)) ** np.arange(len(errors)), "--", color="0.5", label="the bound")
    axes.set(xlabel="iteration", ylabel="relative size", title=f"Poisson, {A.shape[0]:,} unknowns, κ ≈ {root**2:.0f}")
    axes.legend()
    figure.savefig("residual_and_error.png", dpi=120)
    print(f"iterations: {result.iterations}\ncondition number: {result.condition_number:.0f}")
