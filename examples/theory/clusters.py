"""Three spectra with the same condition number: CG is quick where the eigenvalues cluster. Writes clusters.png."""

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI
from scipy import sparse

import parcg

size, random = 1000, np.random.default_rng(0)
centres = np.resize([1.0, 250.0, 500.0, 750.0, 1000.0], size)
spectra = {
    "5 values": centres,
    "5 clusters": np.clip(centres * random.uniform(0.98, 1.02, size), 1, 1000),
    "spread": np.linspace(1, 1000, size),
}

# Only the eigenvalues and b's parts along the eigenvectors matter, so a diagonal matrix stands for any other.
results = {}
for name, eigenvalues in spectra.items():
    A = parcg.Matrix.from_global(sparse.diags_array(eigenvalues))
    results[name] = parcg.solve(A, np.ones(len(A.owned)), method="classic", preconditioner="none")

if MPI.COMM_WORLD.rank == 0:
    figure = Figure(figsize=(7, 5.5), layout="constrained")
    above, below = figure.subplots(2, height_ratios=[1, 3])
    for name, result in results.items():
        above.plot(spectra[name], [name] * size, "|", markersize=12)
        below.semilogy(result.error_history, label=f"{name}: {result.iterations} steps")
        print(f"{name}: {result.iterations} steps")
    root, steps = np.sqrt(1000), np.arange(results["spread"].iterations + 1)
    below.semilogy(2 * ((root - 1) / (root + 1)) ** steps, "--", color="0.5", label="the bound for κ = 1000")
    above.set(xlabel="eigenvalue", ylim=(2.5, -0.5))
    below.set(xlabel="iteration", ylabel="estimated relative error, A-norm", ylim=(1e-9, 5))
    below.legend()
    figure.savefig("clusters.png", dpi=120)
