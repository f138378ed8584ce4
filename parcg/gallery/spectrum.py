"""A matrix with chosen eigenvalues: a diagonal one turned by two layers of plane rotations."""

import numpy as np
from scipy import sparse

from parcg.gallery.options import Spectrum
from parcg.gallery.random import uniform

_REACH = 4  # a row depends on eigenvalues and rotations no farther away than this


def spectrum(options: Spectrum, points: range) -> sparse.csr_array:
    size = options.points_in_all
    near = np.arange(max(points.start - _REACH, 0), min(points.stop + _REACH, size))
    matrix = sparse.diags_array(np.array(options.eigenvalues, float)[near % len(options.eigenvalues)], format="csr")
    for layer in (0, 1):
        angles = (0.2 + uniform(near[:-1], layer)) * (near[:-1] % 2 == layer)
        cosines = np.append(np.cos(angles), 1.0) * np.append(1.0, np.cos(angles))
        rotation = sparse.diags_array([-np.sin(angles), cosines, np.sin(angles)], offsets=[-1, 0, 1], format="csr")
        matrix = rotation @ matrix @ rotation.T
    rows = sparse.csr_array((matrix + matrix.T) / 2)[points.start - near[0] : points.stop - near[0]]
    rows.sort_indices()
    return sparse.csr_array((rows.data, rows.indices + near[:1], rows.indptr), shape=(len(points), size))
