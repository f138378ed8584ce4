"""A copy of a matrix whose products and sums have the same bits on any number of ranks.

It keeps the user's order, gives each rank whole blocks of rows, and sums every row from left to right.
"""

from itertools import groupby

import numpy as np
from scipy import sparse

from parcg.compiled import kernel
from parcg.compiled.calls import Call, bound_range, counted_as
from parcg.compiled.clock import PRODUCT
from parcg.compiled.simd import load, prefetch, spread, store, zeros
from parcg.errors import InputError
from parcg.linalg.compensated import subtract_product
from parcg.linalg.conversion import convert
from parcg.linalg.exact_sums import MOST_BLOCKS
from parcg.linalg.linear_map import LinearMap
from parcg.linalg.matrix import real_rows_of
from parcg.linalg.numbering import Numbering, Permutation
from parcg.linalg.operator import Backend
from parcg.linalg.permuting import renamed_columns
from parcg.linalg.rows import move_rows
from parcg.linalg.split import Split, split_rows
from parcg.linalg.storage.triangle import LocalRows, columns_of, flat
from parcg.linalg.verification import require_same_product
from parcg.parallel.halo import Halo
from parcg.parallel.ownership import Ownership

_MOST_TESTS = 32


def reproducible_copy(source: Backend) -> Backend:
    """Collective."""
    if source.nonzeros is None:
        raise InputError("reproducible needs a Matrix: parcg cannot fix the order in which an Operator sums its rows.")
    given, team = source.numbering.user, source.team.duplicate()
    size = given.global_size
    team.sum_block = block = 1 << max(min(size.bit_length() - 4, 11), 6, (size // MOST_BLOCKS).bit_length())
    user = Ownership(team, given.starts)
    working = Ownership(
        team, np.where(given.starts == size, size, np.minimum((given.starts + block // 2) // block * block, size))
    )
    numbering: Numbering = Permutation(user, working, np.arange(user.owned.start, user.owned.stop))
    numbering.moves_unasked = True
    copy = Backend(OrderedMatrix(source, user, working), numbering, source.origin, source.nonzeros)
    copy.ownership = source.ownership
    return copy


class OrderedMatrix(LinearMap):
    """Whole compressed rows. A column from the local size on is a ghost."""

    diagonal: np.ndarray
    takes_columns = True

    def __init__(self, source: Backend, user: Ownership, working: Ownership) -> None:
        self._source, self._user, self.ownership, size = source, user, working, working.local_size
        rows, split = self._fetch_rows()
        self._halo, local = Halo(working, split.ghosts), renamed_columns(split, np.arange(size + len(split.ghosts)))
        self._rows = LocalRows(rows.indptr.astype(np.int64), local.astype(np.uint32), np.empty(rows.nnz))
        edges = split.ghost_block.pointers[[*range(0, size, working.team.sum_block), size]]
        self._needs_ghosts, self.diagonal = (np.diff(edges) > 0).tolist(), np.empty(size)
        self._set_values(rows, split)

    def follow(self) -> None:
        if self.version != self._source.map.version:
            self._set_values(*self._fetch_rows())

    def calls(self, x: np.ndarray, out: np.ndarray, tests: list[Call]) -> list[Call]:
        """The blocks that need no ghosts come first."""
        columns, block, blocks = columns_of(x), self.ownership.team.sum_block, len(self._needs_ghosts)
        channel, length = self._halo.channel(len(columns)), blocks // _MOST_TESTS + 32
        inner, outer = channel.send(self._halo.shared, x), list[Call]()
        for (needs, _), run in groupby(range(blocks), lambda k: (self._needs_ghosts[k], k // length)):
            first, *others = run
            call = bound_range(_multiply, self._rows, columns, flat(x), channel.incoming if needs else None, flat(out))
            calls = outer if needs else inner
            calls += [call.over(first * block, min((first + len(others) + 1) * block, len(x))), *tests]
        return counted_as(PRODUCT, inner) + channel.wait() + counted_as(PRODUCT, outer)

    def residual(self, b: np.ndarray, x: np.ndarray, out: np.ndarray, exact: bool = False) -> None:
        if exact:
            extended = np.concatenate([x, self._halo.fetch(x)])
            subtract_product(b, np.zeros(len(x)), LocalRows.empty(len(x), 0), x, self._rows, extended, out)
        else:
            super().residual(b, x, out)
        if self.conversion is not None:
            out -= self.conversion.product(x)

    def _fetch_rows(self) -> tuple[sparse.csr_array, Split]:
        rows = move_rows(real_rows_of(self._source), self._user, self.ownership)
        return rows, split_rows(rows, self.ownership.owned.start)

    def _set_values(self, rows: sparse.csr_array, split: Split) -> None:
        self.version, self.conversion = self._source.map.version, None
        if self._source.map.conversion is not None:
            split, self.conversion = convert(rows.indptr, split, self._halo)
        self._rows.values[:], self.diagonal[:] = split.triangle.values, split.diagonal
        require_same_product(self, rows, Numbering(self.ownership))


@kernel
def _multiply(
    rows: LocalRows, columns: tuple, x: np.ndarray, ghosts: np.ndarray | None, y: np.ndarray, start: int, stop: int
) -> None:
    """With or without ghosts it does the same arithmetic."""
    k, size = len(columns), len(rows.pointers) - 1
    for row in range(start, stop):
        entry, last, total = rows.pointers[np.uint64(row)], rows.pointers[np.uint64(row + 1)], zeros(columns)
        prefetch(rows.values, entry + 256), prefetch(rows.columns, entry + 256)
        while entry < last:
            column = np.int64(rows.columns[np.uint64(entry)])
            if ghosts is not None and column >= size:
                other = load(ghosts, (column - size) * k, columns)
            else:
                other = load(x, column * k, columns)
            total += spread(rows.values[np.uint64(entry)], columns) * other
            entry += 1
        store(y, row * k, total)
