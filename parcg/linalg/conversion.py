"""Systems as programs assemble them: negative definite, or with rows that hold only their diagonal.

Such a fixed row sets one unknown, and its column is often left in place. The user's matrix is then `signs` times the
rows of S + `entries`, where S is symmetric with a positive diagonal. Products, methods and preconditioners see
only S. Residuals include `entries`, so from an x that satisfies the fixed rows, CG on S solves the rest.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from parcg.compiled import kernel
from parcg.linalg.permuting import renamed_columns
from parcg.linalg.split import Split
from parcg.linalg.storage.triangle import Triangle
from parcg.parallel.halo import Halo

_LEFT, _RIGHT = 1, 2  # of the diagonal


class Conversion(NamedTuple):
    """Arrays have this rank's rows. Either every rank has a Conversion or none has."""

    signs: np.ndarray
    fixed: np.ndarray  # the numbers of those rows, the empty ones included
    divisors: np.ndarray  # S's diagonal there; infinite for an empty row, which is fixed at 0
    is_empty: np.ndarray  # these get a diagonal in S, which `entries` takes away again
    entries: sparse.coo_array  # its columns count the owned ones and then the halo's ghosts
    halo: Halo
    is_negated: bool
    is_triangular: bool  # then half of a symmetric matrix is probably missing
    counts: np.ndarray  # of the fixed rows that are not empty, and of the empty ones, on all ranks

    def satisfy(self, b: np.ndarray, x: np.ndarray) -> np.ndarray:
        """x, changed in place to satisfy the fixed rows. `b` has the signs, and both may be columns."""
        x[self.fixed] = (b[self.fixed].T / self.divisors).T + 0.0
        return x

    def eliminated(self, b: np.ndarray) -> np.ndarray:
        """The right-hand side for S, from the user's. Collective."""
        b = np.where(self.is_empty, 0.0, self.signs * b)
        return b - self.product(self.satisfy(b, np.zeros_like(b)))

    def product(self, x: np.ndarray) -> np.ndarray:
        """Of `entries`. Collective."""
        return self.entries @ np.concatenate([x, self.halo.fetch(x)])

    def describe(self, is_complex: bool) -> list[str]:
        fixed, empty = self.counts >> is_complex
        done = ["The system was negated, since its diagonal is negative."] * self.is_negated
        done += [f"Rows that hold only their diagonal were eliminated ({fixed})."] * bool(fixed)
        return done + [f"Empty rows ({empty}) need b = 0, and have x = 0."] * bool(empty)


def differences(remainder: sparse.coo_array | None, conversion: Conversion | None, first: int) -> list[np.ndarray]:
    """The local rows, global columns and terms of all that is to be added, in order, to a stored matrix."""
    parts = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))]
    if remainder is not None:
        parts.append((remainder.row, remainder.col.astype(np.int64) + first, remainder.data))
    if conversion is not None:
        entries, names = conversion.entries, np.append(np.arange(len(conversion.signs)) + first, conversion.halo.ghosts)
        parts.append((entries.row, names[entries.col], entries.data))
    return [np.concatenate(part) for part in zip(*parts, strict=True)]


def convert(pointers: np.ndarray, split: Split, halo: Halo) -> tuple[Split, Conversion]:
    """S, on the same pattern. Whether it came out symmetric is for others to check. Collective."""
    team, (diagonal, triangle, ghosts, outside), size = halo.team, split, len(split.diagonal)
    _find_sides(pointers, triangle, sides := np.zeros(size, np.uint8))
    is_fixed, is_empty = sides == 0, (sides == 0) & (diagonal == 0)
    is_free = ~is_fixed if team.any(sides.any()) else ~is_empty  # a diagonal matrix must be definite like any other
    marks = sides & _LEFT, sides & _RIGHT, diagonal[is_free] > 0, diagonal[is_free] < 0, is_fixed, is_empty
    left, right, positive, negative, fixed, empty = team.sum(np.array([np.count_nonzero(mark) for mark in marks]))
    sign = -1.0 if negative and not positive else 1.0
    signs = np.where(is_free, sign, np.where(diagonal < 0, -1.0, 1.0))
    least = team.min(float(np.abs(diagonal).min(initial=np.inf, where=diagonal != 0)))
    diagonal = np.where(is_empty, least if least < np.inf else 1.0, signs * diagonal + 0.0)

    values, is_taken = sign * triangle.values, np.append(is_fixed, halo.fetch(is_fixed))
    columns = renamed_columns(split, np.arange(len(is_taken)))
    taken = np.flatnonzero(is_taken[columns])
    i, j, terms = np.searchsorted(pointers, taken, side="right") - 1, columns[taken], values[taken]
    values[taken], moves, own = np.where(i == j, diagonal[i], 0.0), (i != j) & (terms != 0), np.flatnonzero(is_empty)
    places = np.append(i[moves], own), np.append(j[moves], own)
    entries = sparse.coo_array((np.append(terms[moves], -diagonal[own]), places), (size, len(is_taken)))
    outside = outside._replace(values=np.where(is_taken[size:][outside.columns], 0.0, sign * outside.values))

    facts = sign < 0, bool(left) != bool(right), np.array([fixed - empty, empty])
    divisors = np.where(is_empty, np.inf, diagonal)[is_fixed]
    conversion = Conversion(signs, np.flatnonzero(is_fixed), divisors, is_empty, entries, halo, *facts)
    return Split(diagonal, triangle._replace(values=values), ghosts, outside), conversion


@kernel
def _find_sides(pointers: np.ndarray, triangle: Triangle, sides: np.ndarray) -> None:
    """Where each row has values beside its diagonal."""
    _, _, columns, values, first = triangle
    for row in range(len(sides)):
        low, high = pointers[row], pointers[row + 1] - 1
        while low <= high and values[low] == 0:
            low += 1
        while low <= high and values[high] == 0:
            high -= 1
        if low <= high:
            sides[row] = _LEFT * (columns[low] < first + row) + _RIGHT * (columns[high] > first + row)
