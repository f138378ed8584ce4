"""Finite-difference diffusion with zero boundary values."""

import numpy as np
from scipy import sparse

from parcg.gallery.grid import neighbour_steps, stencil_rows
from parcg.gallery.options import Anisotropic2d, Diffusion3d, MatrixOptions
from parcg.gallery.random import log_uniform


def poisson(options: MatrixOptions, points: range) -> sparse.csr_array:
    steps = neighbour_steps(options.dimensions, corners=False)
    return _constant_stencil(points, options.size, steps, np.where(steps.any(axis=1), -1.0, len(steps) - 1))


def anisotropic(options: Anisotropic2d, points: range) -> sparse.csr_array:
    cos, sin = np.cos(np.radians(options.angle)), np.sin(np.radians(options.angle))
    xx, yy = cos**2 + options.epsilon * sin**2, sin**2 + options.epsilon * cos**2
    xy = (1 - options.epsilon) * cos * sin
    steps = neighbour_steps(2, corners=options.angle % 90 != 0)
    x, y = steps.T
    weights = np.select([(x == 0) & (y == 0), y == 0, x == 0], [2 * (xx + yy), -xx, -yy], -0.5 * xy * x * y)
    return _constant_stencil(points, options.size, steps, weights)


def varying_diffusion(options: Diffusion3d, points: range) -> sparse.csr_array:
    steps = neighbour_steps(3, corners=options.points == 27)
    centre, closeness = len(steps) // 2, 1 / np.maximum((steps**2).sum(axis=1), 1)

    def stencil(here: np.ndarray, neighbours: np.ndarray, exists: np.ndarray) -> np.ndarray:
        conductivity = log_uniform(np.where(exists, neighbours, here[:, None]), options.contrast, options.seed)
        values = -2 * closeness / (1 / conductivity + 1 / conductivity[:, [centre]])  # harmonic means
        values[:, centre] = 0.0
        values[:, centre] = -values.sum(axis=1)
        return values[:, None, :, None]

    return stencil_rows(points, options.size, steps, stencil)


def _constant_stencil(points: range, side: int, steps: np.ndarray, weights: np.ndarray) -> sparse.csr_array:
    return stencil_rows(points, side, steps, lambda *_: weights[:, None])
