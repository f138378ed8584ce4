"""The first level. It needs each node's unknowns side by side on one rank, which the solver's order may not give."""

from collections.abc import Callable

import numpy as np

from parcg.compiled import kernel
from parcg.linalg.distributed import DistributedMatrix
from parcg.linalg.numbering import Numbering, Permutation, Shuttle
from parcg.linalg.rows import move_rows
from parcg.linalg.split import split_rows
from parcg.parallel.halo import Halo
from parcg.parallel.ownership import Ownership
from parcg.preconditioners.amg.block_rows import BlockRows, empty_rows, trimmed
from parcg.preconditioners.amg.hierarchy import DIRECT_ROWS
from parcg.preconditioners.amg.node_matrix import Parts


class Finest:
    """Brings the matrix and vectors from the working order into that of the first level. All is collective."""

    def __init__(self, A: DistributedMatrix, numbering: Numbering, size: int) -> None:
        self._A, self._size, self._in_order = A, size, not numbering.reordered
        self._permutation = _node_order(numbering, size)
        self._shuttles: dict[int, tuple[Shuttle, np.ndarray, np.ndarray]] = {}  # by the number of columns

    def parts(self) -> Parts:
        """With the values that the matrix has now."""
        A, size = self._A, self._size
        if self._permutation is not None:
            return _permuted(A, self._permutation, self._in_order, size)
        lower, outside = A.lower(), A.ghost_rows()
        if size > 1:
            triangle = (lower.pointers[:-1], lower.pointers[1:], lower.columns, lower.values, 0)
            return _by_nodes(triangle, A.diagonal, outside, A.halo.ghosts, A.ownership, size)
        below, beside = (
            BlockRows(*rows[:2], np.asarray(rows.values, float).reshape(-1, 1, 1)) for rows in (lower, outside)
        )
        return Parts(below, A.diagonal.reshape(-1, 1, 1), beside, A.halo)

    def by_nodes(self, vectors: np.ndarray) -> np.ndarray:
        moved = self._permutation.to_working(vectors) if self._permutation else vectors
        return np.ascontiguousarray(moved).reshape(-1, self._size, vectors.shape[1])

    def run(self, cycle: Callable[[np.ndarray, np.ndarray], None], width: int, b: np.ndarray, x: np.ndarray) -> None:
        """Applies `cycle`, which takes flat vectors of `width` columns in the first level's order."""
        if self._permutation is None:
            cycle(b.reshape(-1), x.reshape(-1))
            return
        if width not in self._shuttles:
            moved_b, moved_x = np.zeros((2, self._permutation.working.local_size * width))
            self._shuttles[width] = Shuttle(self._permutation, width), moved_b, moved_x
        shuttle, moved_b, moved_x = self._shuttles[width]
        shuttle.to_working(b, moved_b)
        cycle(moved_b, moved_x)
        shuttle.to_user(moved_x, x)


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


def _permuted(A: DistributedMatrix, permutation: Permutation, in_order: bool, size: int) -> Parts:
    rows = A.rows()
    if in_order:
        rows = move_rows(rows, A.ownership, permutation.working)
    else:
        rows = permutation.permute_matrix(rows, split_rows(rows, A.ownership.owned.start), A.halo)
    split = split_rows(rows, permutation.working.owned.start)
    return _by_nodes(split.triangle[:5], split.diagonal, split.ghost_block, split.ghosts, permutation.working, size)


def _by_nodes(
    triangle: tuple, diagonal: np.ndarray, outside: tuple, ghosts: np.ndarray, ownership: Ownership, size: int
) -> Parts:
    count, (pointers, columns, values) = len(diagonal) // size, outside
    blocks = np.zeros((count, size, size))
    np.einsum("nii->ni", blocks)[:] = diagonal.reshape(-1, size)
    below = _blocked(triangle, count, blocks)
    ghost_nodes, places = np.unique(ghosts // size, return_inverse=True)
    columns = (places * size + ghosts % size)[columns]
    beside = _blocked((pointers[:-1], pointers[1:], columns, values, 0), len(ghost_nodes), blocks[:0])
    return Parts(below, blocks, beside, Halo(Ownership(ownership.team, ownership.starts // size), ghost_nodes))


def _blocked(entries: tuple, column_count: int, diagonal: np.ndarray) -> BlockRows:
    """`entries` are laid out like a `Triangle`. Those of the diagonal blocks go into `diagonal`, unless it is empty."""
    begin, end, columns, values, first = entries
    size, columns = diagonal.shape[1], (columns - first if first else columns).astype(np.uint32, copy=False)
    rows = empty_rows(len(begin) // size, int((end - begin).sum()), 0, 0)
    nodes, slots = np.arange(column_count * size, dtype=np.uint32) // size, np.full(column_count, -1, np.int64)
    _find_blocks(begin, end, columns, nodes, size, len(diagonal) > 0, slots, rows.pointers, rows.columns)
    rows = trimmed(rows)._replace(values=np.zeros((rows.pointers[-1], size, size)))
    _fill_blocks(begin, end, columns, np.asarray(values, float), nodes, slots, diagonal, *rows)
    return rows


@kernel
def _find_blocks(
    begin: np.ndarray, end: np.ndarray, columns: np.ndarray, nodes: np.ndarray, size: int, skip_own: bool,
    seen_by: np.ndarray, new_pointers: np.ndarray, new_columns: np.ndarray,
) -> None:  # fmt: skip
    count = 0
    for node in range(len(new_pointers) - 1):
        if skip_own:
            seen_by[node] = node
        for row in range(node * size, (node + 1) * size):
            for entry in range(np.uint64(begin[row]), np.uint64(end[row])):
                other = new_columns[np.uint64(count)] = nodes[columns[entry]]
                count += seen_by[other] != node
                seen_by[other] = node
        new_pointers[node + 1] = count


@kernel
def _fill_blocks(
    begin: np.ndarray, end: np.ndarray, columns: np.ndarray, values: np.ndarray, nodes: np.ndarray, slots: np.ndarray,
    diagonal: np.ndarray, new_pointers: np.ndarray, new_columns: np.ndarray, new_values: np.ndarray,
) -> None:  # fmt: skip
    size = diagonal.shape[1]
    for node in range(len(new_pointers) - 1):
        for slot in range(new_pointers[node], new_pointers[node + 1]):
            slots[new_columns[slot]] = slot
        for r in range(size):
            for entry in range(np.uint64(begin[node * size + r]), np.uint64(end[node * size + r])):
                other = nodes[columns[entry]]
                c = np.uint64(columns[entry] - other * size)
                if other == node and len(diagonal):
                    diagonal[node, r, c] = diagonal[node, c, r] = values[entry]
                else:
                    new_values[np.uint64(slots[other]), r, c] = values[entry]
