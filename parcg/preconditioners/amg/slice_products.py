"""Products with `Slices`. Vectors are flat, and hold as many columns side by side as the tuple `k` is long."""

from typing import Any

import numpy as np

from parcg.compiled import kernel
from parcg.compiled.simd import gather, prefetch, scatter_add, spread, times
from parcg.compiled.tiles import add_scaled_columns, add_transposed_product, load_tile, repeat_tile, row_sums, zero_sums
from parcg.preconditioners.amg.slices import WINDOW

_AHEAD = 512
# Where to prefetch. Numba would compile a kernel anew for each plain integer.
FORWARD, BACKWARD, JUST_READ = np.int64(1), np.int64(-1), np.int64(0)


@kernel
def add_product(
    rows: np.ndarray, pointers: np.ndarray, columns: np.ndarray, values: np.ndarray, height: tuple, width: tuple,
    together: tuple, k: tuple, x: np.ndarray, y: np.ndarray,
) -> None:  # fmt: skip
    """y += A x."""
    for number in range(len(pointers) - 1):
        fetch_window(rows, number * len(together), FORWARD, len(together), len(height) * len(k), y, y, y)
        terms = products(pointers, columns, values, height, width, together, k, number, FORWARD, x)
        scatter_add(y, rows, number * len(together), together, terms)


@kernel
def products(
    pointers: np.ndarray, columns: np.ndarray, values: np.ndarray, height: tuple, width: tuple, together: tuple,
    k: tuple, number: int, direction: Any, x: np.ndarray,
) -> Any:  # fmt: skip
    """That slice's rows times x. Rows are short, and the compiler would unroll a `for` at a loss."""
    across, area = times(width, together), len(height) * len(width) * len(together)
    slot, last = pointers[np.uint64(number)], pointers[np.uint64(number + 1)]
    terms = zero_sums(height, width, times(together, k))
    while slot < last:
        _look_ahead(columns, values, slot, len(together), area, direction)
        tile = repeat_tile(load_tile(values, slot * area, height, across), k)
        terms = add_scaled_columns(terms, tile, gather(x, columns, slot * len(together), together, times(width, k)))
        slot += 1
    return row_sums(terms, times(together, k))


@kernel
def add_transposed(
    pointers: np.ndarray, columns: np.ndarray, values: np.ndarray, height: tuple, width: tuple, together: tuple,
    k: tuple, number: int, direction: Any, own: Any, y: np.ndarray,
) -> None:  # fmt: skip
    """Adds that slice's transpose times `own` to y."""
    across, area = times(width, together), len(height) * len(width) * len(together)
    slot, last = pointers[np.uint64(number)], pointers[np.uint64(number + 1)]
    while slot < last:
        if direction:
            _look_ahead(columns, values, slot, len(together), area, direction)
        tile = repeat_tile(load_tile(values, slot * area, height, across), k)
        terms = add_transposed_product(spread(-0.0, times(across, k)), tile, own)
        scatter_add(y, columns, slot * len(together), together, terms)
        slot += 1


@kernel
def _look_ahead(columns: np.ndarray, values: np.ndarray, slot: int, count: int, area: int, direction: Any) -> None:
    prefetch(columns, slot * count + direction * _AHEAD)
    for line in range(0, area, 16):
        prefetch(values, slot * area + line + direction * _AHEAD)


@kernel
def fetch_window(
    rows: np.ndarray, at: int, ahead: Any, count: int, size: int, a: np.ndarray, b: np.ndarray, c: np.ndarray
) -> None:
    """So many rows of `size` values, from the window `ahead` of rows[at]'s. No processor foresees their order."""
    row = (np.int64(rows[np.uint64(at)]) & -WINDOW) + (at & WINDOW - 1) + ahead * WINDOW
    for line in range(0, count * size, 8):
        prefetch(a, row * size + line), prefetch(b, row * size + line), prefetch(c, row * size + line)
