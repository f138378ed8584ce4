"""Users see their own numbering; solvers may work in another that suits the cache or the network better."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from parcg.compiled.calls import Call
from parcg.linalg.arrays import bind_zeroing, sorted_by, work_vectors
from parcg.linalg.permuting import placed_rows, renamed_columns
from parcg.linalg.rows import rows_from_triples
from parcg.linalg.split import Split
from parcg.linalg.storage.triangle import columns_of
from parcg.parallel.halo import Halo
from parcg.parallel.ownership import Ownership


class Numbering:
    """The working order is the user's own. Arrays have one row an unknown and may be returned without a copy."""

    reordered = False
    moves_unasked = False  # whether rows change their rank though the user did not ask for a partition

    def __init__(self, user: Ownership) -> None:
        self.user = self.working = user

    def to_working(self, values: np.ndarray) -> np.ndarray:
        return values

    def to_user(self, values: np.ndarray) -> np.ndarray:
        return values

    def user_indices(self) -> np.ndarray:
        """The user's global number of each working row on this rank. Collective."""
        return self.to_working(np.arange(self.user.owned.start, self.user.owned.stop))

    def restore_matrix(self, rows: sparse.csr_array, halo: Halo) -> sparse.csr_array:
        """The user's rows of a matrix in working order, whose ghosts `halo` has. Collective."""
        if not self.reordered:
            return rows
        numbers, owned = self.user_indices(), self.working.owned
        local = rows.indices - owned.start
        is_ghost = (local < 0) | (local >= len(owned))
        local[is_ghost] = len(owned) + np.searchsorted(halo.ghosts, rows.indices[is_ghost])
        columns = np.concatenate([numbers, halo.fetch(numbers)])[local]
        return rows_from_triples(self.user, np.repeat(numbers, np.diff(rows.indptr)), columns, rows.data)


class Permutation(Numbering):
    """The user's local row i becomes the global working row new_indices[i]. Every method is collective."""

    reordered = True

    def __init__(self, user: Ownership, working: Ownership, new_indices: np.ndarray) -> None:
        self.user, self.working, self.new_indices = user, working, new_indices
        self._leaving_order = sorted_by(working.owner_of(new_indices), working.team.size)
        # A halo whose ghosts are the places our rows go to, our own rank's included. Sorted by rank is enough.
        self._plan = Halo(working, new_indices[self._leaving_order])

    def to_working(self, values: np.ndarray) -> np.ndarray:
        moved = np.zeros((self.working.local_size, *values.shape[1:]), values.dtype)
        moved[self._plan.shared] = self._plan.send_back(values[self._leaving_order])
        return moved

    def to_user(self, values: np.ndarray) -> np.ndarray:
        moved = np.empty((self.user.local_size, *values.shape[1:]), values.dtype)
        moved[self._leaving_order] = self._plan.fetch(values)
        return moved

    def permute_matrix(self, rows: sparse.csr_array, split: Split, halo: Halo) -> sparse.csr_array:
        """This rank's sorted rows of the matrix in working order. `split` and `halo` are those of `rows`.

        Values of any dtype, zeros too, are only moved.
        """
        names = np.concatenate([self.new_indices, halo.fetch(self.new_indices)])
        renamed = sparse.csr_array((rows.data, renamed_columns(split, names), rows.indptr), shape=rows.shape)
        lengths = self.to_working(np.diff(rows.indptr).astype(np.int64))
        return placed_rows(renamed, self._leaving_order, self._plan, lengths)

    def around(
        self, bind: Callable[[np.ndarray, np.ndarray], list[Call]], x: np.ndarray, out: np.ndarray
    ) -> list[Call]:
        """The calls of a product that `bind` makes in working order, for x and out in the user's."""
        width, shape = len(columns_of(x)), (self.working.local_size, *x.shape[1:])
        argument, image = (vector.reshape(shape) for vector in work_vectors(shape[0] * width, 2))
        there, back = self._plan.channel(width, reverse=True), self._plan.channel(width)
        leaving, arriving = self._leaving_order.astype(np.uint32), self._plan.shared
        calls = [*there.send(leaving, x), bind_zeroing(argument), *there.add_received(arriving, argument)]
        calls += bind(argument, image)
        return [*calls, *back.send(arriving, image), bind_zeroing(out), *back.add_received(leaving, out)]
