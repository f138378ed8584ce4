"""Storage by small dense blocks, for problems with several unknowns a node: one index a block."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from parcg.compiled import kernel, setup_kernel
from parcg.compiled.simd import (
    add_scaled_columns,
    add_transposed_product,
    lane_sum,
    load,
    load_tile,
    load_wide,
    prefetch,
    row_sums,
    store,
    zero_tile,
    zeros,
)
from parcg.linalg.storage.triangle import WINDOW, Triangle, window_count

_SIZES = (2, 3, 4)  # larger nodes are about as cheap in tiles of these
_AHEAD = 384


def plan(triangle: Triangle) -> tuple[int, np.ndarray, float, float]:
    """The best block size, the first row of each node, and for an average row the bytes stored and entries left over.

    Nodes start wherever their rows do, so a removed unknown or a partition that cuts a node costs only those rows.
    """
    continues = _continues_previous_row(*triangle[:3], triangle.first)
    plans = []
    for size in _SIZES:
        nodes = _find_nodes(continues, size, -triangle.first % size)
        node_of = _node_of_rows(nodes, size, triangle.size)
        sampled = np.unique(node_of[triangle.sample(1024)])
        sampled = sampled[sampled >= 0].astype(np.int64)
        if len(sampled):
            rows, positions = triangle.entries_of((sampled[:, None] + np.arange(size)).ravel())
            column_nodes = node_of[triangle.columns[positions] - triangle.first]
            blocks = len(np.unique((node_of[rows].astype(np.int64) * triangle.size + column_nodes)[column_nodes >= 0]))
            covered = len(nodes) * size / triangle.size
            stored = covered * blocks * (8 * size * size + 4) / (len(sampled) * size)
            plans.append((size, nodes, stored, (1 - covered**2) * triangle.entries / triangle.size))
    return min(plans, key=lambda p: p[2] + 16 * p[3], default=(0, np.zeros(0, np.uint32), np.inf, 0.0))


class Blocks:
    """Block rows of square tiles. A node's own tile holds just its strict lower triangle, like the matrix."""

    def __init__(self, triangle: Triangle, diagonal: np.ndarray, size: int, nodes: np.ndarray) -> None:
        self._diagonal, self._nodes, self._width = diagonal, nodes, (0,) * size
        node_of = _node_of_rows(nodes, size, triangle.size)
        self._lone_rows = np.flatnonzero(node_of < 0).astype(np.uint32)
        self._pointers, self._columns = _find_blocks(*triangle[:3], triangle.first, nodes, size, node_of)
        self._values = np.zeros(len(self._columns) * size * size + 2, diagonal.dtype)  # `load_tile` reads past the end
        self.left_out = np.zeros(len(triangle.values), np.bool_)
        _fill(*triangle, nodes, size, node_of, self._pointers, self._columns, self._values, self.left_out)
        self._window_nodes = np.searchsorted(nodes, np.arange(window_count(triangle.size) + 1) * WINDOW)
        self.name = f"{size}x{size} blocks"
        self.nbytes = sum(array.nbytes for array in (diagonal, nodes, self._pointers, self._columns, self._values))

    def product_calls(
        self, x: np.ndarray, y: np.ndarray, x2: np.ndarray | None, y2: np.ndarray | None, start: int, stop: int
    ) -> list[partial]:
        stored = self._diagonal, self._window_nodes, self._nodes, self._pointers, self._columns, self._values
        return [partial(_multiply, *stored, self._lone_rows, self._width, x, y, x2, y2, start, stop)]

    def lower(self) -> sparse.csr_array:
        rows, capacity = len(self._diagonal), len(self._values)
        index = np.int32 if capacity < 2**31 else np.int64
        pointers, columns, values = np.zeros(rows + 1, index), np.empty(capacity, index), np.empty(capacity)
        _list_entries(
            self._nodes, len(self._width), self._pointers, self._columns, self._values, pointers, columns, values
        )
        np.maximum.accumulate(pointers, out=pointers)  # lone rows are empty
        return sparse.csr_array((values[: pointers[-1]], columns[: pointers[-1]], pointers), shape=(rows, rows))


def _node_of_rows(nodes: np.ndarray, size: int, rows: int) -> np.ndarray:
    """The first row of each row's node, or -1 for a row in none."""
    node_of = np.full(rows, -1, np.int32)
    for offset in range(size):
        node_of[nodes + offset] = nodes
    return node_of


@setup_kernel
def _continues_previous_row(begin: np.ndarray, end: np.ndarray, columns: np.ndarray, first: int) -> np.ndarray:
    """Whether each row has the columns of the row before, and that row's own: the mark of a shared node."""
    continues = np.zeros(len(begin), np.bool_)
    for row in range(1, len(begin)):
        length = end[row - 1] - begin[row - 1]
        if end[row] - begin[row] == length + 1 and columns[end[row] - 1] - first == row - 1:
            k = 0
            while k < length and columns[begin[row] + k] == columns[begin[row - 1] + k]:
                k += 1
            continues[row] = k == length
    return continues


@setup_kernel
def _find_nodes(continues: np.ndarray, size: int, first_aligned: int) -> np.ndarray:
    """Runs of `size` like rows are nodes. Rows between them are grouped in step with the node before."""
    rows = len(continues)
    nodes, count = np.empty(rows // size + 1, np.uint32), 0
    row, free = 0, first_aligned
    while row <= rows:
        run = 1
        while row + run < rows and continues[row + run]:
            run += 1
        if row == rows or run % size == 0:
            while free + size <= row:
                nodes[count], count, free = free, count + 1, free + size
            for start in range(row, min(row + run, rows), size):
                nodes[count], count = start, count + 1
            free = row + run
        row += run
    return nodes[:count]


@setup_kernel
def _find_blocks(
    begin: np.ndarray,
    end: np.ndarray,
    columns: np.ndarray,
    first: int,
    nodes: np.ndarray,
    size: int,
    node_of: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    pointers = np.zeros(len(nodes) + 1, np.int64)
    found, count = np.empty(len(columns), np.uint32), 0  # only the pages that are written take memory
    seen_by = np.zeros(len(begin), np.int32)
    for k in range(len(nodes)):
        for row in range(nodes[k], nodes[k] + size):
            for entry in range(begin[row], end[row]):
                node = node_of[columns[entry] - first]
                if node >= 0 and seen_by[node] != k + 1:
                    seen_by[node], slot = k + 1, count
                    while slot > pointers[k] and found[slot - 1] > node:
                        found[slot], slot = found[slot - 1], slot - 1
                    found[slot], count = node, count + 1
        pointers[k + 1] = count
    return pointers, found[:count].copy()


@setup_kernel
def _fill(
    begin: np.ndarray, end: np.ndarray, columns: np.ndarray, entries: np.ndarray, first: int,
    nodes: np.ndarray, size: int, node_of: np.ndarray, pointers: np.ndarray, block_columns: np.ndarray,
    values: np.ndarray, left_out: np.ndarray,
) -> None:  # fmt: skip
    k = -1
    for row in range(len(begin)):
        if node_of[row] == row:
            k += 1
        block = pointers[max(k, 0)]
        for entry in range(begin[row], end[row]):
            column = columns[entry] - first
            if node_of[row] < 0 or node_of[column] < 0:
                left_out[entry] = True
                continue
            while block_columns[block] != node_of[column]:
                block += 1
            values[(block * size + row - nodes[k]) * size + column - node_of[column]] = entries[entry]


@setup_kernel
def _list_entries(
    nodes: np.ndarray, size: int, block_pointers: np.ndarray, block_columns: np.ndarray, stored: np.ndarray,
    pointers: np.ndarray, columns: np.ndarray, values: np.ndarray,
) -> None:  # fmt: skip
    count = 0
    for k in range(len(nodes)):
        for r in range(size):
            for block in range(block_pointers[k], block_pointers[k + 1]):
                for c in range(size):
                    value = stored[(block * size + r) * size + c]
                    if value != 0:
                        columns[count], values[count] = block_columns[block] + c, value
                        count += 1
            pointers[nodes[k] + r + 1] = count


@kernel
def _read_node(vector: np.ndarray, first_row: int, width: tuple, is_near_end: bool) -> Any:
    """Three lanes load faster as four, but the caller's vectors have no entry to spare after their last."""
    return load(vector, first_row, width) if is_near_end else load_wide(vector, first_row, width)


@kernel
def _multiply(
    diagonal: np.ndarray, window_nodes: np.ndarray, nodes: np.ndarray, pointers: np.ndarray, columns: np.ndarray,
    values: np.ndarray, lone_rows: np.ndarray, width: tuple,
    x: np.ndarray, y: np.ndarray, x2: np.ndarray | None, y2: np.ndarray, start: int, stop: int,
) -> float:  # fmt: skip
    energy, energies, area = 0.0, zeros(width), len(width) * len(width)
    if start == 0:
        for i in lone_rows:
            y[i] = diagonal[i] * x[i]
            energy += x[i] * y[i]
            if x2 is not None:
                y2[i] = diagonal[i] * x2[i]
    for k in range(np.uint64(window_nodes[start]), np.uint64(window_nodes[stop])):
        i = nodes[k]
        centre, own, own2 = load(diagonal, i, width), load(x, i, width), zeros(width)
        store(y, i, centre * own)
        if x2 is not None:
            own2 = load(x2, i, width)
            store(y2, i, centre * own2)
        terms, terms2, is_last = zero_tile(width), zero_tile(width), i + len(width) == len(diagonal)
        for block in range(pointers[k], pointers[k + np.uint64(1)]):
            for line in range(0, area, 8):
                prefetch(values, block * area + line + _AHEAD)
            j, tile = columns[np.uint64(block)], load_tile(values, block * area, width)
            terms = add_scaled_columns(terms, tile, _read_node(x, j, width, is_last))
            store(y, j, add_transposed_product(_read_node(y, j, width, is_last), tile, own))
            if x2 is not None:
                terms2 = add_scaled_columns(terms2, tile, _read_node(x2, j, width, is_last))
                store(y2, j, add_transposed_product(_read_node(y2, j, width, is_last), tile, own2))
        total = row_sums(terms)
        store(y, i, load(y, i, width) + total)
        if x2 is not None:
            store(y2, i, load(y2, i, width) + row_sums(terms2))
        else:
            energies += own * (centre * own + total + total)
    return energy + lane_sum(energies)
