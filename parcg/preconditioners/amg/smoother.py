"""Block Gauss-Seidel within each rank and Jacobi between ranks, forward before the coarse level and backward after.

Only the lower triangle is stored, and a sweep reads it once: the forward sweep yields the residual on the way.
Rows are visited in the order of their slices.
"""

from collections.abc import Sized

import numpy as np

from parcg.compiled import kernel
from parcg.compiled.calls import Call, Program, bound, bound_range
from parcg.compiled.simd import gather, load, repeat, scatter, spread, times
from parcg.compiled.tiles import add_transposed_product, load_tile, repeat_tile
from parcg.linalg.linear_map import stretches, with_tests
from parcg.preconditioners.amg.block_rows import any_width
from parcg.preconditioners.amg.node_matrix import NodeMatrix
from parcg.preconditioners.amg.slice_products import (
    BACKWARD,
    FORWARD,
    JUST_READ,
    add_product,
    add_transposed,
    fetch_window,
    products,
)
from parcg.preconditioners.amg.slices import lay_out, sliced

_SAFE_WEIGHT = 1.7  # anything below 2 keeps the cycle positive definite
_FLOAT32_DIAGONALS = (1e-25, 1e35)  # leaves room for the smaller entries beside them


class Smoother:
    """Every method is collective."""

    def __init__(self, A: NodeMatrix) -> None:
        self._halo, self._width = A.halo, A.block_size
        self._border = np.flatnonzero(A.outside.pointers[1:] > A.outside.pointers[:-1]).astype(np.uint32)
        self._layouts = lay_out(A.lower, triangular=True), lay_out(A.outside.of_rows(self._border))
        self.read(A)

    def read(self, A: NodeMatrix) -> None:
        """Takes the numbers of a matrix with the same pattern."""
        # The type is the same on all ranks, since two of them hold each block that joins them.
        lowest, highest = A.point_diagonal.min(initial=1.0), A.point_diagonal.max(initial=1.0)
        in_range = not A.team.any(lowest < _FLOAT32_DIAGONALS[0] or highest > _FLOAT32_DIAGONALS[1])
        self.dtype = np.float32 if in_range else np.float64
        lower = sliced(A.lower, self._layouts[0], self.dtype, -1.0, triangular=True)
        outside = sliced(A.outside.of_rows(self._border), self._layouts[1], self.dtype, -1.0)
        outside = outside._replace(rows=self._border[outside.rows])
        inverses, kept, work = np.empty_like(A.roots), np.empty(A.size, np.float32), np.empty(A.block_size)
        _damp(*A.outside, A.roots, A.halo.fetch(A.roots), any_width(A.block_size), work, inverses, kept)
        inverses = inverses.take(np.append(lower.rows, lower.rows[:1]), axis=0)  # `load_tile` reads past the end
        self._arguments, self._outside = (*lower, inverses, kept.take(lower.rows)), outside
        self._extent = len(lower.pointers) - 1, lower.values.nbytes

    def forward(self, k: tuple, b: np.ndarray, x: np.ndarray, residual: np.ndarray, tests: list[Call]) -> list[Call]:
        """One sweep from x = 0, and b - A x."""
        sweep = bound_range(_forward, *self._arguments, k, b, x, residual)
        return with_tests(sweep, stretches(*self._extent, bool(tests)), tests) + self._subtract_outside(k, x, residual)

    def backward(self, k: tuple, b: np.ndarray, x: np.ndarray, zeros: np.ndarray, tests: list[Call]) -> list[Call]:
        """The adjoint sweep, from x. It overwrites `zeros`."""
        sweep, ranges = bound_range(_backward, *self._arguments, k, b, x, zeros), stretches(*self._extent, bool(tests))
        return self._subtract_outside(k, x, zeros) + with_tests(sweep, ranges[::-1], tests)

    def relaxed(self, x: np.ndarray, sweeps: int) -> np.ndarray:
        """After sweeps on A x = 0. What is left is what the coarse levels must correct."""
        x, (b, work) = x.copy(), np.zeros((2, len(x)))
        sweep = Program(self.backward((0,), b, x, work, []))
        for _ in range(sweeps):
            sweep()
            work.fill(0.0)
        return x

    def _subtract_outside(self, k: tuple, x: np.ndarray, out: np.ndarray) -> list[Call]:
        if not (channel := self._halo.channel(self._width * len(k))).has_neighbours:
            return []
        subtract = bound(add_product, *self._outside, k, channel.incoming, out)
        return [*channel.send(self._halo.shared, x), *channel.wait(), subtract]


@kernel
def _damp(
    pointers: np.ndarray, columns: np.ndarray, values: np.ndarray, roots: np.ndarray, ghost_roots: np.ndarray,
    width: Sized, work: np.ndarray, inverses: np.ndarray, kept: np.ndarray,
) -> None:  # fmt: skip
    """Each node's damped inverse block, and the share of its old value that it keeps. The weights follow Baker,
    Falgout, Kolev and Yang's ℓ1 smoothers (2011): damp where other ranks pull hard, measured at a unit diagonal.
    """
    for node in range(len(roots)):
        pull = 0.0
        for r in range(len(width)):
            total = 0.0
            for entry in range(pointers[node], pointers[node + 1]):
                for c in range(len(width)):
                    work[c] = scaled = 0.0
                    for k in range(r + 1):  # a root is a lower triangle
                        work[c] += roots[node, r, k] * values[entry, k, c]
                    for k in range(c + 1):
                        scaled += work[k] * ghost_roots[columns[entry], c, k]
                    total += abs(scaled)
            pull = max(pull, total)
        kept[node] = 1 - min(1.0, _SAFE_WEIGHT / (1 + pull))
        for r in range(len(width)):
            for c in range(len(width)):
                total = 0.0
                for k in range(len(width)):
                    total += roots[node, k, r] * roots[node, k, c]
                inverses[node, r, c] = (1.0 - kept[node]) * total


@kernel
def _forward(
    rows: np.ndarray, pointers: np.ndarray, columns: np.ndarray, negated: np.ndarray, height: tuple, width: tuple,
    together: tuple, inverses: np.ndarray, kept: np.ndarray, k: tuple, b: np.ndarray, x: np.ndarray,
    residual: np.ndarray, start: int, stop: int,
) -> None:  # fmt: skip
    node, across = times(width, k), times(width, together)
    for number in range(start, stop):
        at = number * len(together)
        fetch_window(rows, at, FORWARD, len(together), len(node), b, x, residual)
        total = gather(b, rows, at, together, node)
        total += products(pointers, columns, negated, height, width, together, k, number, FORWARD, x)
        inverse = repeat_tile(load_tile(inverses, at * len(height) * len(width), height, across), k)
        own = add_transposed_product(spread(-0.0, times(across, k)), inverse, total)
        scatter(x, rows, at, together, own)
        scatter(residual, rows, at, together, repeat(load(kept, at, together), node) * total)
        add_transposed(pointers, columns, negated, height, width, together, k, number, JUST_READ, own, residual)


@kernel
def _backward(
    rows: np.ndarray, pointers: np.ndarray, columns: np.ndarray, negated: np.ndarray, height: tuple, width: tuple,
    together: tuple, inverses: np.ndarray, kept: np.ndarray, k: tuple, b: np.ndarray, x: np.ndarray, later: np.ndarray,
    start: int, stop: int,
) -> None:  # fmt: skip
    node, across = times(width, k), times(width, together)
    for number in range(stop - 1, start - 1, -1):
        at = number * len(together)
        fetch_window(rows, at, BACKWARD, len(together), len(node), b, x, later)
        total = gather(b, rows, at, together, node) + gather(later, rows, at, together, node)
        total += products(pointers, columns, negated, height, width, together, k, number, BACKWARD, x)
        inverse = repeat_tile(load_tile(inverses, at * len(height) * len(width), height, across), k)
        own = repeat(load(kept, at, together), node) * gather(x, rows, at, together, node)
        own = add_transposed_product(own, inverse, total)
        scatter(x, rows, at, together, own)
        add_transposed(pointers, columns, negated, height, width, together, k, number, JUST_READ, own, later)
