"""Which couplings are strong: those along which the error stays smooth after relaxation."""

from typing import NamedTuple

import numpy as np

from parcg.compiled import kernel
from parcg.preconditioners.amg.node_matrix import NodeMatrix

_DOMINANT = 0.05  # relaxation alone solves a row whose couplings add up to less than this share of its diagonal
_MOST_GAIN = 5.0
_HARMLESS, _HIGHEST_CUTOFF = 0.15, 0.6


class Strength(NamedTuple):
    """A coupling's weight is the energy it takes to break a near-null vector there, so units do not matter.

    Weights are symmetric, but strength is not: beside a jump, the soft side depends on the stiff side alone.
    """

    shares: np.ndarray  # for each block of `A.full`, its weight over the largest of its row; 0 if it is weak
    largest: np.ndarray  # for each column of `A.full`, that weight; 0 for isolated, penalty and very dominant rows


def strong_couplings(A: NodeMatrix, candidates: np.ndarray, threshold: float) -> Strength:
    """With one near-null vector, a coupling of the wrong sign for it is weak. Collective."""
    signed = candidates.shape[1:] == (1, 1)
    squares = np.einsum("nrc,nrc->nr", candidates, candidates)
    energies = np.einsum("nr,nr->n", A.point_diagonal, squares)
    scales = candidates[:, 0] if signed else np.sqrt(energies[:, None] / A.point_diagonal)  # of equal energy
    if not (signed or A.is_coarse):  # a spring on one unknown must not make the node's others seem stiff
        np.minimum(scales, _MOST_GAIN * np.sqrt(squares), out=scales)
    lightness = A.with_ghosts(1 / np.sqrt(energies + np.finfo(float).tiny))
    shares, largest = np.empty(len(A.full.columns), np.float32), np.empty(A.size)
    weights = np.empty(np.diff(A.full.pointers).max(initial=0))
    _weigh(*A.full, A.with_ghosts(scales), lightness, A.full.widths[0], signed, threshold, weights, shares, largest)
    return Strength(shares, A.with_ghosts(largest))


@kernel
def _weigh(
    pointers: np.ndarray, columns: np.ndarray, values: np.ndarray, scales: np.ndarray, lightness: np.ndarray,
    width: tuple, signed: bool, threshold: float, weights: np.ndarray, shares: np.ndarray, largest: np.ndarray,
) -> None:  # fmt: skip
    for row in range(len(pointers) - 1):
        start, stop = np.uint64(pointers[row]), np.uint64(pointers[row + 1])
        top, total, net, unit = 0.0, 0.0, 0.0, lightness[row] ** 2
        for entry in range(start, stop):
            column = columns[entry]
            if len(width) == 1:
                weight = -values[entry, 0, 0] * scales[row, 0] * scales[column, 0] * unit
                weight = weight if signed else abs(weight)
            else:
                weight = 0.0
                for r in range(len(width)):
                    for c in range(len(width)):
                        weight += (values[entry, r, c] * scales[row, r] * scales[column, c] * unit) ** 2
                weight = np.sqrt(weight)
            weight = weight if column != row else 0.0
            weights[entry - start], top = weight, max(top, weight)
            total, net = total + max(weight, 0.0), net + weight

        # A stretched element has large couplings of both signs across its long side, which sum to nothing, and to
        # aggregate along any is ruinous. Scaled to a unit diagonal they are small, also where the mesh is graded.
        cutoff = min(4 * (1 - net / total - _HARMLESS), _HIGHEST_CUTOFF)
        if cutoff > threshold:
            surest, top = 0.0, 0.0
            for entry in range(start, stop):
                surest = max(surest, weights[entry - start] * lightness[columns[entry]])
            for entry in range(start, stop):
                weight = weights[entry - start]
                weight = weight if weight * lightness[columns[entry]] > cutoff * surest else 0.0
                weights[entry - start], top = weight, max(top, weight)

        largest[row], unit = (top / unit, 1 / top) if total > _DOMINANT else (0.0, 0.0)
        for entry in range(start, stop):
            share = weights[entry - start] * unit
            shares[entry] = share if share > threshold else 0.0
