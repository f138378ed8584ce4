"""Linear elasticity on unit cubes. The nodes are a cube of points above a clamped layer at z = -1."""

from itertools import product

import numpy as np
from scipy import sparse

from parcg.gallery.grid import neighbour_steps, positions, stencil_rows
from parcg.gallery.options import Elasticity3d
from parcg.gallery.random import log_uniform

_CORNERS = np.array([corner[::-1] for corner in product((0, 1), repeat=3)])


def elasticity(options: Elasticity3d, nodes: range) -> sparse.csr_array:
    side, steps, element = options.size, neighbour_steps(3, corners=True), _element_stiffness(options.poisson_ratio)
    # For each of the eight elements around a node, its share of the node's rows.
    shares = np.zeros((8, 3, len(steps), 3))
    for own, other in product(range(8), repeat=2):
        shares[own, :, (_CORNERS[other] - _CORNERS[own] + 1) @ [1, 3, 9], :] = element[own, :, other, :]

    def stencil(here: np.ndarray, neighbours: np.ndarray, exists: np.ndarray) -> np.ndarray:
        values, place = np.zeros((len(here), *shares.shape[1:])), positions(here, side, 3)
        for corner, share in zip(_CORNERS, shares, strict=True):
            origin = place - corner + [0, 0, 1]
            inside = ((origin >= 0) & (origin < [side - 1, side - 1, side])).all(axis=1)
            modulus = inside * log_uniform(origin @ side ** np.arange(3), options.contrast, options.seed)
            values += modulus[:, None, None, None] * share
        return values

    return stencil_rows(nodes, side, steps, stencil, unknowns=3)


def _element_stiffness(poisson_ratio: float) -> np.ndarray:
    """For Young's modulus 1, by 2×2×2 Gauss points. Indexed by corner, component, corner, component."""
    shear = 0.5 / (1 + poisson_ratio)
    lame = 2 * shear * poisson_ratio / (1 - 2 * poisson_ratio)
    products = np.zeros((8, 3, 8, 3))
    for point in 0.5 + (_CORNERS - 0.5) / np.sqrt(3):
        factors = np.where(_CORNERS, point, 1 - point)
        gradients = (2 * _CORNERS - 1) * factors.prod(axis=1, keepdims=True) / factors
        products += np.einsum("ai,bj->aibj", gradients, gradients) / 8
    stiffness = lame * products + shear * (products.swapaxes(1, 3) + np.einsum("akbk,ij->aibj", products, np.eye(3)))
    return (stiffness + stiffness.transpose(2, 3, 0, 1)) / 2
