"""Restriction and prolongation in the cycle. One stored P serves both, so that each is the other's transpose."""

import numpy as np

from parcg.compiled import kernel
from parcg.compiled.calls import Call, bound
from parcg.compiled.simd import gather, scatter, times, zeros
from parcg.linalg.arrays import bind_copy, bind_zeroing
from parcg.parallel.halo import Halo
from parcg.parallel.ownership import Ownership
from parcg.preconditioners.amg.node_matrix import local_places
from parcg.preconditioners.amg.prolongation import Prolongation
from parcg.preconditioners.amg.slice_products import FORWARD, add_product, add_transposed, fetch_window
from parcg.preconditioners.amg.slices import lay_out, sliced, unsliced


class Transfer:
    """Coarse vectors have room for the ghosts after the owned rows. Construction and both products are collective."""

    def __init__(self, P: Prolongation, coarse: Ownership, dtype: type) -> None:
        places, ghosts = local_places(P.coarse_nodes, coarse)
        is_same = np.array_equal(places, np.arange(len(places)))
        rows = P.rows if is_same else P.rows._replace(columns=places.astype(np.uint32)[P.rows.columns])
        self._rows, self._width = sliced(rows, lay_out(rows), dtype), rows.values.shape[2]
        self._lengths = np.diff(rows.pointers).astype(np.uint8)
        self._ghosts, self._halo = ghosts, Halo(coarse, ghosts)
        self.coarse, self.coarse_rows = coarse, coarse.local_size * self._width
        self.rows_with_ghosts = self.coarse_rows + len(ghosts) * self._width

    def restrict(self, k: tuple, residual: np.ndarray, coarse: np.ndarray) -> list[Call]:
        """coarse = Pᵀ residual. It leaves zeros in `residual`."""
        channel, ghosts = self._halo.channel(self._width * len(k), reverse=True), coarse[self.coarse_rows * len(k) :]
        calls = [bind_zeroing(coarse), bound(_restrict, *self._rows, k, residual, coarse)]
        calls += channel.send(np.arange(len(self._ghosts), dtype=np.uint32), ghosts)
        return calls + channel.add_received(self._halo.shared, coarse)

    def prolong(self, k: tuple, coarse: np.ndarray, x: np.ndarray) -> list[Call]:
        """x += P coarse."""
        channel, ghosts = self._halo.channel(self._width * len(k)), coarse[self.coarse_rows * len(k) :]
        calls = channel.send(self._halo.shared, coarse) + channel.wait()
        return [*calls, bind_copy(channel.incoming, ghosts), bound(add_product, *self._rows, k, coarse, x)]

    def prolongation(self) -> Prolongation:
        """P again, as it was rounded for storage."""
        nodes = np.concatenate([np.arange(self.coarse.owned.start, self.coarse.owned.stop), self._ghosts])
        return Prolongation(unsliced(self._rows, self._lengths), nodes)


@kernel
def _restrict(
    rows: np.ndarray, pointers: np.ndarray, columns: np.ndarray, values: np.ndarray, height: tuple, width: tuple,
    together: tuple, k: tuple, fine: np.ndarray, coarse: np.ndarray,
) -> None:  # fmt: skip
    for number in range(len(pointers) - 1):
        fetch_window(rows, number * len(together), FORWARD, len(together), len(height) * len(k), fine, fine, fine)
        own = gather(fine, rows, number * len(together), together, times(height, k))
        add_transposed(pointers, columns, values, height, width, together, k, number, FORWARD, own, coarse)
        scatter(fine, rows, number * len(together), together, zeros(times(times(together, height), k)))
