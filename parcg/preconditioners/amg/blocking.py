"""Gathers the entries of the finest matrix into a block for each pair of nodes."""

import numpy as np

from parcg.compiled import kernel
from parcg.linalg.arrays import numbered
from parcg.linalg.storage.triangle import LocalRows
from parcg.parallel.halo import Halo
from parcg.parallel.ownership import Ownership
from parcg.preconditioners.amg.block_rows import Pattern, empty_rows, trimmed, with_pattern
from parcg.preconditioners.amg.node_matrix import Parts


class Blocking:
    """For one pattern, whatever its values. A `triangle` is laid out like a `Triangle`. Construction is collective."""

    def __init__(
        self, triangle: tuple, outside: LocalRows, ghosts: np.ndarray, ownership: Ownership, size: int
    ) -> None:
        ghost_nodes, places = numbered(ghosts // size)
        self._size, self._ghost_places = size, (places * size + ghosts % size).astype(np.uint32)
        self._halo = Halo(Ownership(ownership.team, ownership.starts // size), ghost_nodes)
        self._nodes = np.arange(max(ownership.local_size, len(ghost_nodes) * size), dtype=np.uint32) // size
        below, beside = self._entries(triangle, outside)
        self._patterns = self._pattern(below, skip_own=True), self._pattern(beside, skip_own=False)

    def parts(self, triangle: tuple, diagonal: np.ndarray, outside: LocalRows) -> Parts:
        size = self._size
        blocks = np.zeros((len(diagonal) // size, size, size))
        np.einsum("nii->ni", blocks)[:] = diagonal.reshape(-1, size)
        below, beside = (with_pattern(pattern, size, size) for pattern in self._patterns)
        slots, (lower, outer) = np.empty(len(self._nodes) // size, np.int64), self._entries(triangle, outside)
        _fill_blocks(*lower, self._nodes, slots, blocks, *below[:2], below.values.reshape(-1))
        _fill_blocks(*outer, self._nodes, slots, blocks[:0], *beside[:2], beside.values.reshape(-1))
        return Parts(below, blocks, beside, self._halo)

    def _entries(self, triangle: tuple, outside: LocalRows) -> tuple[tuple, tuple]:
        """Where each row begins and ends, the local columns and the values; of the owned block and of the ghosts'."""
        (begin, end, columns, values, first), pointers = triangle, outside.pointers
        columns = (columns - first if first else columns).astype(np.uint32, copy=False)
        beside = pointers[:-1], pointers[1:], self._ghost_places[outside.columns], np.asarray(outside.values, float)
        return (begin, end, columns, np.asarray(values, float)), beside

    def _pattern(self, entries: tuple, skip_own: bool) -> Pattern:
        begin, end, columns, _ = entries
        rows = empty_rows(len(begin) // self._size, int((end - begin).sum()) + 1, 0, 0)
        seen_by = np.full(len(self._nodes) // self._size, -1, np.int64)
        _find_blocks(begin, end, columns, self._nodes, self._size, skip_own, seen_by, rows.pointers, rows.columns)
        return rows.pointers, trimmed(rows).columns.copy()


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
        for place in range(
            np.uint64(new_pointers[node] * size * size), np.uint64(new_pointers[node + 1] * size * size)
        ):
            new_values[place] = 0.0
        for r in range(size):
            for entry in range(np.uint64(begin[node * size + r]), np.uint64(end[node * size + r])):
                other = nodes[columns[entry]]
                c = np.uint64(columns[entry] - other * size)
                if other == node and len(diagonal):
                    diagonal[node, r, c] = diagonal[node, c, r] = values[entry]
                else:
                    new_values[np.uint64((slots[other] * size + r) * size) + c] = values[entry]
