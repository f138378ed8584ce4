"""Residuals as if computed in twice the precision (Ogita, Rump and Oishi, 2005), for tolerances near rounding."""

import numpy as np
from scipy import sparse

from parcg.compiled import setup_kernel
from parcg.compiled.simd import fused_multiply_add


def subtract_product(b: np.ndarray, terms: list[tuple[sparse.csr_array, np.ndarray]], out: np.ndarray) -> None:
    """out = b - Σ matrix·vector, rounded once."""
    out[:] = b
    lost = np.zeros_like(out)
    for matrix, vector in terms:
        _subtract(matrix.indptr, matrix.indices, matrix.data, vector, out, lost)
    out += lost


@setup_kernel
def _subtract(
    pointers: np.ndarray, columns: np.ndarray, values: np.ndarray, x: np.ndarray, totals: np.ndarray, lost: np.ndarray
) -> None:
    for row in range(len(totals)):
        total, error = totals[row], lost[row]
        for entry in range(pointers[row], pointers[row + 1]):
            term = -values[entry] * x[columns[entry]]
            term_error = fused_multiply_add(-values[entry], x[columns[entry]], -term)
            rounded = total + term
            taken = rounded - total
            error += term_error + ((total - (rounded - taken)) + (term - taken))
            total = rounded
        totals[row], lost[row] = total, error
