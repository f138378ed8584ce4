"""Rows of a stencil on a cube of points, numbered with x fastest."""

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy import sparse

_CHUNK_ENTRIES = 1 << 17  # temporaries stay in the cache, and out of the peak memory

# Given points (m,), their neighbours (m, steps) and which of those exist: values (m, unknowns, steps, unknowns).
Stencil = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def neighbour_steps(dimensions: int, corners: bool) -> np.ndarray:
    """The steps (x, y, ...) to a point's neighbours and itself, in the order of their columns."""
    steps = np.array([step[::-1] for step in product((-1, 0, 1), repeat=dimensions)])
    return steps if corners else steps[np.abs(steps).sum(axis=1) <= 1]


def positions(points: np.ndarray, side: int, dimensions: int) -> np.ndarray:
    return points[:, None] // side ** np.arange(dimensions) % side


def stencil_rows(points: range, side: int, steps: np.ndarray, stencil: Stencil, unknowns: int = 1) -> sparse.csr_array:
    """The rows of the given points. Entries for neighbours outside the cube are left out."""
    dimensions, width = steps.shape[1], len(steps) * unknowns**2
    size = side**dimensions * unknowns
    index = np.int32 if max(size, len(points) * width) < 2**31 else np.int64
    pointers = np.zeros(len(points) * unknowns + 1, index)
    columns, values = np.empty(len(points) * width, index), np.empty(len(points) * width)
    stored, chunk = 0, _CHUNK_ENTRIES // width
    for start in range(0, len(points), chunk):
        here = np.arange(points.start + start, min(points.start + start + chunk, points.stop))
        exists = np.ones((len(here), len(steps)), np.bool_)
        for position, step in zip(positions(here, side, dimensions).T, steps.T, strict=True):
            exists &= (position[:, None] >= -step) & (position[:, None] < side - step)
        neighbours = here[:, None] + steps @ side ** np.arange(dimensions)
        shape = (len(here), unknowns, len(steps), unknowns)
        kept = np.broadcast_to(exists[:, None, :, None], shape)
        lengths = np.repeat(exists.sum(axis=1) * unknowns, unknowns)
        entries = slice(stored, stored := stored + int(lengths.sum()))
        columns[entries] = np.broadcast_to(neighbours[:, None, :, None] * unknowns + np.arange(unknowns), shape)[kept]
        values[entries] = np.broadcast_to(stencil(here, neighbours, exists), shape)[kept]
        pointers[start * unknowns + 1 :][: len(lengths)] = entries.start + np.cumsum(lengths)
    return sparse.csr_array((values[:stored], columns[:stored], pointers), shape=(len(pointers) - 1, size))
