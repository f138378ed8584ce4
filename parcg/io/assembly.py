"""From what each rank happened to read to the rows that it is to own. Every function is collective."""

import numpy as np
from scipy import sparse

from parcg.errors import InputError
from parcg.io.stored import Request, Stored, Triples, check_shape, dense
from parcg.linalg.rows import rows_from_triples
from parcg.parallel.exchange import route
from parcg.parallel.ownership import Ownership
from parcg.parallel.team import Team


def as_rows(name: str, stored: Stored, team: Team) -> sparse.csr_array:
    """Of a square matrix."""
    if not isinstance(stored.data, Triples):
        rows = sparse.csr_array(stored.data)
    elif stored.symmetry:
        rows = _mirrored(name, stored.data, Ownership.even(team, stored.shape[0]), stored.symmetry)
    else:
        rows = rows_from_triples(Ownership.even(team, stored.shape[0]), *stored.data)
    rows.sum_duplicates()
    return rows


def as_columns(name: str, stored: Stored, targets: list[Ownership]) -> np.ndarray:
    """This rank's rows under the first of `targets` that has the right length. A matrix gives its right-hand side."""
    team, lengths = targets[0].team, tuple(target.global_size for target in targets)
    height, width = stored.shape if stored.rhs is None else (stored.shape[0], stored.rhs.shape[1])
    check_shape(name, (height, width), height * width, Request(lengths=lengths))
    if stored.rhs is not None:
        values = stored.rhs
    elif isinstance(stored.data, np.ndarray):
        values = stored.data
    elif isinstance(entries := stored.data, Triples) and not stored.symmetry:
        if height not in lengths:  # a single row, to be shared among the ranks as a column
            entries, height, width = Triples(entries.columns, entries.rows, entries.values), width, 1
        values = dense_rows(entries, Ownership.even(team, height), width)
    else:
        values = as_rows(name, stored, team).toarray()
    if height not in lengths:  # a single row, on one rank
        values, height = values.reshape(-1, 1), width
    return moved(values, targets[lengths.index(height)])


def moved(values: np.ndarray, target: Ownership) -> np.ndarray:
    """From consecutive rows in rank order, however they are divided."""
    return Ownership.from_local_size(target.team, len(values)).move(values, target)


def dense_rows(triples: Triples, ownership: Ownership, width: int) -> np.ndarray:
    rows, columns, values = route(ownership.team, ownership.owner_of(triples.rows), *triples)
    return dense((ownership.local_size, width), Triples(rows - ownership.owned.start, columns, values))


def _mirrored(name: str, triples: Triples, ownership: Ownership, symmetry: str) -> sparse.csr_array:
    """Whichever triangle each entry is in. Where the file has both in full, they are taken as they are."""
    team, (i, j, values) = ownership.team, triples
    below, above = i > j, i < j
    has_lower, has_upper = team.any(below.any()), team.any(above.any())
    if has_lower and has_upper and _has_both_triangles(name, triples, ownership):
        return rows_from_triples(ownership, *triples)
    off_diagonal = below | above
    images = values[off_diagonal].conj() if symmetry == "hermitian" else values[off_diagonal]
    parts = [triples, (j[off_diagonal], i[off_diagonal], images)]
    # With the lower triangle first, the rows of a sorted file come out sorted.
    joined = [np.concatenate(pair) for pair in zip(*(parts[::-1] if has_upper else parts), strict=True)]
    del parts, below, above, off_diagonal, images
    return rows_from_triples(ownership, *joined)


def _has_both_triangles(name: str, triples: Triples, ownership: Ownership) -> bool:
    """True if every entry's mirror image is stored too, and False if none is."""
    team, counted = ownership.team, (triples.rows != triples.columns) & (triples.values != 0)
    i, j, ones = triples.rows[counted], triples.columns[counted], np.ones(np.count_nonzero(counted))
    sides = (
        rows_from_triples(ownership, i, j, ones).sign() + 2 * rows_from_triples(ownership, j, i, ones).sign()
    ).tocoo()

    def first_place(side: int) -> tuple[int, int] | None:
        found = np.flatnonzero(sides.data == side)[:1]
        return team.first(next(((ownership.owned.start + sides.row[k] + 1, sides.col[k] + 1) for k in found), None))

    paired, alone = first_place(3), first_place(1)
    if paired and alone:
        raise InputError(
            f"{name} is called symmetric, so it should store one triangle. It has both A[{paired[0]}, {paired[1]}] and "
            f"its mirror image, but A[{alone[0]}, {alone[1]}] without one (counting from 1). Store one triangle; or "
            "both triangles in full, with the header 'general'."
        )
    return paired is not None
