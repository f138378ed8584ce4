"""A level's matrix during set-up: a block for each pair of coupled nodes."""

import numpy as np

from parcg.compiled import kernel
from parcg.parallel.halo import Halo
from parcg.preconditioners.amg.block_rows import BlockRows, empty_rows

NEGLIGIBLE = 1e-13  # an energy this small, relative to the terms it was summed from, is rounding


class NodeMatrix:
    """Symmetric by construction. `halo` is that of the nodes.

    lower    the owned blocks below the diagonal
    outside  the blocks whose columns count the ghosts
    full     every block, with ghost k as column size + k. Row i has two halves, H before middles[i] and Hᵀ from there
             on, with A = H + Hᵀ; so each has half of the diagonal block.
    roots    the inverses R of the diagonal blocks' Cholesky factors: D⁻¹ = RᵀR
    """

    def __init__(self, lower: BlockRows, diagonal: np.ndarray, outside: BlockRows, halo: Halo, coarse: bool) -> None:
        self.lower, self.outside, self.halo = lower, outside, halo
        self.size, self.block_size = diagonal.shape[:2]
        self.nodes, self.team, self.is_coarse = halo.ownership, halo.team, coarse

        # Coarse unknowns are scaled so that their terms have the size 1. One with no energy gets that as its diagonal.
        own = np.einsum("nii->ni", diagonal)
        if coarse:
            own[own <= NEGLIGIBLE] = 1.0
        self.point_diagonal = own.copy()
        self.roots = np.zeros_like(diagonal)
        _invert_factors(diagonal, lower.widths[0], self.roots)

        count = 2 * (len(lower.columns) + self.size) + len(outside.columns)
        self.full = empty_rows(self.size, count, self.block_size, self.block_size)
        self.middles = np.empty(self.size, np.int64)
        ghosts_below = int(np.searchsorted(halo.ghosts, self.nodes.owned.start))
        cursors = np.zeros(self.size, np.int64)
        _mirror(*lower, diagonal, *outside, ghosts_below, lower.widths[0], cursors, self.middles, *self.full)
        self.nonzeros = self.team.sum((count - self.size) * self.block_size**2)

    @property
    def global_rows(self) -> int:
        return self.nodes.global_size * self.block_size

    def with_ghosts(self, values: np.ndarray) -> np.ndarray:
        """An item for each column of `full`, from one for each owned node. Collective."""
        ghosts = self.halo.fetch(values)
        return np.concatenate([values, ghosts]) if len(ghosts) else np.ascontiguousarray(values)


def split_diagonal(half: BlockRows) -> tuple[BlockRows, np.ndarray]:
    """For a lower triangular H: the blocks of H + Hᵀ below the diagonal, and those on it."""
    positions = np.flatnonzero(half.columns == half.row_numbers())
    diagonal, blocks = np.zeros((half.size, *half.values.shape[1:])), half.values[positions]
    diagonal[half.columns[positions]] = blocks + blocks.swapaxes(1, 2)
    return half.without(positions), diagonal


@kernel
def _invert_factors(diagonal: np.ndarray, width: tuple, roots: np.ndarray) -> None:
    """Makes the unknowns of a node orthonormal, one after another. A pivot that vanishes is replaced."""
    for node in range(len(diagonal)):
        for r in range(len(width)):
            pivot = diagonal[node, r, r]
            roots[node, r, r] = 1.0
            for earlier in range(r):
                overlap = 0.0
                for c in range(earlier + 1):
                    overlap += roots[node, earlier, c] * diagonal[node, r, c]
                pivot -= overlap * overlap
                for c in range(earlier + 1):
                    roots[node, r, c] -= overlap * roots[node, earlier, c]
            if not pivot > NEGLIGIBLE * diagonal[node, r, r]:
                pivot = diagonal[node, r, r]
            for c in range(r + 1):
                roots[node, r, c] /= np.sqrt(pivot)


@kernel
def _mirror(
    pointers: np.ndarray, columns: np.ndarray, values: np.ndarray, diagonal: np.ndarray,
    ghost_pointers: np.ndarray, ghost_columns: np.ndarray, ghost_values: np.ndarray, ghosts_below: int,
    width: tuple, cursors: np.ndarray, middles: np.ndarray,
    new_pointers: np.ndarray, new_columns: np.ndarray, new_values: np.ndarray,
) -> None:  # fmt: skip
    size = len(diagonal)
    for column in columns:
        cursors[column] += 1
    for row in range(size):
        slot = new_pointers[row]
        for entry in range(pointers[row], pointers[row + 1]):
            column = columns[np.uint64(entry)]
            new_columns[np.uint64(slot)], new_columns[np.uint64(cursors[column])] = column, row
            for r in range(len(width)):
                for c in range(len(width)):
                    value = values[np.uint64(entry), r, c]
                    new_values[np.uint64(slot), r, c] = new_values[np.uint64(cursors[column]), c, r] = value
            cursors[column] += 1
            slot += 1
        for above in (False, True):
            new_columns[slot] = row
            for r in range(len(width)):
                for c in range(len(width)):
                    new_values[slot, r, c] = 0.5 * diagonal[row, r, c]
            slot += 1
            for entry in range(ghost_pointers[row], ghost_pointers[row + 1]):
                if (ghost_columns[entry] >= ghosts_below) == above:
                    new_columns[slot] = size + ghost_columns[entry]
                    for r in range(len(width)):
                        for c in range(len(width)):
                            new_values[slot, r, c] = ghost_values[entry, r, c]
                    slot += 1
            if not above:
                middles[row] = slot
        new_pointers[row + 1], cursors[row] = slot + cursors[row], slot
