"""Checks a packed matrix against the rows it was made from, so that the judge shares no fault with the iteration.

One product with a random vector, as in Freivalds's test (1977), is compared with SciPy's row by row.
"""

import sys

import numpy as np
from scipy import sparse

from parcg.linalg.arrays import mix_bits
from parcg.linalg.complex import complex_view, real_view
from parcg.linalg.linear_map import LinearMap
from parcg.linalg.numbering import Numbering

_SMALL = 2.0**-34  # the size of the vector's entries: no row of finite values can then overflow
_SPARE_TERMS = 32  # allowed for beside a row's own, so that few rows need a second look


class PackingError(RuntimeError):
    """Raised on every rank."""


class ProductCheck:
    """For the pattern of this rank's rows, in the user's numbering and with global columns. Collective.

    With `is_complex`, the numbering and the maps to be checked are those of the real form.
    """

    def __init__(self, rows: sparse.csr_array, numbering: Numbering, is_complex: bool = False) -> None:
        size, first = rows.shape[0], numbering.user.owned.start >> is_complex
        columns, numbers = rows.indices, np.arange(first, first + size)
        if size < rows.shape[1]:  # each entry in another rank's column gets a place of its own after the owned ones
            columns = np.subtract(columns, first, dtype=columns.dtype if max(first, rows.nnz) + size < 2**31 else int)
            outside = np.flatnonzero(columns.view(f"u{columns.itemsize}") >= size)  # as are the negative ones
            numbers = np.append(numbers, rows.indices[outside])
            columns[outside] = np.arange(size, len(numbers))
        self._x = _random(numbers) + 1j * _random(~numbers) if is_complex else _random(numbers)
        self._working = numbering.to_working(real_view(self._x[:size]) if is_complex else self._x[:size])
        self._pattern, self._numbering, self._first = (columns, rows.indptr), numbering, first
        self._rounding = 4 * sys.float_info.epsilon * (np.diff(rows.indptr) + float(_SPARE_TERMS))

    def require(self, A: LinearMap, values: np.ndarray) -> None:
        """Raise on every rank unless A multiplies like the pattern with these values."""
        rows = sparse.csr_array((values, *self._pattern), shape=(len(self._rounding), len(self._x)))
        found, expected = self._numbering.to_user(A.given_product(self._working)), rows @ self._x
        with np.errstate(all="ignore"):
            errors = np.abs((complex_view(found) if np.iscomplexobj(self._x) else found) - expected)
            # |A x| is at most |A| |x|, and settles nearly every row without that second product.
            left = np.flatnonzero(~(errors <= self._rounding * np.abs(expected)))
            if len(left):
                sizes = abs(rows[left] * _SMALL).sum(axis=1) + sys.float_info.min
                left = left[~(errors[left] <= self._rounding[left] * sizes)]
        if (row := A.ownership.team.first(self._first + int(left[0]) if len(left) else None)) is not None:
            raise PackingError(
                f"parcg's packed copy of the matrix differs from the rows given, in row {row} (counting from 0), so "
                "nothing can be solved with it. This is a fault of parcg or of the machine: please report it."
            )


def require_same_product(A: LinearMap, rows: sparse.csr_array, numbering: Numbering, is_complex: bool = False) -> None:
    """A `ProductCheck` that is made once. Collective."""
    ProductCheck(rows, numbering, is_complex).require(A, rows.data)


def _random(numbers: np.ndarray) -> np.ndarray:
    """Of either sign and never near zero, so that every entry of a matrix shows."""
    halves = mix_bits(numbers).view(np.int64) * (_SMALL / 2**64)
    return halves + np.copysign(_SMALL / 2, halves)
