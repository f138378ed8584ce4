"""The next level's matrix PᵀAP. With A = H + Hᵀ it is C + Cᵀ for C = PᵀHP: half the work, and exactly symmetric."""

import numpy as np

from parcg.parallel.exchange import exchange, route
from parcg.parallel.halo import Halo
from parcg.parallel.ownership import Ownership
from parcg.preconditioners.amg.block_rows import BlockRows, product, summed, transposed
from parcg.preconditioners.amg.node_matrix import NodeMatrix, split_diagonal
from parcg.preconditioners.amg.prolongation import Prolongation


def galerkin_product(A: NodeMatrix, P: Prolongation, coarse: Ownership) -> NodeMatrix:
    """`coarse` says which rank gets each coarse node. Collective."""
    extended, names = _with_ghost_rows(A, P)
    HP = product(A.full, A.middles, extended, len(names))
    restriction = transposed(P.rows, len(P.coarse_nodes))
    C = product(restriction, restriction.pointers[1:], HP, len(names))
    del extended, HP, restriction
    return _assemble(C, names, coarse)


def _with_ghost_rows(A: NodeMatrix, P: Prolongation) -> tuple[BlockRows, np.ndarray]:
    """P followed by its rows for the ghosts that H has, those of lower ranks; and each column's global number."""
    outgoing = {}
    for rank, part in A.halo.targets.items():
        if rank > A.team.rank:
            nodes = A.halo.shared[part].astype(np.int64)
            starts = P.rows.pointers[nodes]
            lengths = P.rows.pointers[nodes + 1] - starts
            positions = np.repeat(starts + lengths - np.cumsum(lengths), lengths) + np.arange(lengths.sum())
            outgoing[rank] = [lengths, P.coarse_nodes[P.rows.columns[positions]], P.rows.values[positions]]
    received = list(exchange(A.team, outgoing).values())
    if not received:
        return P.rows, P.coarse_nodes
    lengths, columns, values = (np.concatenate(parts) for parts in zip(*received, strict=True))
    names = np.concatenate([P.coarse_nodes, np.setdiff1d(columns, P.coarse_nodes)])
    order = np.argsort(names)
    local = order[np.searchsorted(names, columns, sorter=order)].astype(np.uint32)
    ghost_rows = (P.rows.pointers[-1] + np.cumsum(lengths), local, values)
    return BlockRows(*(np.concatenate(pair) for pair in zip(P.rows, ghost_rows, strict=True))), names


def _assemble(C: BlockRows, names: np.ndarray, coarse: Ownership) -> NodeMatrix:
    """Sum every rank's C + Cᵀ: each block is folded below the diagonal and sent to the owner of its row."""
    first, size, team = coarse.owned.start, coarse.local_size, coarse.team
    if coarse.global_size < 2**31:
        names = names.astype(np.int32)
    i, j, blocks = np.repeat(names[: C.size], np.diff(C.pointers)), names[C.columns], C.values
    if blocks.shape[1] > 1:
        above = np.flatnonzero(j > i)
        blocks[above] = blocks[above].swapaxes(1, 2)
    i, j = np.maximum(i, j), np.minimum(i, j)

    away = np.flatnonzero((i < first) | (i >= first + size))
    arrived = route(team, coarse.owner_of(i[away]), i[away], j[away], blocks[away])
    if len(arrived[0]):
        i, j, blocks = (np.concatenate(pair) for pair in zip((i, j, blocks), arrived, strict=True))
    i, j = i - first, j - first
    i[away], j[away] = size, 0  # a spare row takes what has left, which spares a copy of the rest

    crossing = np.flatnonzero(j < 0)
    below, places = np.unique(j[crossing].astype(np.int64) + first, return_inverse=True)
    from_below = summed(i[crossing], places, blocks[crossing], (size, len(below)))
    i[crossing], j[crossing] = size, 0
    owned = summed(i, j, blocks, (size + 1, max(size, 1)))
    owned = BlockRows(owned.pointers[:-1], *(array[: owned.pointers[size]] for array in owned[1:]))
    return NodeMatrix(*split_diagonal(owned), *_mirror_across_ranks(from_below, below, coarse), coarse=True)


def _mirror_across_ranks(from_below: BlockRows, below: np.ndarray, coarse: Ownership) -> tuple[BlockRows, Halo]:
    """All of a rank's blocks in other ranks' columns, given those in the columns `below` its own."""
    first = coarse.owned.start
    i, j, blocks = from_below.row_numbers().astype(np.int64) + first, below[from_below.columns], from_below.values
    mirrored = route(coarse.team, coarse.owner_of(j), j, i, blocks.swapaxes(1, 2))
    i, j, blocks = (np.concatenate(pair) for pair in zip((i, j, blocks), mirrored, strict=True))
    ghosts, places = np.unique(j, return_inverse=True)
    return summed(i - first, places, np.ascontiguousarray(blocks), (coarse.local_size, len(ghosts))), Halo(
        coarse, ghosts
    )
