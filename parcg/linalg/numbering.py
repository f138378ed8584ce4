"""Users see their own numbering; solvers may work in another that suits the cache or the network better."""

import numpy as np
from scipy import sparse

from parcg.linalg.rows import row_part, stack_rows
from parcg.linalg.split import Split
from parcg.parallel.exchange import exchange
from parcg.parallel.halo import Halo
from parcg.parallel.ownership import Ownership


class Numbering:
    """The working order is the user's own. Arrays have one row an unknown and may be returned without a copy."""

    reordered = False

    def __init__(self, user: Ownership) -> None:
        self.user = self.working = user

    def to_working(self, values: np.ndarray) -> np.ndarray:
        return values

    def to_user(self, values: np.ndarray) -> np.ndarray:
        return values

    def user_indices(self) -> np.ndarray:
        """The user's global number of each working row on this rank. Collective."""
        return self.to_working(np.arange(self.user.owned.start, self.user.owned.stop))


class Permutation(Numbering):
    """The user's local row i becomes the global working row new_indices[i]. Every method is collective."""

    reordered = True

    def __init__(self, user: Ownership, working: Ownership, new_indices: np.ndarray) -> None:
        self.user, self.working, self.new_indices = user, working, new_indices
        self._leaving_order = np.argsort(new_indices)
        # A halo whose ghosts are the places our rows go to, our own rank's included.
        self._plan = Halo(working, new_indices[self._leaving_order])

    def to_working(self, values: np.ndarray) -> np.ndarray:
        moved = np.empty((self.working.local_size, *values.shape[1:]), values.dtype)
        moved[self._plan.shared] = self._plan.send_back(values[self._leaving_order])
        return moved

    def to_user(self, values: np.ndarray) -> np.ndarray:
        moved = np.empty((self.user.local_size, *values.shape[1:]), values.dtype)
        moved[self._leaving_order] = self._plan.fetch(values)
        return moved

    def permute_matrix(self, rows: sparse.csr_array, split: Split, halo: Halo) -> sparse.csr_array:
        """This rank's sorted rows of the matrix in working order. `split` and `halo` are those of `rows`."""
        first, size = self.user.owned.start, self.user.local_size
        local = rows.indices - rows.indices.dtype.type(first)
        is_ghost = (local < 0) | (local >= size)
        local[is_ghost] = size + split.ghost_block.indices
        renamed = np.concatenate([self.new_indices, halo.fetch(self.new_indices)]).astype(rows.indices.dtype)[local]
        leaving = sparse.csr_array((rows.data, renamed, rows.indptr), shape=rows.shape)[self._leaving_order]

        arrived = exchange(self.user.team, {rank: row_part(leaving, part) for rank, part in self._plan.sources.items()})
        permuted = stack_rows(list(arrived.values()), rows.shape[1])
        if len(arrived) > 1:
            permuted = permuted[np.argsort(self._plan.shared)]
        permuted.sort_indices()
        return permuted
