"""The next level's matrix PᵀAP. With A = H + Hᵀ it is C + Cᵀ for C = PᵀHP: half the work, and exactly symmetric."""

import numpy as np

from parcg.compiled import kernel
from parcg.linalg.arrays import numbered
from parcg.parallel.exchange import exchange, route
from parcg.parallel.halo import Halo
from parcg.parallel.ownership import Ownership
from parcg.preconditioners.amg.block_rows import (
    BlockRows,
    add_blocks,
    any_width,
    distinct,
    group,
    product,
    product_again,
    transposed,
)
from parcg.preconditioners.amg.node_matrix import NodeMatrix, Parts
from parcg.preconditioners.amg.prolongation import Prolongation

_UNEVEN, _SMALL = 6, 100_000  # one of many ranks gives up early when it has this many times its share, and more
_WIDER = 8  # times as many blocks may the factor HP have


class Galerkin:
    """The product for one P and one pattern of A. All is collective."""

    def __init__(self, coarse: Ownership, is_repeated: bool = False) -> None:
        """`coarse` says which rank gets each coarse node. Unless `is_repeated`, each factor is freed once used."""
        self._coarse, self._is_repeated = coarse, is_repeated

    def product(self, A: NodeMatrix, P: Prolongation, most: float = np.inf) -> Parts | None:
        """None if it is clear early on that there would be over `most` nonzeros."""
        extended, self._names = _with_ghost_rows(A, P)
        width, expected = len(self._names), 5 * len(extended.columns)  # blocks of either factor
        uneven = min(max(A.team.size, 2), _UNEVEN)
        share = (uneven * most / A.nonzeros * (2 * A.full.values.size + 1) + _SMALL) / extended.values.shape[2] ** 2
        HP = product(A.full, A.middles, extended, width, expected, _WIDER * share)
        if self._is_repeated:
            self._extended = extended
        del extended
        restriction = transposed(P.rows, len(P.coarse_nodes))
        C = HP and product(restriction, restriction.pointers[1:], HP, width, expected, share)
        if A.team.any(C is None) or C is None or HP is None:
            return None
        if self._is_repeated:
            self._restriction, self._patterns = restriction, (HP[:2], C[:2])
        terms = self._terms(A, restriction)
        del HP, restriction
        self._assembly = Assembly(C, self._names, self._coarse)
        return self._assembly.parts(C.values)._replace(terms=terms)

    def product_again(self, A: NodeMatrix) -> Parts:
        """After `product`, for new values. It costs only the arithmetic."""
        restriction, width = self._restriction, len(self._names)
        HP = product_again(A.full, A.middles, self._extended, width, self._patterns[0])
        C = product_again(restriction, restriction.pointers[1:], HP, width, self._patterns[1])
        del HP
        return self._assembly.parts(C.values)._replace(terms=self._terms(A, restriction))

    def _terms(self, A: NodeMatrix, restriction: BlockRows) -> np.ndarray:
        coarse, shares = self._coarse, np.zeros((restriction.size, restriction.values.shape[1]))
        _weigh_squares(*restriction, A.terms, shares)
        names = self._names[: len(shares)]
        names, shares = route(A.team, coarse.owner_of(names), names, shares)
        sums = [np.bincount(names - coarse.owned.start, column, coarse.local_size) for column in shares.T]
        return np.column_stack(sums).astype(np.float64)


def _with_ghost_rows(A: NodeMatrix, P: Prolongation) -> tuple[BlockRows, np.ndarray]:
    """P followed by its rows for the ghosts that H has, those of lower ranks; and each column's global number."""
    outgoing = {}
    for rank, part in A.halo.targets.items():
        if rank > A.team.rank:
            rows = P.rows.of_rows(A.halo.shared[part])
            outgoing[rank] = [np.diff(rows.pointers), P.coarse_nodes[rows.columns], rows.values]
    received = list(exchange(A.team, outgoing).values())
    if not received:
        return P.rows, P.coarse_nodes
    lengths, columns, values = (np.concatenate(parts) for parts in zip(*received, strict=True))
    named, places = numbered(columns)
    names = np.concatenate([P.coarse_nodes, np.setdiff1d(named, P.coarse_nodes, assume_unique=True)])
    order = np.argsort(names)
    local = order[np.searchsorted(names, named, sorter=order)].astype(np.uint32)[places]
    ghost_rows = (P.rows.pointers[-1] + np.cumsum(lengths), local, values)
    return BlockRows(*(np.concatenate(pair) for pair in zip(P.rows, ghost_rows, strict=True))), names


class Assembly:
    """Sums every rank's C + Cᵀ: each block is folded below the diagonal and sent to the owner of its row.

    Sums that join two ranks are then copied to the other one, so that both have the same bits.
    """

    def __init__(self, C: BlockRows, names: np.ndarray, coarse: Ownership) -> None:
        first, size, self._team = coarse.owned.start, coarse.local_size, coarse.team
        # The sums are the rows of one pattern: the owned triangle, the diagonal, the lower ranks' columns, and a spare.
        local = np.where((names >= first) & (names < first + size), names - first, 3 * size).astype(np.uint32)
        i, j = np.repeat(local[: C.size], np.diff(C.pointers)), local.take(C.columns)
        self._flipped, i, j = j > i, np.maximum(i, j), np.minimum(i, j)

        # A block that names another rank's node goes to the spare, and comes again by way of its row's owner.
        self._away = np.flatnonzero(i == 3 * size)
        ends = names[np.searchsorted(C.pointers, self._away, "right") - 1], names[C.columns[self._away]]
        self._owners = coarse.owner_of(np.maximum(*ends))
        *arrived, self._arrived_flipped = route(
            self._team, self._owners, np.maximum(*ends), np.minimum(*ends), ends[1] > ends[0]
        )
        crossing, (new_i, new_j) = arrived[1] < first, (end - first for end in arrived)
        below, new_j[crossing] = numbered(arrived[1][crossing])
        new_i[crossing] += 2 * size
        i, j = (np.concatenate(pair, dtype=np.uint32, casting="unsafe") for pair in ((i, new_i), (j, new_j)))
        j[self._away] = 0
        i[np.flatnonzero((i == j) & (i < size))] += size
        pointers, columns, self._places = distinct(i, j, (3 * size + 1, max(size, len(below), 1)))
        self._lower, self._count = (pointers[: size + 1].copy(), columns[: pointers[size]].copy()), len(columns)
        self._diagonal = slice(pointers[size], pointers[2 * size])
        self._crossing = slice(pointers[2 * size], pointers[3 * size])

        i, j = np.repeat(np.arange(size), np.diff(pointers[2 * size : -1])), below[columns[self._crossing]]
        self._mirrors = coarse.owner_of(j)
        mirrored_i, mirrored_j = route(self._team, self._mirrors, j, i + first)
        ghosts, places = numbered(np.concatenate([j, mirrored_j]))
        pointers, self._order = group(np.concatenate([i, mirrored_i - first]), size)
        self._outside, self._halo = (pointers, places[self._order].astype(np.uint32)), Halo(coarse, ghosts)

    def parts(self, blocks: np.ndarray) -> Parts:
        sums, width = np.zeros((self._count, *blocks.shape[1:])), any_width(blocks.shape[1])
        add_blocks(blocks, self._places[: len(blocks)], self._flipped, width, sums)
        (arrived,) = route(self._team, self._owners, blocks[self._away])
        add_blocks(arrived, self._places[len(blocks) :], self._arrived_flipped, width, sums)
        diagonal, crossing = sums[self._diagonal], sums[self._crossing]
        (mirrored,) = route(self._team, self._mirrors, crossing.swapaxes(1, 2))
        outside = BlockRows(*self._outside, np.ascontiguousarray(np.concatenate([crossing, mirrored])[self._order]))
        lower = BlockRows(*self._lower, sums[: self._diagonal.start])
        return Parts(lower, np.ascontiguousarray(diagonal + diagonal.swapaxes(1, 2)), outside, self._halo)


@kernel
def _weigh_squares(
    pointers: np.ndarray, columns: np.ndarray, values: np.ndarray, weights: np.ndarray, sums: np.ndarray
) -> None:
    _, height, width = values.shape
    for row in range(len(sums)):
        for r in range(height):
            total = 0.0
            for c in range(width):
                for entry in range(np.uint64(pointers[row]), np.uint64(pointers[row + 1])):
                    total += values[entry, r, c] ** 2 * weights[columns[entry], c]
            sums[row, r] = total
