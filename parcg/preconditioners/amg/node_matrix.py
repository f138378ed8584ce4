"""A level's matrix during set-up: a block for each pair of coupled nodes."""

from collections.abc import Sized
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from parcg.compiled import kernel
from parcg.linalg.arrays import numbered
from parcg.parallel.halo import Halo
from parcg.parallel.ownership import Ownership
from parcg.preconditioners.amg.block_rows import BlockRows, any_width, empty_rows, release_free_pages
from parcg.preconditioners.lanczos import extreme_eigenvalues

NEGLIGIBLE = 1e-13  # an energy this small, relative to the terms it was summed from, is rounding
_HUB = 8


class Parts(NamedTuple):
    lower: BlockRows  # the owned blocks below the diagonal
    diagonal: np.ndarray
    outside: BlockRows  # the blocks whose columns count the ghosts
    halo: Halo  # of the nodes
    terms: np.ndarray | None = None  # on a coarse level, the size of all that each diagonal entry was summed from

    def nonzeros(self) -> int:
        """Collective."""
        return self.halo.team.sum(2 * self.lower.values.size + self.diagonal.size + self.outside.values.size)


class NodeMatrix:
    """Symmetric by construction, which is collective.

    full     every block, with ghost k as column size + k. Row i has two halves, H before middles[i] and Hᵀ from there
             on, with A = H + Hᵀ; so each has half of the diagonal block. Unless `whole`, it has only H.
    roots    the inverses R of the diagonal blocks' Cholesky factors: D⁻¹ = RᵀR
    """

    def __init__(self, parts: Parts, whole: bool = True) -> None:
        lower, diagonal, outside, halo, terms = parts
        release_free_pages(2 * lower.values.nbytes)
        self.lower, self.outside, self.halo, self.nonzeros = lower, outside, halo, parts.nonzeros()
        self.size, self.block_size = diagonal.shape[:2]
        self.nodes, self.team, self.is_coarse = halo.ownership, halo.team, terms is not None
        self.global_rows = self.nodes.global_size * self.block_size

        own = np.einsum("nii->ni", diagonal)
        if terms is not None:  # an unknown with no energy, such as a whole floating part, is left alone
            np.copyto(own, np.where(terms > 0, terms, 1.0), where=own <= NEGLIGIBLE * terms)
        self.point_diagonal = own.copy()
        self.terms = self.point_diagonal if terms is None else terms
        self.roots = np.zeros_like(diagonal)
        _invert_factors(diagonal, any_width(self.block_size), self.roots)

        count = (1 + whole) * (len(lower.columns) + self.size) + len(outside.columns)
        full, self.middles = empty_rows(self.size, count, *diagonal.shape[1:]), np.empty(self.size, np.int64)
        ghosts_below = int(np.searchsorted(halo.ghosts, self.nodes.owned.start))
        cursors = np.zeros(self.size, np.int64)
        _mirror(*lower, diagonal, *outside, ghosts_below, whole, lower.widths[0], cursors, self.middles, *full)
        self.full = full.trimmed()

    def halve(self) -> None:
        """Keeps only H, as if not `whole`: the Galerkin product reads no more, and needs the room."""
        self.full = self.full.of_rows(slice(-1), self.middles)
        self.middles = self.full.pointers[1:]
        release_free_pages(2 * self.full.values.nbytes)

    @cached_property
    def hubs(self) -> np.ndarray:
        """The owned nodes with far more neighbours than is usual."""
        usual = self.nonzeros / (self.global_rows * self.block_size)
        return np.flatnonzero(np.diff(self.full.pointers) > _HUB * usual)

    @cached_property
    def spectral_radius(self) -> float:
        """An estimate for D⁻¹A. It affects only how good P is, so a few steps do. Collective."""
        size, matrix = self.block_size, self.full.to_scipy(self.size + len(self.halo.ghosts))
        roots, transposed_roots = (
            sparse.bsr_array((blocks, np.arange(self.size), np.arange(self.size + 1)), shape=(self.size * size,) * 2)
            for blocks in (self.roots, self.roots.swapaxes(1, 2).copy())
        )

        def apply(x: np.ndarray) -> np.ndarray:
            return roots @ (matrix @ self.with_ghosts((transposed_roots @ x).reshape(-1, size)).ravel())

        unknowns = np.arange(self.nodes.owned.start * size, self.nodes.owned.stop * size)
        return extreme_eigenvalues(apply, unknowns, self.team, steps=4)[1]

    def with_ghosts(self, values: np.ndarray) -> np.ndarray:
        """An item for each column of `full`, from one for each owned node. Collective."""
        ghosts = self.halo.fetch(values)
        return np.concatenate([values, ghosts]) if len(ghosts) else np.ascontiguousarray(values)


def local_places(numbers: np.ndarray, nodes: Ownership) -> tuple[np.ndarray, np.ndarray]:
    """Global numbers as places among the owned nodes followed by the others named, and those others. -1 stays."""
    places = numbers - nodes.owned.start
    outside = np.flatnonzero((places < 0) | (places >= nodes.local_size))
    places[outside], away = -1, outside[numbers[outside] >= 0]
    foreign, which = numbered(numbers[away])
    places[away] = nodes.local_size + which
    return places, foreign


@kernel
def _invert_factors(diagonal: np.ndarray, width: Sized, roots: np.ndarray) -> None:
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
    whole: bool, width: tuple, cursors: np.ndarray, middles: np.ndarray,
    new_pointers: np.ndarray, new_columns: np.ndarray, new_values: np.ndarray,
) -> None:  # fmt: skip
    size = len(diagonal)
    if whole:
        for column in columns:
            cursors[column] += 1
    for row in range(size):
        slot = new_pointers[row]
        for entry in range(np.uint64(pointers[row]), np.uint64(pointers[row + 1])):
            column = new_columns[np.uint64(slot)] = columns[entry]
            for r in range(len(width)):
                for c in range(len(width)):
                    new_values[np.uint64(slot), r, c] = values[entry, r, c]
            slot += 1
            if whole:
                mirror = np.uint64(cursors[column])
                new_columns[mirror], cursors[column] = row, cursors[column] + 1
                for r in range(len(width)):
                    for c in range(len(width)):
                        new_values[mirror, c, r] = values[entry, r, c]
        for half in range(1 + whole):
            new_columns[np.uint64(slot)] = row
            for r in range(len(width)):
                for c in range(len(width)):
                    new_values[np.uint64(slot), r, c] = 0.5 * diagonal[row, r, c]
            slot += 1
            for ghost in range(ghost_pointers[row], ghost_pointers[row + 1]):
                if (ghost_columns[ghost] >= ghosts_below) == (half == 1):
                    new_columns[slot] = size + ghost_columns[ghost]
                    for r in range(len(width)):
                        for c in range(len(width)):
                            new_values[slot, r, c] = ghost_values[ghost, r, c]
                    slot += 1
            if half == 0:
                middles[row] = slot
        new_pointers[row + 1], cursors[row] = slot + cursors[row], slot
