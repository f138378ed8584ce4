"""Builds the levels, each from the one before."""

from collections.abc import Callable, Iterator
from itertools import count, islice

import numpy as np

from parcg.parallel.ownership import Ownership
from parcg.preconditioners.amg.galerkin import Galerkin
from parcg.preconditioners.amg.node_matrix import NodeMatrix
from parcg.preconditioners.amg.prolongation import Prolongation, Proposal
from parcg.preconditioners.amg.smoother import Smoother

DIRECT_ROWS = 250  # a level this small is solved directly
_ROWS_A_RANK = 1000  # with fewer, a rank's messages cost more than its work
_MOST_LEVELS = 30
_MOST_COMPLEXITY = 3.0
_SHARE = 0.7  # of the nonzeros still allowed, for the next level
_SECOND_TRY_SHARE = 0.35  # likewise, for the densest proposal, after a dead end

# From a level's matrix and near-null vectors, ever sparser proposals for the next level. Collective.
Coarsening = Callable[[NodeMatrix, np.ndarray], Iterator[Proposal]]
Levels = Iterator[tuple[NodeMatrix, Smoother | None, Prolongation | None, Ownership | None]]


class DeadEnd(Exception):
    """No next level fits, because a dense one took too much. Raised on all ranks: begin again, with a lower limit."""


def coarsen(
    A: NodeMatrix, smoother: Smoother | None, candidates: np.ndarray, coarsening: Coarsening, is_second_try: bool
) -> Levels:
    """Each level's matrix, with the prolongation from the next level and the owners of its nodes. Collective.

    The first proposal that keeps the operator complexity in bounds is taken. With none, the level is the last.
    """
    allowed, stride, skipped = (_MOST_COMPLEXITY - 1) * A.nonzeros, 1, 0
    has_dense_level = False
    for depth in count(1):
        if smoother is None or depth == _MOST_LEVELS:
            break
        A.lower = A.lower.of_rows(np.arange(0))  # the smoother has it now
        most = 0.0  # stays so if nothing is proposed, which no second try would mend
        for choice, (P, nodes, coarse_candidates) in islice(enumerate(coarsening(A, candidates)), skipped, None):  # noqa: B007
            rows = nodes.global_size * candidates.shape[2]
            while stride < A.team.size and rows * stride < _ROWS_A_RANK * A.team.size:
                stride *= 2
            firsts = np.minimum(-(-np.arange(A.team.size + 1) // stride) * stride, A.team.size)
            coarse = Ownership(A.team, nodes.starts[firsts])  # every stride-th rank takes over those up to the next
            most = (_SECOND_TRY_SHARE if is_second_try and not choice else _SHARE) * allowed
            if (below := Galerkin(coarse).product(A, P, most)) and below.nonzeros() <= most:
                break
        else:
            if most and has_dense_level:
                raise DeadEnd
            break
        yield A, smoother, P, coarse
        above, A, candidates = A.nonzeros, NodeMatrix(below), nodes.move(coarse_candidates, coarse)
        del P, below
        smoother = smoother_of(A)
        has_dense_level |= not choice and A.nonzeros > _SECOND_TRY_SHARE * allowed
        allowed -= A.nonzeros
        skipped = choice if 2 * A.nonzeros > above else 0  # where even that hardly shrinks, a denser one is hopeless
    yield A, smoother, None, None


def smoother_of(A: NodeMatrix) -> Smoother | None:
    """None for a level that is solved directly. Collective."""
    return None if A.global_rows <= DIRECT_ROWS and np.count_nonzero(np.diff(A.nodes.starts)) == 1 else Smoother(A)
