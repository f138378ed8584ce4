"""Block Gauss-Seidel within each rank and Jacobi between ranks, forward before the coarse level and backward after.

Only the lower triangle is stored, and a sweep reads it once: the forward sweep yields the residual on the way.
"""

import numpy as np
from scipy import sparse

from parcg.compiled import kernel
from parcg.compiled.simd import (
    add_scaled_columns,
    add_transposed_product,
    load,
    load_tile,
    prefetch,
    row_sums,
    spread,
    store,
    zero_tile,
)
from parcg.linalg.linear_map import Poll
from parcg.linalg.storage.ghost_block import GhostBlock
from parcg.preconditioners.amg.block_rows import padded
from parcg.preconditioners.amg.channel import NodeChannel
from parcg.preconditioners.amg.node_matrix import NodeMatrix
from parcg.preconditioners.stretches import polled, stretches

_SAFE_WEIGHT = 1.7  # anything below 2 keeps the cycle positive definite
_AHEAD = 512


class Smoother:
    """Construction and both sweeps are collective."""

    def __init__(self, A: NodeMatrix, dtype: type) -> None:
        # The weights follow Baker, Falgout, Kolev and Yang's ℓ1 smoothers (2011): damp where other ranks pull hard.
        rows, ghost_roots = A.outside.row_numbers(), A.halo.fetch(A.roots)
        scaled = A.roots[rows] @ A.outside.values @ ghost_roots[A.outside.columns].swapaxes(1, 2)
        pull = np.bincount(rows, np.linalg.norm(scaled, axis=(1, 2)), A.size)
        kept = (1 - np.minimum(1.0, _SAFE_WEIGHT / (1 + pull))).astype(np.float32)
        inverses = np.einsum("nki,nkj->nij", A.roots, A.roots) * (1 - kept.astype(np.float64))[:, None, None]
        self._arguments = (*A.lower.packed(dtype, -1.0), padded(inverses, np.float64), kept, A.lower.widths[0])
        self._stretches = stretches(A.size, self._arguments[2].nbytes, A.team)
        self._outside = GhostBlock(-sparse.csr_array(A.outside.to_scipy(len(A.halo.ghosts))), dtype)
        self._channel = NodeChannel(A.halo, A.block_size)

    def forward(self, b: np.ndarray, x: np.ndarray, residual: np.ndarray, poll: Poll) -> None:
        """One sweep from x = 0, and b - A x."""
        for start, stop in polled(self._stretches, poll):
            _forward(*self._arguments, b, x, residual, start, stop)
        self._subtract_outside(x, residual)

    def backward(self, b: np.ndarray, x: np.ndarray, zeros: np.ndarray, poll: Poll) -> None:
        """The adjoint sweep, from x. It overwrites `zeros`."""
        self._subtract_outside(x, zeros)
        for start, stop in polled(self._stretches[::-1], poll):
            _backward(*self._arguments, b, x, zeros, start, stop)

    def _subtract_outside(self, x: np.ndarray, out: np.ndarray) -> None:
        if self._channel.has_neighbours:
            self._outside.add_product(self._channel.fetch(x), x, out, None)


@kernel
def _forward(
    pointers: np.ndarray, columns: np.ndarray, negated: np.ndarray, inverses: np.ndarray, kept: np.ndarray,
    width: tuple, b: np.ndarray, x: np.ndarray, residual: np.ndarray, start: int, stop: int,
) -> None:  # fmt: skip
    size, area = len(width), len(width) ** 2
    for node in range(start, stop):
        blocks = range(np.int64(pointers[np.uint64(node)]), np.int64(pointers[np.uint64(node + 1)]))
        terms = zero_tile(width)
        for block in blocks:
            if size > 1:
                for line in range(0, area, 16):
                    prefetch(negated, block * area + line + _AHEAD)
            other = load(x, np.int64(columns[np.uint64(block)]) * size, width)
            terms = add_scaled_columns(terms, load_tile(negated, block * area, width), other)
        total = load(b, node * size, width) + row_sums(terms)
        own = add_transposed_product(spread(-0.0, width), load_tile(inverses, node * area, width), total)
        store(x, node * size, own)
        store(residual, node * size, spread(kept[np.uint64(node)], width) * total)
        for block in blocks:
            at, tile = np.int64(columns[np.uint64(block)]) * size, load_tile(negated, block * area, width)
            store(residual, at, add_transposed_product(load(residual, at, width), tile, own))


@kernel
def _backward(
    pointers: np.ndarray, columns: np.ndarray, negated: np.ndarray, inverses: np.ndarray, kept: np.ndarray,
    width: tuple, b: np.ndarray, x: np.ndarray, from_above: np.ndarray, start: int, stop: int,
) -> None:  # fmt: skip
    size, area = len(width), len(width) ** 2
    for node in range(stop - 1, start - 1, -1):
        blocks = range(np.int64(pointers[np.uint64(node)]), np.int64(pointers[np.uint64(node + 1)]))
        terms = zero_tile(width)
        for block in blocks:
            if size > 1:
                for line in range(0, area, 16):
                    prefetch(negated, block * area + line - 2 * _AHEAD)
            other = load(x, np.int64(columns[np.uint64(block)]) * size, width)
            terms = add_scaled_columns(terms, load_tile(negated, block * area, width), other)
        total = load(b, node * size, width) + row_sums(terms) + load(from_above, node * size, width)
        own = spread(kept[np.uint64(node)], width) * load(x, node * size, width)
        own = add_transposed_product(own, load_tile(inverses, node * area, width), total)
        store(x, node * size, own)
        for block in blocks:
            at, tile = np.int64(columns[np.uint64(block)]) * size, load_tile(negated, block * area, width)
            store(from_above, at, add_transposed_product(load(from_above, at, width), tile, own))
