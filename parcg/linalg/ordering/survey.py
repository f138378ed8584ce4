"""Judges the user's order from a sample of the rows, so that a good order costs next to nothing."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from parcg.linalg.storage.triangle import sample, spans
from parcg.parallel.ownership import Ownership

LEAST_ROWS = 16384  # vector entries that stay in a core's own cache during a product
_LEAST_ROWS_A_RANK = 256  # below this any partition has a large halo
SAMPLED_ROWS, _LONGEST_SAMPLED_ROW = 256, 1024
_BAND = 6.0  # times rows^(2/3): wider than the band of a well-ordered mesh in three dimensions
_STENCIL_DISTANCES = 128
# Shares of the entries off the diagonal.
_MANY_FAR, _MANY_OUTSIDE, _SOME_OUTSIDE, _NEARLY_ALL = 0.1, 0.15, 0.04, 0.9


class Survey(NamedTuple):
    badly_divided: bool  # other parts might have a much smaller halo
    scattered: bool  # another order on each rank might have a much smaller band


def survey(rows: sparse.csr_array, ownership: Ownership) -> Survey:
    """Collective."""
    team, owned, total = ownership.team, ownership.owned, ownership.global_size
    if total < max(LEAST_ROWS, _LEAST_ROWS_A_RANK * team.size):
        return Survey(False, False)
    sampled = sample(len(owned), SAMPLED_ROWS)
    which, columns = entries_of(rows.indptr, rows.indices, sampled)
    distances = np.abs(owned.start + sampled[which] - columns)
    band = _BAND * total ** (2 / 3)
    marks = np.array([
        distances > 0,
        (columns < owned.start) | (columns >= owned.stop),
        distances > band,
        distances > min(band, max(LEAST_ROWS, len(owned) / 4)),
    ])  # fmt: skip

    def verdict(marks: np.ndarray, on_stencil: int = 0) -> Survey:
        counts = team.sum(np.append(marks.sum(axis=1), on_stencil) * (len(owned) / max(len(sampled), 1)))
        outside, far, far_on_rank, regular = counts[1:] / max(counts[0], 1)
        if regular > _NEARLY_ALL:  # a stencil streams well however far it reaches, and another order would end that
            return Survey(outside > _MANY_OUTSIDE and far > _MANY_FAR, False)
        scattered = far_on_rank > _MANY_FAR
        return Survey(outside > (_SOME_OUTSIDE if scattered else _MANY_OUTSIDE), scattered)

    if not any(first_look := verdict(marks)):
        return first_look
    # No order brings a dense column near all its rows.
    _, places, repeats = np.unique(columns, return_inverse=True, return_counts=True)
    counted = marks[0] & (repeats[places] <= SAMPLED_ROWS // 4)
    commonest = np.sort(np.unique(distances[counted], return_counts=True)[1])[-_STENCIL_DISTANCES:]
    return verdict(marks[:, counted], int(commonest.sum()))


def node_size(rows: sparse.csr_array, ownership: Ownership) -> int:
    """The largest count of consecutive rows that have nearly the same neighbouring nodes. Collective."""
    first, total = ownership.owned.start, ownership.global_size
    for size in (6, 5, 4, 3, 2):
        if total % size or total < LEAST_ROWS:
            continue
        skipped = -first % size
        leads = skipped + size * sample(max(ownership.local_size - skipped, 0) // size, 32)
        which, columns = entries_of(rows.indptr, rows.indices, leads)
        other, its_columns = entries_of(rows.indptr, rows.indices, leads + 1 + np.arange(len(leads)) % (size - 1))
        shared = np.isin(other * total + its_columns // size, which * total + columns // size)
        matching, compared = ownership.team.sum(np.array([shared.sum(), len(shared)]))
        if matching > _NEARLY_ALL * compared:
            return size
    return 1


def entries_of(pointers: np.ndarray, columns: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the entries of the given rows, dense ones apart: which of the rows each is in, and its column."""
    lengths = (pointers[rows + 1] - pointers[rows]).astype(np.int64)
    which, positions = spans(pointers[rows], lengths * (lengths <= _LONGEST_SAMPLED_ROW))
    return which, columns[positions].astype(np.int64)
