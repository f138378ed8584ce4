"""Storage by small dense blocks, for problems with several unknowns a node: one index a block."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from parcg.compiled import kernel, setup_kernel
from parcg.compiled.simd import lane_sum, load, load_wide, prefetch, repeat, spread, store, times, zeros
from parcg.compiled.tiles import add_scaled_columns, add_transposed_product, load_tile, repeat_tile, row_sums, zero_sums
from parcg.linalg.storage.triangle import WINDOW, LocalRows, Triangle, columns_of, flat, narrowed, sample, window_count

_SIZES = (2, 3, 4)  # larger nodes are about as cheap in tiles of these
_AHEAD = 384


def plan(triangle: Triangle) -> tuple[int, np.ndarray, float, float]:
    """The best block size, the first row of each node, and for an average row the bytes stored and entries left over.

    Nodes start wherever their rows do, so a removed unknown or a partition that cuts a node costs only those rows.
    """
    continues = _continues_previous_row(triangle)
    plans = []
    for size in _SIZES:
        nodes = _find_nodes(continues, size, -triangle.first % size)
        node_of = _node_of_rows(nodes, size, triangle.size)
        sampled = np.unique(node_of[sample(triangle.size, 1024)])
        sampled = sampled[sampled >= 0].astype(np.int64)
        if len(sampled):
            rows, columns = triangle.entries_of((sampled[:, None] + np.arange(size)).ravel())
            column_nodes = node_of[columns]
            blocks = len(np.unique((node_of[rows].astype(np.int64) * triangle.size + column_nodes)[column_nodes >= 0]))
            covered = len(nodes) * size / triangle.size
            stored = covered * blocks * (8 * size * size + 4) / (len(sampled) * size)
            plans.append((size, nodes, stored, (1 - covered**2) * triangle.entries / triangle.size))
    return min(plans, key=lambda p: p[2] + 16 * p[3], default=(0, np.zeros(0, np.uint32), np.inf, 0.0))


class _Tiles(NamedTuple):
    """The node whose first row is nodes[k] has the tiles pointers[k] up to pointers[k + 1]."""

    nodes: np.ndarray
    pointers: np.ndarray
    columns: np.ndarray  # each tile's first
    values: np.ndarray


class Blocks:
    """Block rows of square tiles. A node's own tile holds just its strict lower triangle, like the matrix.

    A place in a tile that is not in the pattern holds 0.0, and a stored zero -0.0.
    """

    def __init__(self, triangle: Triangle, size: int, nodes: np.ndarray) -> None:
        self._rows, self._size = triangle.size, size
        node_of = _node_of_rows(nodes, size, triangle.size)
        self._lone_rows = np.flatnonzero(node_of < 0).astype(np.uint32)
        pointers, found = _find_blocks(triangle, nodes, size, node_of)
        pattern = sparse.csr_array((np.ones(len(found), bool), found, pointers), (len(nodes), triangle.size))
        pattern.sort_indices()
        values = np.zeros(len(found) * size * size + 2)  # `load_tile` reads past the end
        self._tiles = _Tiles(nodes, pointers, pattern.indices.astype(np.uint32), values)
        edges = np.arange(window_count(triangle.size) + 1) * WINDOW
        self._windows = np.column_stack([np.searchsorted(rows, edges) for rows in (nodes, self._lone_rows)])
        self.name = f"{size}x{size} blocks"

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self._tiles)

    def set_values(self, triangle: Triangle) -> np.ndarray:
        """Returns the positions of the entries that fit no tile."""
        self._tiles = tiles = self._tiles._replace(values=self._tiles.values.astype(np.float64, copy=False))
        return _fill(triangle, (0,) * self._size, _node_of_rows(tiles.nodes, self._size, self._rows), tiles)

    def compact(self) -> None:
        self._tiles = self._tiles._replace(values=narrowed(self._tiles.values))

    def product_calls(self, diagonal: np.ndarray, x: np.ndarray, y: np.ndarray) -> list[partial]:
        stored = self._windows, self._tiles, self._lone_rows
        return [partial(_multiply, diagonal, *stored, (0,) * self._size, columns_of(x), flat(x), flat(y))]

    def lower(self) -> LocalRows:
        _list_entries(self._tiles, self._size, lower := LocalRows.empty(self._rows, len(self._tiles.values)))
        np.maximum.accumulate(lower.pointers, out=lower.pointers)  # lone rows are empty
        return lower.trimmed()


def _node_of_rows(nodes: np.ndarray, size: int, rows: int) -> np.ndarray:
    """The first row of each row's node, or -1 for a row in none."""
    node_of = np.full(rows, -1, np.int32)
    for offset in range(size):
        node_of[nodes + offset] = nodes
    return node_of


@setup_kernel
def _continues_previous_row(triangle: Triangle) -> np.ndarray:
    """Whether each row has the columns of the row before, and that row's own: the mark of a shared node."""
    begin, end, columns, _, first = triangle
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
def _find_blocks(triangle: Triangle, nodes: np.ndarray, size: int, node_of: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each node's neighbours, in the order in which its rows meet them."""
    begin, end, columns, _, first = triangle
    pointers = np.zeros(len(nodes) + 1, np.int64)
    found, count = np.empty(len(columns), np.int32), 0  # only the pages that are written take memory
    seen_by = np.zeros(len(begin), np.int32)
    for k in range(len(nodes)):
        for row in range(nodes[k], nodes[k] + size):
            for entry in range(begin[row], end[row]):
                node = node_of[columns[entry] - first]
                if node >= 0 and seen_by[node] != k + 1:
                    seen_by[node], found[count], count = k + 1, node, count + 1
        pointers[k + 1] = count
    return pointers, found[:count]


@setup_kernel
def _fill(triangle: Triangle, width: tuple, node_of: np.ndarray, tiles: _Tiles) -> np.ndarray:
    (begin, end, columns, entries, first), (_, pointers, block_columns, values) = triangle, tiles
    left_out, count = np.empty(len(entries), np.int64), 0  # only the pages that are written take memory
    k, size = -1, len(width)
    for row in range(len(begin)):
        if node_of[row] == row:
            k += 1
        block, own, whole = pointers[max(k, 0)], node_of[row], begin[row]
        # Most of a row fills its tiles from side to side, and needs no search.
        while own >= 0 and whole + size <= end[row] and block < pointers[k + 1]:
            left = block_columns[np.uint64(block)] + first
            if columns[np.uint64(whole)] != left or columns[np.uint64(whole + size - 1)] != left + size - 1:
                break
            for c in range(size):
                value = entries[np.uint64(whole + c)]
                values[np.uint64((block * size + row - own) * size + c)] = value if value else -0.0
            block, whole = block + 1, whole + size
        for entry in range(np.uint64(whole), np.uint64(end[row])):
            column, value = columns[entry] - first, entries[entry]
            node = node_of[np.uint64(column)]
            if own < 0 or node < 0:
                left_out[count], count = entry, count + 1
                continue
            while block_columns[np.uint64(block)] != node:
                block += 1
            values[np.uint64((block * size + row - own) * size + column - node)] = value if value else -0.0
    return left_out[:count]


@setup_kernel
def _list_entries(tiles: _Tiles, size: int, lower: LocalRows) -> None:
    (nodes, block_pointers, block_columns, stored), (pointers, columns, values) = tiles, lower
    count = 0
    for k in range(len(nodes)):
        for r in range(size):
            for block in range(block_pointers[k], block_pointers[k + 1]):
                for c in range(size):
                    value = stored[(block * size + r) * size + c]
                    if value != 0 or np.signbit(value):
                        columns[count], values[count] = block_columns[block] + c, value + 0.0
                        count += 1
            pointers[nodes[k] + r + 1] = count


@kernel
def _read_node(vectors: np.ndarray, at: int, lanes: tuple, is_near_end: bool) -> Any:
    """Three lanes load faster as four, but the caller's vectors have no entry to spare after their last."""
    return load(vectors, at, lanes) if is_near_end else load_wide(vectors, at, lanes)


@kernel
def _multiply(
    diagonal: np.ndarray, windows: np.ndarray, tiles: _Tiles, lone_rows: np.ndarray, size: tuple, columns: tuple,
    x: np.ndarray, y: np.ndarray, start: int, stop: int,
) -> float:  # fmt: skip
    nodes, pointers, block_columns, values = tiles
    k, area, lanes = len(columns), len(size) * len(size), times(size, columns)
    energy, energies = 0.0, zeros(lanes)
    for row in lone_rows[windows[start, 1] : windows[stop, 1]]:
        alone = load(x, np.int64(row) * k, columns)
        image = spread(diagonal[row], columns) * alone
        store(y, np.int64(row) * k, image)
        energy += lane_sum(alone * image)
    for node in range(np.uint64(windows[start, 0]), np.uint64(windows[stop, 0])):
        i = np.int64(nodes[node])
        own = load(x, i * k, lanes)
        centre = repeat(load(diagonal, i, size), columns) * own
        store(y, i * k, centre)
        terms, is_last = zero_sums(size, size, columns), i + len(size) == len(diagonal)
        for block in range(pointers[node], pointers[node + np.uint64(1)]):
            for line in range(0, area, 8):
                prefetch(values, block * area + line + _AHEAD)
            at = np.int64(block_columns[np.uint64(block)]) * k
            tile = repeat_tile(load_tile(values, block * area, size, size), columns)
            terms = add_scaled_columns(terms, tile, _read_node(x, at, lanes, is_last))
            store(y, at, add_transposed_product(_read_node(y, at, lanes, is_last), tile, own))
        total = row_sums(terms, columns)
        store(y, i * k, load(y, i * k, lanes) + total)
        energies += own * (centre + total + total)
    return energy + lane_sum(energies)
