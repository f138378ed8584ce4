"""The smoothed prolongation P = (I - ω D⁻¹ A) T, whose rows reach the aggregates of other ranks."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from parcg.compiled import kernel
from parcg.compiled.simd import load, spread, store, zeros
from parcg.parallel.halo import Halo
from parcg.parallel.ownership import Ownership
from parcg.preconditioners.amg.aggregation import aggregate
from parcg.preconditioners.amg.block_rows import BlockRows, empty_rows
from parcg.preconditioners.amg.node_matrix import NodeMatrix, local_places
from parcg.preconditioners.amg.strength import strong_couplings
from parcg.preconditioners.amg.tentative import fit_candidates

_DAMPING = 4 / 3
_LONGEST_ROW = 32  # a row of P with more blocks is left unsmoothed, which keeps the work linear in the nonzeros

# The shares from which a coupling is strong, and from which it binds both ways. Higher ones give smaller aggregates
# and denser levels, which short rows can afford. Anisotropy at an angle to the grid needs the smallest aggregates.
_OBLIQUE, _STENCIL, _MESH, _BLOCKS = (0.3, 0.8), (0.4, 0.35), (0.22, 0.11), (0.1, 0.1)
_SHORT_ROWS, _SLOW_GROWTH, _MANY_POSITIVE = 10, 2.4, 0.1


class Prolongation(NamedTuple):
    rows: BlockRows
    coarse_nodes: np.ndarray  # the global number of each column: this rank's, then others'


class Proposal(NamedTuple):
    """What a coarsening offers as the next level."""

    P: Prolongation
    nodes: Ownership
    candidates: np.ndarray


class SmoothedAggregation:
    """The coarsening of one hierarchy, from its finest level down."""

    def __init__(self, threshold: float | None) -> None:
        self._threshold, self._length, self._scalar = threshold, 0.0, _MESH

    def __call__(self, A: NodeMatrix, candidates: np.ndarray) -> Iterator[Proposal]:
        if self._threshold is not None:
            return _proposals(A, candidates, self._threshold, self._threshold)
        if candidates.shape[1:] != (1, 1):
            return _proposals(A, candidates, *_BLOCKS)
        above, self._length = self._length, A.nonzeros / A.global_rows
        if not A.is_coarse and self._length <= _SHORT_ROWS:
            positive = A.team.sum(np.count_nonzero(A.full.values > 0)) - 2 * A.global_rows
            self._scalar = _OBLIQUE if positive > _MANY_POSITIVE * A.nonzeros else _STENCIL
        elif self._scalar is _OBLIQUE and self._length > _SLOW_GROWTH * above:
            self._scalar = _STENCIL
        return _proposals(A, candidates, *self._scalar)


def _proposals(A: NodeMatrix, candidates: np.ndarray, threshold: float, mutual: float) -> Iterator[Proposal]:
    """The smoothed P, and then T itself, for a matrix that the first would fill in. Collective.

    A weak neighbour counts as part of the row's own aggregate. That keeps P sparse, and the null vectors of A in
    its range. A node in no aggregate takes the value that its neighbours imply.
    """
    strength = strong_couplings(A, candidates, threshold)
    membership, aggregates = aggregate(A, strength, mutual)
    if not aggregates.global_size:
        return
    if membership.min(initial=0) < 0:
        candidates = candidates * (membership >= 0)[:, None, None]
    fits, coarse_candidates = fit_candidates(candidates, A.point_diagonal, membership, aggregates)
    places, foreign = local_places(A.with_ghosts(membership), aggregates)
    fits = np.concatenate([fits, Halo(aggregates, foreign).fetch(fits)])
    coarse_nodes = np.concatenate([np.arange(aggregates.owned.start, aggregates.owned.stop), foreign])

    # For scalar problems Gershgorin's bound, row by row, is as good as an estimate, and free.
    by_row = candidates.shape[1:] == (1, 1)
    radius, candidates = 1.0 if by_row else A.spectral_radius, A.with_ghosts(candidates)
    sums, seen_by = np.zeros((len(fits) + 1, *candidates.shape[1:])), np.empty(len(fits), np.int32)
    shares = strength.shares
    del strength, membership
    for longest in (_LONGEST_ROW, 0):
        limits = np.full(A.size, longest, np.uint8)
        limits[A.hubs], seen_by[:] = 0, -1
        P = empty_rows(A.size, len(A.full.columns), *candidates.shape[1:])
        _smooth(
            *A.full, shares, A.roots, candidates, places, fits, limits, radius, by_row, *P.widths, sums, seen_by, *P
        )
        shares = shares[:0].copy()  # an unsmoothed row reads neither these nor Hᵀ
        A.halve()
        yield Proposal(Prolongation(P.trimmed(), coarse_nodes), aggregates, coarse_candidates)


@kernel
def _smooth(
    pointers: np.ndarray, columns: np.ndarray, values: np.ndarray, shares: np.ndarray, roots: np.ndarray,
    candidates: np.ndarray, membership: np.ndarray, fits: np.ndarray, limits: np.ndarray, radius: float, by_row: bool,
    height: tuple, width: tuple, sums: np.ndarray, seen_by: np.ndarray,
    new_pointers: np.ndarray, new_columns: np.ndarray, new_values: np.ndarray,
) -> None:  # fmt: skip
    h, w = len(height), len(width)
    count, spare = 0, len(fits)
    for row in range(len(pointers) - 1):
        own, pull = membership[row], 0.0
        for entry in range(np.uint64(pointers[row]), np.uint64(pointers[row + 1])):
            column = np.int64(columns[entry])
            strong = limits[row] > 0 and shares[entry] > 0
            target = membership[column] if strong or own < 0 else own
            if target < 0:
                continue
            if seen_by[target] != row:
                new_columns[np.uint64(count)], seen_by[target], count = target, row, count + 1
            pull += strong * abs(values[entry, 0, 0] * candidates[column, 0, 0])
            for r in range(h):
                total = load(sums, (target * h + r) * w, width)
                for c in range(h):
                    total += spread(values[entry, r, c], width) * load(candidates, (column * h + c) * w, width)
                store(sums, (target * h + r) * w, total)

        weight = _DAMPING / radius
        if count - new_pointers[row] > limits[row]:
            for slot in range(new_pointers[row], count):
                for r in range(h):
                    store(sums, (np.int64(new_columns[slot]) * h + r) * w, zeros(width))
            new_columns[new_pointers[row]] = own
            count = new_pointers[row] + (own >= 0)
        elif own < 0:
            weight = 1.0
        elif by_row:
            weight /= max(1.0, 2 * pull * roots[row, 0, 0] ** 2 / max(abs(candidates[row, 0, 0]), 1e-300))
        for slot in range(new_pointers[row], count):
            target = np.int64(new_columns[slot])
            for r in range(h):
                total = zeros(width)
                for c in range(r + 1):
                    total += spread(roots[row, r, c], width) * load(sums, (target * h + c) * w, width)
                store(new_values, (slot * h + r) * w, total)
            for r in range(h):
                total = spread(1.0 if target == own else 0.0, width) * load(candidates, (row * h + r) * w, width)
                for c in range(r, h):
                    total += spread(-weight * roots[row, c, r], width) * load(new_values, (slot * h + c) * w, width)
                store(sums, (spare * h + r) * w, total)
            for r in range(h):
                total = zeros(width)
                for c in range(w):
                    total += spread(sums[spare, r, c], width) * load(fits, (target * w + c) * w, width)
                store(new_values, (slot * h + r) * w, total)
                store(sums, (target * h + r) * w, zeros(width))
        new_pointers[row + 1] = count
