"""Systems with penalty rows or with very soft regions. Importing this does not start MPI."""

import itertools

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from support import laplacian


def neumann(*sides):
    grid = laplacian(*sides)
    return sparse.csr_array(grid - sparse.diags_array(grid.sum(axis=1)))


def elastic_block(stiffness, poisson_ratio=None):
    """Unit squares in plane stress, or unit cubes, with a stiffness for each and the face x = 0 clamped.

    With a `poisson_ratio`, squares are in plane strain.
    Returns the matrix, each node's weight, and the nodes' coordinates.
    """
    shape, dimensions = stiffness.shape, stiffness.ndim
    corners = np.array(list(itertools.product((0, 1), repeat=dimensions)))
    shear, lame = 1 / 2.6, 0.3 / 0.91 if dimensions == 2 else 0.3 / 0.52
    lame = lame if poisson_ratio is None else 2 * shear * poisson_ratio / (1 - 2 * poisson_ratio)
    element = 0.0
    for point in 0.5 + (corners - 0.5) / np.sqrt(3):
        factors = np.where(corners, point, 1 - point)
        g = (2 * corners - 1) * factors.prod(axis=1, keepdims=True) / factors  # the shape functions' gradients
        element = element + lame * np.einsum("ai,bj->aibj", g, g) + shear * np.einsum("aj,bi->aibj", g, g)
        element = element + shear * np.einsum("ak,bk,ij->aibj", g, g, np.eye(dimensions))
    index = np.arange(np.prod(np.add(shape, 1))).reshape(np.add(shape, 1))
    nodes = np.stack([index[tuple(map(slice, corner, corner + shape))].ravel() for corner in corners], axis=1)
    unknowns = (dimensions * nodes[:, :, None] + np.arange(dimensions)).reshape(len(nodes), -1)
    width, fixed = unknowns.shape[1], index[0].size
    places = np.repeat(unknowns, width, axis=1).ravel(), np.tile(unknowns, width).ravel()
    whole = sparse.csr_array((np.outer(stiffness, element / len(corners)).ravel(), places))
    whole = whole[dimensions * fixed :, dimensions * fixed :]
    weights = np.bincount(nodes.ravel(), np.repeat(stiffness.ravel(), len(corners)))
    points = np.indices(index.shape).reshape(dimensions, -1).T.astype(float)
    return sparse.csr_array((whole + whole.T) / 2), weights[fixed:], points[fixed:]


def truss(nx, ny, seed=0):
    """A truss and a random tenth of the cells have the stiffness 1, the rest 1e-9. The load is at the tip."""
    i, j = np.indices((nx, ny))
    solid = (j < 2) | (j >= ny - 2) | (i >= nx - 2) | (np.abs(np.abs(i % (2 * ny) - ny) - j) < 2)
    solid |= np.random.default_rng(seed).random((nx, ny)) < 0.1
    whole, _, points = elastic_block(np.where(solid, 1.0, 1e-9))
    load = np.zeros(whole.shape[0])
    load[-1] = -1.0
    return whole, load, points


def sponge(*shape, seed=0):
    """A body midway through a topology optimisation, with voids of stiffness 1e-9, under its own weight."""
    from scipy.ndimage import gaussian_filter

    field = gaussian_filter(np.random.default_rng(seed).normal(size=shape), 2.5)
    whole, weights, points = elastic_block(1e-9 + (1 + np.exp(12 * (np.abs(field / field.std()) - 0.4))) ** -3)
    return whole, np.outer(weights, [0, 0, -1]).ravel(), points


def tied_plates(side, stiffness, jump, both_held=False):
    """Springs tie the last row of one grid to the first row of another. Returns A, b, and x from a stable solve."""
    n, plate = side * side, neumann(side, side)
    held = np.r_[np.ones(side), np.zeros(2 * n - 2 * side), np.full(side, float(both_held))]
    K = sparse.csr_array(sparse.block_diag([plate, plate]) + sparse.diags_array(held))
    rows, loads = sparse.eye_array(2 * n, format="csr"), np.full(2 * n, 1e-3)
    C, gaps = rows[n : n + side] - rows[n - side : n], np.full(side, jump)
    mixed = sparse.bmat([[K, C.T], [C, -sparse.eye_array(side) / stiffness]], format="csc")
    x = spsolve(mixed, np.r_[loads, gaps])[: 2 * n]
    return sparse.csr_array(K + stiffness * C.T @ C), loads + stiffness * C.T @ gaps, x
