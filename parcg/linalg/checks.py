"""Collective checks of a matrix's entries, with messages that name the place and the remedy."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from parcg.compiled import kernel, setup_kernel
from parcg.errors import InputError
from parcg.linalg.arrays import all_finite, mixed
from parcg.linalg.conversion import Conversion, convert
from parcg.linalg.split import Split
from parcg.linalg.storage.triangle import Triangle
from parcg.parallel.exchange import route
from parcg.parallel.halo import Halo
from parcg.parallel.ownership import Ownership

SYMMETRY_TOLERANCE = 1e-10  # relative to the larger of the two entries and the smaller of their diagonals
_SINGLE_SYMMETRY_TOLERANCE = 1e-4


class Origin(NamedTuple):
    """Where a matrix came from, for messages."""

    name: str = "The matrix"
    base: int = 0  # what its first row is called there
    tolerance: float = SYMMETRY_TOLERANCE  # the asymmetry that its precision explains
    is_complex: bool = False  # then the checks see its real form, with two rows for each of the user's

    def given_as(self, values: Any) -> "Origin":
        """For entries that came as this sparse or dense array."""
        single = getattr(getattr(values, "dtype", None), "char", None) in ("e", "f", "F")
        return self._replace(tolerance=_SINGLE_SYMMETRY_TOLERANCE) if single else self

    def entry(self, row: int, column: int) -> str:
        return f"A[{self.row(row)}, {self.row(column)}]"

    def row(self, row: int) -> int:
        return (row >> self.is_complex) + self.base

    @property
    def counting(self) -> str:
        return f"counting from {self.base}"


def require_finite_entries(rows: sparse.csr_array, ownership: Ownership, origin: Origin) -> None:
    with ownership.team.together():
        if not all_finite(rows.data):
            position = np.argmin(np.isfinite(rows.data))
            row = ownership.owned.start + int(np.searchsorted(rows.indptr, position, side="right")) - 1
            raise InputError(
                f"{origin.name} has the value {rows.data[position]} at {origin.entry(row, rows.indices[position])} "
                f"({origin.counting}). Every entry must be finite: check the code that assembled it."
            )


def require_positive_diagonal(diagonal: np.ndarray, ownership: Ownership, origin: Origin) -> None:
    """`diagonal` is in the user's numbering."""
    team = ownership.team
    all_negative = not team.any((diagonal >= 0).any())
    with team.together():
        if (diagonal <= 0).any():
            local = int(np.argmax(diagonal <= 0))
            if all_negative:
                advice = "Every diagonal entry is negative: if the operator is negative definite, negate it and b."
            elif diagonal[local] == 0:
                advice = "A saddle-point system needs another method, such as MINRES."
            else:
                advice = "Check the signs in that row; an indefinite system needs another method, such as MINRES."
            raise InputError(
                f"{origin.name} is not positive definite: the diagonal entry of row "
                f"{origin.row(ownership.owned.start + local)} ({origin.counting}) is {diagonal[local]:g}. {advice}"
            )


class Symmetric(NamedTuple):
    """What is stored of a matrix, and what the user's own differs by."""

    split: Split
    remainder: sparse.coo_array | None  # added in order to the mirrored lower triangle, it gives the owned upper one
    conversion: Conversion | None
    is_exact: bool  # whether it differs on no rank
    is_paired: bool  # whether the mirrored pattern is known to have a place for each of this rank's differences
    fault: tuple[int, int] | None  # an entry of this rank that is too far from its mirror image, or not finite


def require_symmetry(rows: sparse.csr_array, split: Split, halo: Halo, origin: Origin) -> Symmetric:
    """Refuse a matrix that is not symmetric to rounding, apart from the columns of its fixed rows."""
    form = symmetric_form(rows.indptr, split, halo, origin)
    if form.conversion is not None and form.conversion.is_triangular:
        form = _compare_triangles(rows.indptr, split, halo, origin)
    if (found := halo.team.first(form.fault)) is not None:
        raise InputError(_describe_asymmetry(rows, halo.ownership, origin, *found))
    return form


def symmetric_form(
    pointers: np.ndarray, split: Split, halo: Halo, origin: Origin, is_mirrored: bool = False
) -> Symmetric:
    """Converts only what CG cannot take as it is.

    `is_mirrored` promises that the owned block's pattern is symmetric and has every diagonal entry.
    """
    form = _compare_triangles(pointers, split, halo, origin, is_mirrored)
    if not halo.team.any(form.fault is not None or split.diagonal.min(initial=1.0) <= 0):
        return form
    split, conversion = convert(pointers, split, halo)
    form = _compare_triangles(pointers, split, halo, origin, is_mirrored)
    return form._replace(conversion=conversion, is_exact=False, is_paired=form.is_paired and not conversion.entries.nnz)


def _compare_triangles(
    pointers: np.ndarray, split: Split, halo: Halo, origin: Origin, is_mirrored: bool = False
) -> Symmetric:
    team, first, size = halo.team, halo.ownership.owned.start, halo.ownership.local_size
    tolerance = team.max(origin.tolerance)
    room = len(split.triangle.values) + 1  # only the pages that are written take memory
    found = _Differences(split.diagonal, tolerance, np.empty((2, room), np.int32), np.empty(room))
    count, is_paired = _compare_owned(pointers, split.triangle, is_mirrored, np.empty(size, np.uint64), found)
    ghosts_exact, (places, terms) = _ghosts_cancel(split, halo), found[2:]
    fault = None if ghosts_exact else _compare_ghosts(split, halo, tolerance)
    if count < 0:
        fault = first + int(places[0, 0]), first + int(places[1, 0])
    remainder = sparse.coo_array((terms[:count], places[:, :count]), (size, size), copy=True) if count > 0 else None
    return Symmetric(split, remainder, None, ghosts_exact and not team.any(count), is_paired, fault)


def _ghosts_cancel(split: Split, halo: Halo) -> bool:
    """Whether every ghost entry equals its mirror image, judged by 64-bit hashes that cancel in pairs."""
    block = split.ghost_block
    mine = _hash_entries(
        block.pointers, block.columns, block.values.view(np.uint64), halo.ownership.owned.start, halo.ghosts
    )
    return halo.team.exclusive_or(mine) == 0


def _compare_ghosts(split: Split, halo: Halo, tolerance: float) -> tuple[int, int] | None:
    """A ghost entry whose mirror image on its owner differs, if there is one."""
    ownership, ours = halo.ownership, split.ghost_block
    first, our_columns = ownership.owned.start, halo.ghosts[ours.columns]
    our_rows = np.repeat(np.arange(ownership.local_size), np.diff(ours.pointers))
    mirror_rows, mirror_columns, mirror_values, mirror_diagonals = route(
        halo.team, ownership.owner_of(our_columns), our_columns, our_rows + first, ours.values, split.diagonal[our_rows]
    )
    shape, mirror_rows = (ownership.local_size, ownership.global_size), mirror_rows - first
    if not len(mirror_rows):
        return None
    # An entry with no mirror image is sent too, so looking up only what arrived finds every fault on some rank.
    lookup = sparse.csr_array((ours.values, (our_rows, our_columns)), shape=shape)
    values = np.asarray(lookup[mirror_rows, mirror_columns]).ravel()
    scale = np.minimum(np.abs(split.diagonal[mirror_rows]), np.abs(mirror_diagonals))
    scale = np.maximum(scale, np.maximum(np.abs(values), np.abs(mirror_values)))
    faults = np.flatnonzero(np.abs(values - mirror_values) > tolerance * scale)
    return (first + int(mirror_rows[faults[0]]), int(mirror_columns[faults[0]])) if len(faults) else None


def _describe_asymmetry(rows: sparse.csr_array, ownership: Ownership, origin: Origin, i: int, j: int) -> str:
    team, first = ownership.team, ownership.owned.start
    i, j, kind = min(i, j), max(i, j), "Hermitian" if origin.is_complex else "symmetric"

    if origin.is_complex:
        i, j = i - i % 2, j - j % 2

    def look_up(row: int, column: int) -> Any:
        value: Any = None
        if row in ownership.owned:
            entries = slice(rows.indptr[row - first], rows.indptr[row - first + 1])
            columns, values = rows.indices[entries], rows.data[entries]
            value = float(values[columns == column].sum())
            if origin.is_complex:
                value = complex(value, 0.0 - values[columns == column + 1].sum())
        return team.first(value)

    upper, lower = look_up(i, j), look_up(j, i)
    has_lower, has_upper = (
        team.any(part.count_nonzero()) for part in (sparse.tril(rows, first - 1), sparse.triu(rows, first + 1))
    )
    if origin.is_complex and upper == lower:
        cause = (
            "It seems to be complex symmetric. CG needs a real diagonal and each entry equal to the conjugate of its "
            "mirror image; for complex symmetric systems use a method such as COCG or GMRES."
        )
    elif not (has_lower and has_upper):
        cause = (
            "Only one triangle is stored: give both, or in a Matrix Market file change 'general' to 'symmetric' in the "
            "header. (If it is meant as it is, zero the columns of the boundary rows, and move their terms to b.)"
        )
    elif abs(upper - lower.conjugate()) < 1e-4 * abs(upper):
        cause = f"If the difference is only rounding, use (A + A{'.conj()' * origin.is_complex}.T) / 2."
    else:
        cause = f"CG needs a {kind} matrix; for others use a method such as GMRES."
    mirror = f" but {origin.entry(j, i)} = {lower!r}" if i != j else ""
    return f"{origin.name} is not {kind}: {origin.entry(i, j)} = {upper!r}{mirror} ({origin.counting}). {cause}"


@setup_kernel
def _hash_entries(pointers: np.ndarray, columns: np.ndarray, bits: np.ndarray, first: int, ghosts: np.ndarray) -> int:
    total = np.uint64(0)
    for row in range(len(pointers) - 1):
        for entry in range(pointers[row], pointers[row + 1]):
            if bits[entry] << np.uint64(1):  # not a zero of either sign
                total ^= mixed((mixed(np.uint64(first + row)) + mixed(np.uint64(ghosts[columns[entry]]))) ^ bits[entry])
    return np.int64(total)  # type: ignore[return-value]


class _Differences(NamedTuple):
    diagonal: np.ndarray
    tolerance: float
    places: np.ndarray  # a row of rows and one of columns
    terms: np.ndarray


@kernel
def _compare_owned(
    pointers: np.ndarray, triangle: Triangle, is_mirrored: bool, cursors: np.ndarray, found: _Differences
) -> tuple[int, bool]:
    """Meet each lower entry with a cursor over the upper ones in its column's row: one pass, and no transposed copy.

    Returns the number of terms in the remainder, or -1 with a fault in places[:, 0]; and `is_paired`.
    """
    begin, end, columns, values, first = triangle
    size, count, is_paired, one = len(begin), 0, True, np.uint64(1)
    for i in range(size):
        cursors[i] = end[i] + (end[i] < pointers[i + 1] and columns[np.uint64(end[i])] == first + i)
        for entry in range(np.uint64(begin[i]), np.uint64(end[i])):
            j = np.uint64(columns[entry] - first)
            mirror = cursors[j]
            if is_mirrored and values[mirror] - values[entry] == 0:
                cursors[j] = mirror + one
                continue
            stop, upper = np.uint64(pointers[j + one]), 0.0
            while mirror < stop and columns[mirror] < first + i:
                count = _note(j, columns[mirror] - first, values[mirror], 0.0, found, count)
                mirror, is_paired = mirror + one, is_paired and values[mirror] == 0
            if mirror < stop and columns[mirror] == first + i:
                mirror, upper = mirror + one, values[mirror]
            cursors[j] = mirror
            if upper - values[entry] != 0:
                count = _note(j, i, upper, values[entry], found, count)
    for row in range(np.uint64(0 if is_mirrored else size)):  # upper entries that no lower one has claimed
        mirror = cursors[row]
        while mirror < pointers[row + one] and columns[mirror] < first + size:
            count = _note(row, columns[mirror] - first, values[mirror], 0.0, found, count)
            mirror, is_paired = mirror + one, is_paired and values[mirror] == 0
    return count, is_paired


@kernel
def _note(i: Any, j: Any, upper: float, lower: float, found: _Differences, count: int) -> int:
    diagonal, tolerance, places, terms = found
    difference, scale = upper - lower, max(abs(upper), abs(lower), min(abs(diagonal[i]), abs(diagonal[j])))
    if count < 0 or difference == 0:
        return count
    if not (abs(difference) <= tolerance * scale and np.isfinite(difference)):
        places[0, 0], places[1, 0] = i, j
        return -1
    if lower + difference != upper:  # then in two terms, which round nothing
        places[0, count], places[1, count], terms[count] = i, j, -lower
        count, difference = count + 1, upper
    places[0, count], places[1, count], terms[count] = i, j, difference
    return count + 1
