"""Steepest descent zigzags down a narrow valley that CG crosses in two steps. Writes zigzag.png."""

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import parcg

H, b, start = np.array([[5.0, 4.0], [4.0, 5.0]]), np.array([1.0, -1.0]), np.array([-2.4, 3.2])
A = parcg.Matrix.from_global(H)


def iterates(method):
    path = [start]
    parcg.solve(
        A, b[A.owned], start[A.owned], method, preconditioner="none", rtol=1e-6,
        callback=lambda state: path.append(state.x.gather()),
    )  # fmt: skip
    return path


paths = {"steepest descent": iterates("steepest-descent"), "conjugate gradients": iterates("classic")}

if MPI.COMM_WORLD.rank == 0:
    figure = Figure(figsize=(6, 6), layout="constrained")
    axes = figure.subplots()
    points = np.stack(np.meshgrid(np.linspace(-3.2, 2.2, 300), np.linspace(-1.8, 3.6, 300)), axis=-1)
    errors = points - np.linalg.solve(H, b)
    heights = np.sqrt(np.sum(errors @ H * errors, axis=-1))  # the same contours as ½ x·Ax - b·x, evenly spaced
    axes.contour(points[..., 0], points[..., 1], heights, levels=16, colors="0.8", linewidths=0.8)
    for name, path in paths.items():
        axes.plot(*np.transpose(path), marker="o", markersize=4, label=f"{name}: {len(path) - 1} steps")
        print(f"{name}: {len(path) - 1} steps")
    axes.set(aspect="equal", xlabel="$x_1$", ylabel="$x_2$", title="Contours of ½ x·Ax − b·x, with κ = 9")
    axes.legend()
    figure.savefig("zigzag.png", dpi=120)
