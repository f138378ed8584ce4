"""Residuals as if computed in twice the precision (Ogita, Rump and Oishi, 2005), for tolerances near rounding."""

import numpy as np

from parcg.compiled import setup_kernel
from parcg.compiled.simd import fused_multiply_add
from parcg.linalg.storage.triangle import LocalRows


@setup_kernel
def subtract_product(
    b: np.ndarray, diagonal: np.ndarray, lower: LocalRows, x: np.ndarray, outside: LocalRows, ghosts: np.ndarray,
    totals: np.ndarray,
) -> None:  # fmt: skip
    """totals = b - A x, rounded once."""
    (pointers, columns, values), lost = lower, np.empty(len(b))
    for row in range(len(totals)):
        total, error = _subtract(b[row], 0.0, diagonal[row], x[row])
        for entry in range(pointers[row], pointers[row + 1]):
            column = columns[entry]
            total, error = _subtract(total, error, values[entry], x[column])
            totals[column], lost[column] = _subtract(totals[column], lost[column], values[entry], x[row])
        for entry in range(outside.pointers[row], outside.pointers[row + 1]):
            total, error = _subtract(total, error, outside.values[entry], ghosts[outside.columns[entry]])
        totals[row], lost[row] = total, error
    for row in range(len(totals)):
        totals[row] += lost[row]


@setup_kernel
def _subtract(total: float, error: float, a: float, x: float) -> tuple[float, float]:
    term = -a * x
    rounded = total + term
    taken = rounded - total
    return rounded, error + (fused_multiply_add(-a, x, -term) + ((total - (rounded - taken)) + (term - taken)))
