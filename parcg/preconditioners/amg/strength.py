"""Which couplings are strong: those along which the error stays smooth after relaxation."""

import numpy as np

from parcg.compiled import kernel
from parcg.preconditioners.amg.node_matrix import NodeMatrix

_DOMINANT = 0.05  # relaxation alone solves a row whose scaled couplings add up to less


def strong_couplings(A: NodeMatrix, candidates: np.ndarray, threshold: float) -> np.ndarray:
    """For each block of `A.full`, whether it reaches `threshold` times the largest of its row. Collective.

    Blocks are measured after scaling to a unit diagonal. With one near-null vector, a coupling of the wrong sign
    for it is weak. Isolated, penalty and very dominant rows have no strong couplings.
    """
    scales, signed = 1 / np.sqrt(A.point_diagonal), candidates.shape[1:] == (1, 1)
    if signed:
        np.copysign(scales, candidates[:, 0], out=scales)
    strong = np.empty(len(A.full.columns), np.bool_)
    sizes = np.empty(np.diff(A.full.pointers).max(initial=0))
    _mark(*A.full, A.with_ghosts(scales), A.full.widths[0], signed, threshold, sizes, strong)
    return strong


@kernel
def _mark(
    pointers: np.ndarray, columns: np.ndarray, values: np.ndarray, scales: np.ndarray, width: tuple,
    signed: bool, threshold: float, sizes: np.ndarray, strong: np.ndarray,
) -> None:  # fmt: skip
    for row in range(len(pointers) - 1):
        start, stop = np.uint64(pointers[row]), np.uint64(pointers[row + 1])
        largest, total = 0.0, 0.0
        for entry in range(start, stop):
            column = columns[entry]
            if len(width) == 1:
                size = -values[entry, 0, 0] * scales[row, 0] * scales[column, 0]
                size = size if signed else abs(size)
            else:
                size = 0.0
                for r in range(len(width)):
                    for c in range(len(width)):
                        size += (values[entry, r, c] * scales[row, r] * scales[column, c]) ** 2
                size = np.sqrt(size)
            size = 0.0 if column == row else max(size, 0.0)
            sizes[entry - start], largest, total = size, max(largest, size), total + size
        least = threshold * largest if total > _DOMINANT else np.inf
        for entry in range(start, stop):
            strong[entry] = sizes[entry - start] > least
