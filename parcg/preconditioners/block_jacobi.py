"""Incomplete Cholesky with no fill, of each rank's owned block. Applying it needs no message."""

import numpy as np

from parcg.compiled import kernel
from parcg.compiled.calls import Call, bound_range
from parcg.compiled.simd import load, prefetch, spread, store
from parcg.linalg.distributed import DistributedMatrix
from parcg.linalg.linear_map import stretches, with_tests
from parcg.linalg.storage.triangle import WINDOW, LocalRows, columns_of, flat
from parcg.preconditioners.base import Preconditioner
from parcg.preconditioners.schedule import Schedule, schedule

_LEAST_PIVOT = 1e-8  # of the diagonal entry
_AHEAD = 384
_LONGER = 16  # times; in so much longer a row, searching beats reading, and keeps a dense row's cost linear
_FIRST_SHIFT = 1e-3
_LARGEST_SHIFT = 1e10  # more than any definite matrix needs


class BlockJacobi(Preconditioner):
    """M = S (I - K)⁻ᵀ (I - K)⁻¹ S, for a diagonal S and a strictly lower K that has no units and so fits float32.

    Where a pivot fails, that rank factors A + shift·diag(A) instead, with growing shifts (Manteuffel, 1980).
    """

    name = "block-jacobi"
    takes_columns = True

    def __init__(self, A: DistributedMatrix) -> None:
        self.ownership, self._A = A.ownership, A
        self.refresh()

    def refresh(self) -> None:
        """The factor's pattern is A's, so there is nothing to keep."""
        A, team, size = self._A, self.ownership.team, self.ownership.local_size
        lower, scales, inverse_roots, shift = A.lower(), 1 / np.sqrt(A.diagonal), np.empty(size), 0.0
        factor = np.empty(len(lower.values))
        while not _factor(lower, scales, shift, np.zeros(size), factor, inverse_roots):
            if shift > _LARGEST_SHIFT:  # what is left is Jacobi, with which the solve finds out what is wrong
                factor[:], inverse_roots[:] = 0.0, 1.0
                break
            shift = max(2 * shift, _FIRST_SHIFT)
        factor *= np.repeat(-inverse_roots, np.diff(lower.pointers))
        self._factor = schedule(lower._replace(values=factor))
        self._scales, self.version = (scales * inverse_roots)[self._factor.rows], self.version + 1
        self.shift, self._shifted_ranks = team.max(shift), team.sum(int(shift > 0))

    def describe(self) -> str:
        if not self.shift:
            return ""
        return f"a pivot failed on {self._shifted_ranks} rank(s): the diagonal was raised by up to {self.shift:.1%}"

    def calls(self, x: np.ndarray, out: np.ndarray, tests: list[Call]) -> list[Call]:
        ranges = stretches(len(x), self._factor.values.nbytes, bool(tests))
        lower = bound_range(_solve_lower, self._factor, self._scales, columns_of(x), flat(x), flat(out))
        upper = bound_range(_solve_upper, self._factor, self._scales, columns_of(x), flat(out))
        return with_tests(lower, ranges, tests) + tests + with_tests(upper, ranges[::-1], tests)


@kernel
def _factor(
    lower: LocalRows, scales: np.ndarray, shift: float, dense_row: np.ndarray, factor: np.ndarray, inverses: np.ndarray
) -> bool:
    """Row by row, of the matrix scaled to a unit diagonal. Returns whether every pivot was safely positive."""
    pointers, columns, values = lower
    for row in range(len(scales)):
        pivot = 1.0 + shift
        entries = range(np.uint64(pointers[row]), np.uint64(pointers[row + 1]))
        for entry in entries:
            column = np.int64(columns[entry])
            value = values[entry] * scales[row] * scales[column]
            first, last = pointers[column], pointers[column + 1]
            if last - first > _LONGER * (pointers[row + 1] - pointers[row]):
                for earlier in range(np.uint64(pointers[row]), entry):
                    place = _position(columns, first, last, columns[earlier])
                    value -= factor[earlier] * factor[place] * (columns[place] == columns[earlier])
            else:
                for other in range(np.uint64(first), np.uint64(last)):
                    value -= factor[other] * dense_row[columns[other]]
            value *= inverses[column]
            factor[entry] = dense_row[column] = value
            pivot -= value * value
        if not pivot > _LEAST_PIVOT:
            return False
        inverses[row] = 1 / np.sqrt(pivot)
        for entry in entries:
            dense_row[columns[entry]] = 0.0
    return True


@kernel
def _position(columns: np.ndarray, first: int, last: int, column: int) -> int:
    """Where that column is, if it is among the sorted ones from `first` up to `last`."""
    while last - first > 1:
        middle = (first + last) // 2
        first, last = (middle, last) if columns[middle] <= column else (first, middle)
    return first


@kernel
def _solve_lower(
    factor: Schedule, scales: np.ndarray, width: tuple, b: np.ndarray, x: np.ndarray, start: int, stop: int
) -> None:
    rows, pointers, columns, values = factor
    k = len(width)
    for step in range(start, stop):
        row, entry = np.int64(rows[np.uint64(step)]), np.int64(pointers[np.uint64(step)])
        last = np.int64(pointers[np.uint64(step + 1)])
        _look_ahead(columns, values, entry + _AHEAD, x, (step + WINDOW) * k)
        prefetch(b, (step + WINDOW) * k)
        total = spread(scales[np.uint64(step)], width) * load(b, row * k, width)
        while entry < last:
            total += spread(values[np.uint64(entry)], width) * load(x, np.int64(columns[np.uint64(entry)]) * k, width)
            entry += 1
        store(x, row * k, total)


@kernel
def _solve_upper(factor: Schedule, scales: np.ndarray, width: tuple, x: np.ndarray, start: int, stop: int) -> None:
    rows, pointers, columns, values = factor
    k = len(width)
    for step in range(stop - 1, start - 1, -1):
        row, first = np.int64(rows[np.uint64(step)]), np.int64(pointers[np.uint64(step)])
        entry, own = np.int64(pointers[np.uint64(step + 1)]), load(x, row * k, width)
        _look_ahead(columns, values, entry - _AHEAD, x, (step - WINDOW) * k)
        while entry > first:
            entry -= 1
            at = np.int64(columns[np.uint64(entry)]) * k
            store(x, at, load(x, at, width) + spread(values[np.uint64(entry)], width) * own)
        store(x, row * k, spread(scales[np.uint64(step)], width) * own)


@kernel
def _look_ahead(columns: np.ndarray, values: np.ndarray, entry: int, x: np.ndarray, row: int) -> None:
    prefetch(columns, entry)
    prefetch(values, entry)
    prefetch(x, row)
