"""The smoothed prolongation P = (I - ω D⁻¹ A) T, whose rows reach the aggregates of other ranks."""

from typing import NamedTuple

import numpy as np

from parcg.compiled import kernel
from parcg.compiled.simd import load, spread, store, zeros
from parcg.parallel.halo import Halo
from parcg.parallel.ownership import Ownership
from parcg.preconditioners.amg.block_rows import BlockRows, empty_rows, trimmed
from parcg.preconditioners.amg.node_matrix import NodeMatrix
from parcg.preconditioners.amg.tentative import fit_candidates
from parcg.preconditioners.lanczos import extreme_eigenvalues

_LANCZOS_STEPS = 6
_DAMPING = 4 / 3


class Prolongation(NamedTuple):
    rows: BlockRows
    coarse_nodes: np.ndarray  # the global number of each column: this rank's aggregates, then others'


def smooth_prolongation(
    A: NodeMatrix, candidates: np.ndarray, strong: np.ndarray, membership: np.ndarray, aggregates: Ownership
) -> tuple[Prolongation, np.ndarray]:
    """P, and the near-null vectors on this rank's aggregates. Collective.

    A weak neighbour counts as part of the row's own aggregate. That keeps P sparse, and the null vectors of A in
    its range. A node in no aggregate takes the value that its neighbours imply.
    """
    count, member = aggregates.local_size, membership >= 0
    if not member.all():
        candidates = candidates * member[:, None, None]
    fits, coarse_candidates = fit_candidates(candidates, A.point_diagonal, membership, count)

    theirs = A.halo.fetch(np.where(member, membership.astype(np.int64) + aggregates.owned.start, -1))
    foreign = np.unique(theirs[theirs >= 0])
    places = np.where(theirs < 0, -1, count + np.searchsorted(foreign, theirs))
    membership = np.concatenate([membership, places.astype(np.int32)])
    fits = np.concatenate([fits, Halo(aggregates, foreign).fetch(fits)])

    # For scalar problems Gershgorin's bound, row by row, is as good on the first level as an estimate, and free.
    by_row = candidates.shape[1:] == (1, 1) and not A.is_coarse
    radius = 1.0 if by_row else _spectral_radius(A)
    P = empty_rows(A.size, len(A.full.columns), *candidates.shape[1:])
    sums, seen_by = np.zeros((len(fits) + 1, *candidates.shape[1:])), np.full(len(fits), -1, np.int32)
    _smooth(
        *A.full, strong, A.roots, A.with_ghosts(candidates), membership, fits, radius, by_row, *P.widths, sums,
        seen_by, *P,
    )  # fmt: skip
    coarse_nodes = np.concatenate([np.arange(aggregates.owned.start, aggregates.owned.stop), foreign])
    return Prolongation(trimmed(P), coarse_nodes), coarse_candidates


def _spectral_radius(A: NodeMatrix) -> float:
    """An estimate for D⁻¹A. It affects only how good P is, so a few steps do."""
    rows = A.full.to_scipy(A.size + len(A.halo.ghosts))

    def apply(x: np.ndarray) -> np.ndarray:
        scaled = np.einsum("nji,nj->ni", A.roots, x.reshape(-1, A.block_size))
        image = rows @ A.with_ghosts(scaled).ravel()
        return np.einsum("nij,nj->ni", A.roots, image.reshape(-1, A.block_size)).ravel()

    unknowns = np.arange(A.nodes.owned.start * A.block_size, A.nodes.owned.stop * A.block_size)
    return extreme_eigenvalues(apply, unknowns, A.team, _LANCZOS_STEPS)[1]


@kernel
def _smooth(
    pointers: np.ndarray, columns: np.ndarray, values: np.ndarray, strong: np.ndarray, roots: np.ndarray,
    candidates: np.ndarray, membership: np.ndarray, fits: np.ndarray, radius: float, by_row: bool,
    height: tuple, width: tuple, sums: np.ndarray, seen_by: np.ndarray,
    new_pointers: np.ndarray, new_columns: np.ndarray, new_values: np.ndarray,
) -> None:  # fmt: skip
    h, w = len(height), len(width)
    count, spare = 0, len(fits)
    for row in range(len(pointers) - 1):
        own, pull = np.int64(membership[row]), 0.0
        for entry in range(np.uint64(pointers[row]), np.uint64(pointers[row + 1])):
            column = np.int64(columns[entry])
            target = np.int64(membership[column]) if strong[entry] or own < 0 else own
            if target < 0:
                continue
            new_columns[np.uint64(count)] = target
            count += seen_by[target] != row
            seen_by[target] = row
            pull += strong[entry] * abs(values[entry, 0, 0] * candidates[column, 0, 0])
            for r in range(h):
                total = load(sums, (target * h + r) * w, width)
                for c in range(h):
                    total += spread(values[entry, r, c], width) * load(candidates, (column * h + c) * w, width)
                store(sums, (target * h + r) * w, total)

        weight = _DAMPING / radius
        if own < 0:
            weight = 1.0
        elif by_row:
            weight = _DAMPING / max(1.0, 2 * pull * roots[row, 0, 0] ** 2 / max(abs(candidates[row, 0, 0]), 1e-300))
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
