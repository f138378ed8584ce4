"""Restriction and prolongation in the cycle. One stored P serves both, so that each is the other's transpose."""

import numpy as np

from parcg.compiled import kernel
from parcg.compiled.simd import lane_sum, load, prefetch, spread, store, zeros
from parcg.linalg.arrays import work_vectors
from parcg.parallel.halo import Halo
from parcg.parallel.ownership import Ownership
from parcg.preconditioners.amg.channel import NodeChannel
from parcg.preconditioners.amg.prolongation import Prolongation
from parcg.preconditioners.schedule import WINDOW, schedule

_AHEAD = 384


class Transfer:
    """Holds the next level's right-hand side and solution. Construction and both methods are collective."""

    def __init__(self, P: Prolongation, coarse: Ownership, dtype: type) -> None:
        places, width = P.coarse_nodes - coarse.owned.start, P.rows.values.shape[2]
        foreign = (places < 0) | (places >= coarse.local_size)
        ghosts = np.sort(P.coarse_nodes[foreign])
        places[foreign] = coarse.local_size + np.searchsorted(ghosts, P.coarse_nodes[foreign])
        rows = P.rows._replace(columns=places.astype(np.uint32)[P.rows.columns])
        self._arguments = (*schedule(*rows, dtype, triangular=False), *rows.widths)
        self._channel = NodeChannel(Halo(coarse, ghosts), width)

        owned = coarse.local_size * width
        self._b, self._x = work_vectors(owned + len(ghosts) * width, 2)
        self.coarse_b, self._ghost_b = self._b[:owned], self._b[owned:]
        self.coarse_x, self._ghost_x = self._x[:owned], self._x[owned:]

    def restrict(self, residual: np.ndarray) -> None:
        """coarse_b = Pᵀ residual. It leaves zeros in `residual`."""
        self._b.fill(0.0)
        _restrict(*self._arguments, residual, self._b)
        if self._channel.has_neighbours:
            self._channel.add_to_owners(self._ghost_b, self.coarse_b)

    def prolong(self, x: np.ndarray) -> None:
        """x += P coarse_x."""
        if self._channel.has_neighbours:
            self._ghost_x[:] = self._channel.fetch(self.coarse_x)
        _prolong(*self._arguments, self._x, x)


@kernel
def _restrict(
    nodes: np.ndarray, pointers: np.ndarray, columns: np.ndarray, values: np.ndarray, height: tuple, width: tuple,
    fine: np.ndarray, coarse: np.ndarray,
) -> None:  # fmt: skip
    h, w = len(height), len(width)
    block = 0
    for step in range(len(nodes)):
        node = np.int64(nodes[step])
        prefetch(fine, (step + WINDOW) * h)
        last = np.int64(pointers[step + 1])
        _look_ahead(columns, values, block, last, h * w)
        while block < last:
            at = np.int64(columns[np.uint64(block)]) * w
            total = load(coarse, at, width)
            for r in range(h):
                total += spread(fine[np.uint64(node * h + r)], width) * load(values, (block * h + r) * w, width)
            store(coarse, at, total)
            block += 1
        store(fine, node * h, zeros(height))


@kernel
def _prolong(
    nodes: np.ndarray, pointers: np.ndarray, columns: np.ndarray, values: np.ndarray, height: tuple, width: tuple,
    coarse: np.ndarray, fine: np.ndarray,
) -> None:  # fmt: skip
    h, w = len(height), len(width)
    for step in range(len(nodes)):
        node = np.int64(nodes[step])
        prefetch(fine, (step + WINDOW) * h)
        first, last = np.int64(pointers[step]), np.int64(pointers[step + 1])
        _look_ahead(columns, values, first, last, h * w)
        for r in range(h):
            total, block = zeros(width), first
            while block < last:
                at = np.int64(columns[np.uint64(block)]) * w
                total += load(values, (block * h + r) * w, width) * load(coarse, at, width)
                block += 1
            fine[np.uint64(node * h + r)] += lane_sum(total)


@kernel
def _look_ahead(columns: np.ndarray, values: np.ndarray, first: int, last: int, area: int) -> None:
    prefetch(columns, first + _AHEAD)
    prefetch(values, first * area + _AHEAD)
    if area > 1:
        for line in range(first * area + 16, last * area, 16):
            prefetch(values, line + _AHEAD)
