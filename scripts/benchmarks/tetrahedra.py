"""Diffusion with linear elements on an unstructured mesh: the Delaunay tetrahedra of a shaken cube of points."""

import tempfile
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.spatial import Delaunay

from parcg.compiled.cache import cache_root
from parcg.linalg.rows import balance_rows
from parcg.parallel.ownership import Ownership
from parcg.parallel.team import Team

_SHAKE = 0.35  # of the spacing
_SLIVER = 0.02  # of a cell's volume; a mesh generator would remove such elements too


def tetrahedral_rows(side: int, shuffled: bool, team: Team) -> sparse.csr_array:
    """side³ unknowns, in reverse Cuthill-McKee or in random order. Rank 0 meshes once and keeps the matrix on disk."""
    whole = sparse.csr_array((0, side**3))
    if team.is_root:
        path = Path(cache_root() or tempfile.mkdtemp(), f"tetrahedra-{side}.npz")
        if not path.exists():
            sparse.save_npz(partial := path.with_suffix(".part.npz"), _assemble(side), compressed=False)
            partial.rename(path)
        whole = sparse.csr_array(sparse.load_npz(path))
        order = np.random.default_rng(0).permutation(side**3) if shuffled else reverse_cuthill_mckee(whole, True)
        whole = whole[order][:, order]
        whole.sort_indices()
    return balance_rows(whole, Ownership.even(team, side**3).on_root())


def _assemble(side: int) -> sparse.csr_array:
    rng = np.random.default_rng(0)
    grid = np.indices((side + 2,) * 3).reshape(3, -1).T
    points = grid + rng.uniform(-_SHAKE, _SHAKE, grid.shape)
    elements = Delaunay(points).simplices
    total = sparse.csr_array((len(points), len(points)))
    for corners in np.array_split(elements, len(elements) // 500_000 + 1):
        edges = points[corners[:, 1:]] - points[corners[:, :1]]
        volumes = np.abs(np.linalg.det(edges)) / 6
        corners, edges, volumes = (array[volumes > _SLIVER] for array in (corners, edges, volumes))
        gradients = np.linalg.inv(edges)
        gradients = np.concatenate([-gradients.sum(axis=2, keepdims=True), gradients], axis=2)
        weights = volumes * 10 ** rng.uniform(0, 1, len(volumes))
        stiffness = np.einsum("eka,ekb->eab", gradients, gradients) * weights[:, None, None]
        places = np.repeat(corners, 4, axis=1).ravel(), np.tile(corners, 4).ravel()
        total = total + sparse.csr_array((stiffness.ravel(), places), shape=total.shape)
    free = np.flatnonzero(((grid > 0) & (grid <= side)).all(axis=1))
    matrix = total[free][:, free]
    return sparse.csr_array((matrix + matrix.T) / 2)
