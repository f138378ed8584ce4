"""The six rules for β on a convex function, under an exact and a sloppy line search. Writes beta_rules.png."""

import warnings

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import parcg

RULES = ["fletcher-reeves", "polak-ribiere", "polak-ribiere-plus", "hestenes-stiefel", "dai-yuan", "hager-zhang"]
SEARCHES = ["exact", "backtracking"]

comm = MPI.COMM_WORLD
weights = np.array_split(np.linspace(1, 300, 200), comm.size)[comm.rank]


def fun(x):
    return np.sum(weights * (x**2 / 2 + x**4 / 4)), weights * (x + x**3)


warnings.simplefilter("ignore", parcg.ConvergenceWarning)  # some are meant to struggle
results = {
    (search, rule): parcg.minimize(
        fun, np.ones(len(weights)), beta=rule, line_search=search, restarts=["uphill"], max_iterations=500
    )
    for search in SEARCHES
    for rule in RULES
}

if comm.rank == 0:
    figure = Figure(figsize=(10, 4.5), layout="constrained")
    panels = dict(zip(SEARCHES, figure.subplots(1, 2, sharex=True, sharey=True), strict=True))
    for (search, rule), result in results.items():
        panels[search].semilogy(result.history, linewidth=1, label=f"{rule}: {result.evaluations} evaluations")
        print(f"{search} {rule}: {result.iterations} steps, {result.evaluations} evaluations, {result.status}")
    for search, axes in panels.items():
        axes.set(xlabel="iteration", title=f"{search} line search", ylim=(1e-7, 1e8))
        axes.legend(fontsize="small", loc="upper right")
    panels["exact"].set(ylabel="largest gradient entry")
    figure.savefig("beta_rules.png", dpi=120)
