"""Builds the levels, each from the one before."""

from collections.abc import Iterator

import numpy as np

from parcg.parallel.ownership import Ownership
from parcg.preconditioners.amg.aggregation import aggregate
from parcg.preconditioners.amg.galerkin import galerkin_product
from parcg.preconditioners.amg.node_matrix import NodeMatrix
from parcg.preconditioners.amg.prolongation import Prolongation, smooth_prolongation
from parcg.preconditioners.amg.strength import strong_couplings

DIRECT_ROWS = 250  # a level this small is solved directly
_ROWS_A_RANK = 1000  # with fewer, a rank's messages cost more than its work
_MOST_LEVELS = 30
_SLOW = 0.5  # coarse nodes for each fine one, above which the rank boundaries are in the way


def coarsen(
    A: NodeMatrix, candidates: np.ndarray, threshold: float
) -> Iterator[tuple[NodeMatrix, Prolongation | None, Ownership | None]]:
    """Each level's matrix, with the prolongation from the next level and the owners of its nodes. Collective."""
    stride = 1
    for _ in range(_MOST_LEVELS - 1):
        if is_direct(A):
            break
        strong = strong_couplings(A, candidates, threshold)
        membership, count = aggregate(A, strong)
        aggregates = Ownership.from_local_size(A.team, count)
        if aggregates.global_size == 0:
            break
        if aggregates.global_size > _SLOW * A.nodes.global_size:
            stride *= 2
            strong[:] = False  # keeps each row of P to one aggregate; with such small ones the next level would fill in
        P, candidates = smooth_prolongation(A, candidates, strong, membership, aggregates)
        rows = aggregates.global_size * candidates.shape[2]
        while stride < A.team.size and rows * stride < _ROWS_A_RANK * A.team.size:
            stride *= 2
        coarse = on_fewer_ranks(aggregates, stride)
        yield A, P, coarse
        A, candidates = galerkin_product(A, P, coarse), aggregates.move(candidates, coarse)
    yield A, None, None


def is_direct(A: NodeMatrix) -> bool:
    return A.global_rows <= DIRECT_ROWS and np.count_nonzero(np.diff(A.nodes.starts)) == 1


def on_fewer_ranks(nodes: Ownership, stride: int) -> Ownership:
    """Every `stride`-th rank takes over the nodes of those up to the next."""
    ranks = np.arange(nodes.team.size + 1)
    return Ownership(nodes.team, nodes.starts[np.minimum(-(-ranks // stride) * stride, nodes.team.size)])
