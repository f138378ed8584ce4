"""The first level. It needs each node's unknowns side by side on one rank, which the solver's order may not give."""

from collections.abc import Callable

import numpy as np

from parcg.compiled.calls import Call
from parcg.linalg.distributed import DistributedMatrix
from parcg.linalg.numbering import Numbering, Permutation
from parcg.linalg.rows import move_rows
from parcg.linalg.split import Split, split_rows
from parcg.linalg.storage.triangle import LocalRows
from parcg.parallel.halo import Halo
from parcg.parallel.ownership import Ownership
from parcg.preconditioners.amg.block_rows import BlockRows
from parcg.preconditioners.amg.blocking import Blocking
from parcg.preconditioners.amg.hierarchy import DIRECT_ROWS
from parcg.preconditioners.amg.node_matrix import Parts


class Finest:
    """Brings the matrix and vectors from the working order into that of the first level. All is collective."""

    def __init__(self, A: DistributedMatrix, numbering: Numbering, size: int) -> None:
        self._A, self._size, self._in_order = A, size, not numbering.reordered
        self._permutation = _node_order(numbering, size)
        self._blocking: Blocking | None = None

    def parts(self) -> Parts:
        """With the values that the matrix has now."""
        A = self._A
        if self._permutation is not None:
            split, ownership = _permuted(A, self._permutation, self._in_order), self._permutation.working
            return self._by_blocks(split.triangle[:5], split.diagonal, split.ghost_block, split.ghosts, ownership)
        lower, outside = A.lower(), A.ghost_rows()
        if self._size > 1:
            triangle = (lower.pointers[:-1], lower.pointers[1:], lower.columns, lower.values, 0)
            return self._by_blocks(triangle, A.diagonal, outside, A.halo.ghosts, A.ownership)
        below, beside = (
            BlockRows(*rows[:2], np.asarray(rows.values, float).reshape(-1, 1, 1)) for rows in (lower, outside)
        )
        return Parts(below, A.diagonal.reshape(-1, 1, 1), beside, A.halo)

    def by_nodes(self, vectors: np.ndarray) -> np.ndarray:
        moved = self._permutation.to_working(vectors) if self._permutation else vectors
        return np.ascontiguousarray(moved).reshape(-1, self._size, vectors.shape[1])

    def around(self, cycle: Callable[[np.ndarray, np.ndarray], list[Call]], b: np.ndarray, x: np.ndarray) -> list[Call]:
        """The calls of a `cycle` that takes vectors in the first level's order."""
        return cycle(b, x) if self._permutation is None else self._permutation.around(cycle, b, x)

    def _by_blocks(
        self, triangle: tuple, diagonal: np.ndarray, outside: LocalRows, ghosts: np.ndarray, ownership: Ownership
    ) -> Parts:
        self._blocking = self._blocking or Blocking(triangle, outside, ghosts, ownership, self._size)
        return self._blocking.parts(triangle, diagonal, outside)


def _node_order(numbering: Numbering, size: int) -> Permutation | None:
    """A node goes where its first unknown is; a matrix small enough for the direct solve goes to rank 0."""
    working, user, team = numbering.working, numbering.user, numbering.user.team
    to_root = working.global_size <= DIRECT_ROWS and team.size > 1
    if size == 1 and not to_root:
        return None
    leads = numbering.user_indices() % size == 0
    nodes = Ownership.from_local_size(team, np.count_nonzero(leads))
    places = numbering.to_user((nodes.owned.start + np.cumsum(leads) - 1) * size)
    rows = np.arange(user.owned.start, user.owned.stop)
    firsts, node_of_row = np.unique(rows - rows % size, return_inverse=True)
    new_indices = numbering.to_working(Halo(user, firsts).fetch(places)[node_of_row] + rows % size)

    target = working.on_root() if to_root else Ownership(team, nodes.starts * size)
    unmoved = np.array_equal(new_indices, np.arange(target.owned.start, target.owned.stop))
    return Permutation(working, target, new_indices) if team.any(not unmoved) else None


def _permuted(A: DistributedMatrix, permutation: Permutation, in_order: bool) -> Split:
    rows = A.rows()
    if in_order:
        rows = move_rows(rows, A.ownership, permutation.working)
    else:
        rows = permutation.permute_matrix(rows, split_rows(rows, A.ownership.owned.start), A.halo)
    return split_rows(rows, permutation.working.owned.start)
