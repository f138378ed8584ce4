"""Builds the matrix that a gallery entry names."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from parcg.errors import InputError
from parcg.gallery import options as kinds
from parcg.gallery.diffusion import anisotropic, poisson, varying_diffusion
from parcg.gallery.elasticity import elasticity
from parcg.gallery.grid import positions
from parcg.gallery.spectrum import spectrum
from parcg.parallel.ownership import Ownership
from parcg.parallel.team import Team

_BUILDERS: dict[type, Callable[[Any, range], sparse.csr_array]] = {
    kinds.Poisson1d: poisson,
    kinds.Poisson2d: poisson,
    kinds.Poisson3d: poisson,
    kinds.Diffusion3d: varying_diffusion,
    kinds.Anisotropic2d: anisotropic,
    kinds.Elasticity3d: elasticity,
    kinds.Spectrum: spectrum,
}
_LEAST_BYTES_A_POINT = 100


class Model(NamedTuple):
    rows: sparse.csr_array
    block_size: int = 1
    coordinates: np.ndarray | None = None  # of this rank's nodes, where rigid-body modes matter


def build_model(options: kinds.MatrixOptions, team: Team) -> Model:
    """This rank's even share of the points. Collective."""
    with team.together():
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        if options.points_in_all // team.size * _LEAST_BYTES_A_POINT > memory:
            raise InputError(
                f"size: {options.size} gives {options.points_in_all:,} points, too many for {team.size} rank(s) with "
                f"{memory / 2**30:.0f} GiB a node. `size` counts the points on one side; lower it, or use more nodes."
            )
    points = Ownership.even(team, options.points_in_all).owned
    rows = _BUILDERS[type(options)](options, points)
    if isinstance(options, kinds.Elasticity3d):
        return Model(rows, 3, positions(np.arange(points.start, points.stop), options.size, 3).astype(np.float64))
    return Model(rows)
