"""The first level. It needs each node's unknowns side by side on one rank, which the solver's order may not give."""

from collections.abc import Callable

import numpy as np

from parcg.compiled import kernel
from parcg.compiled.calls import Call
from parcg.linalg.arrays import numbered
from parcg.linalg.distributed import DistributedMatrix
from parcg.linalg.numbering import Numbering, Permutation
from parcg.parallel.halo import Halo
from parcg.parallel.ownership import Ownership
from parcg.preconditioners.amg.block_rows import BlockRows, empty_rows, group
from parcg.preconditioners.amg.galerkin import Assembly
from parcg.preconditioners.amg.hierarchy import DIRECT_ROWS
from parcg.preconditioners.amg.node_matrix import Parts
from parcg.preconditioners.amg.nodes import Nodes


class Finest:
    """Brings the matrix and vectors from the working order into that of the first level. All is collective.

    A node that has lost unknowns is padded with rows of the identity.
    """

    def __init__(self, A: DistributedMatrix, numbering: Numbering, nodes: Nodes | None) -> None:
        self._A, self.size, working = A, nodes.size if nodes else 1, A.ownership
        self._permutation: Permutation | None = None
        self._assembly: Assembly | None = None
        self._rows: np.ndarray | None
        self._rows, self._target = _in_node_order(numbering, nodes) if nodes else (None, working)
        if self._target.global_size <= DIRECT_ROWS and working.team.size > 1:
            self._rows = np.array(working.owned, np.int64) if self._rows is None else self._rows
            self._target = self._target.on_root()
        if self._rows is not None and working.team.any(not np.array_equal(self._rows, self._target.owned)):
            self._permutation = Permutation(working, self._target, self._rows)

    def parts(self) -> Parts:
        """With the values that the matrix has now."""
        A, size = self._A, self.size
        lower, outside = (
            BlockRows(*rows[:2], np.asarray(rows.values, float).reshape(-1, 1, 1))
            for rows in (A.lower(), A.ghost_rows())
        )
        if self._rows is None:
            return Parts(lower, A.diagonal.reshape(-1, 1, 1), outside, A.halo)

        # Another rank has the mirror image of each entry outside, so each of the two gives half.
        halves = lower, BlockRows(outside.pointers, outside.columns + np.uint32(lower.size), outside.values / 2)
        names, places = np.divmod(np.concatenate([self._rows, A.halo.fetch(self._rows)]), size)
        names, nodes = numbered(names)
        members = group(nodes[: lower.size], len(names))
        H = empty_rows(len(names), len(lower.columns) + len(outside.columns) + len(names), 0, 0)
        arguments = halves, *members, nodes.astype(np.uint32), places.astype(np.uint32), size, *H[:2]
        _gather_blocks(*arguments, np.full(len(names), -1), np.zeros(0))
        H = BlockRows(H.pointers, H.columns[: H.pointers[-1]], np.zeros((H.pointers[-1], size, size)))
        _gather_blocks(*arguments, np.full(len(names), -1), H.values.reshape(-1))
        del lower, halves, arguments
        owners = Ownership(A.ownership.team, self._target.starts // size)
        self._assembly = self._assembly or Assembly(H, names, owners)
        parts, diagonal = self._assembly.parts(H.values), self.by_nodes(A.diagonal[:, None])[:, :, 0]
        np.einsum("nii->ni", parts.diagonal)[:] = np.where(diagonal == 0, 1.0, diagonal)
        return parts

    def by_nodes(self, vectors: np.ndarray) -> np.ndarray:
        moved = self._permutation.to_working(vectors) if self._permutation else vectors
        return np.ascontiguousarray(moved).reshape(-1, self.size, vectors.shape[1])

    def node_numbers(self) -> np.ndarray:
        """Of each working row."""
        return np.array(self._target.owned, np.int64) if self._rows is None else self._rows // self.size

    def free_buffers(self) -> None:
        """Those of the messages. Calls that are bound keep theirs."""
        if old := self._permutation:
            self._permutation = Permutation(old.user, old.working, old.new_indices)

    def around(self, cycle: Callable[[np.ndarray, np.ndarray], list[Call]], b: np.ndarray, x: np.ndarray) -> list[Call]:
        """The calls of a `cycle` that takes vectors in the first level's order."""
        return cycle(b, x) if self._permutation is None else self._permutation.around(cycle, b, x)


def _in_node_order(numbering: Numbering, nodes: Nodes) -> tuple[np.ndarray, Ownership]:
    """Each working row's new number, and the owners of those. A node goes where its first unknown is."""
    team, is_first = numbering.user.team, nodes.places == 0
    owners = Ownership.from_local_size(team, np.count_nonzero(is_first))
    numbers = numbering.to_user(owners.owned.start + np.cumsum(is_first) - 1)
    firsts, node_of_row = numbered(nodes.firsts)
    rows = Halo(numbering.user, firsts).fetch(numbers)[node_of_row] * nodes.size + nodes.places
    if team.any(len(owners.owned) * nodes.size > 1.8 * len(rows) + DIRECT_ROWS):  # as with all x before all y
        owners = Ownership.even(team, owners.global_size)
    return rows, Ownership(team, owners.starts * nodes.size)


@kernel
def _gather_blocks(
    halves: tuple[BlockRows, BlockRows],
    starts: np.ndarray,
    members: np.ndarray,
    nodes: np.ndarray,
    places: np.ndarray,
    size: int,
    new_pointers: np.ndarray,
    new_columns: np.ndarray,
    slots: np.ndarray,
    new_values: np.ndarray,
) -> None:
    """A row of blocks for each node, from its members' entries, with the diagonal block first. Values are optional."""
    count = 0
    for node in range(len(starts) - 1):
        first = count
        slots[node], new_columns[count], count = count, node, count + 1
        for member in range(starts[node], starts[node + 1]):
            row = members[member]
            for pointers, columns, values in halves:
                for entry in range(np.uint64(pointers[row]), np.uint64(pointers[row + 1])):
                    other = nodes[columns[entry]]
                    if slots[other] < first:
                        slots[other], new_columns[count], count = count, other, count + 1
                    if len(new_values):
                        place = (slots[other] * size + places[row]) * size + places[columns[entry]]
                        new_values[np.uint64(place)] = values[entry, 0, 0]
        new_pointers[node + 1] = count
