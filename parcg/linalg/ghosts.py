"""The halo exchange, for users' own objectives and operators."""

from typing import Any

import numpy as np

from parcg.compiled.calls import Program
from parcg.errors import InputError
from parcg.linalg.arrays import real_array
from parcg.linalg.complex import is_complex
from parcg.parallel.halo import Halo
from parcg.parallel.ownership import Ownership
from parcg.parallel.team import Team


class Ghosts:
    """The entries of a distributed vector that this rank reads from others, or contributes to.

    The vector is divided into consecutive parts in rank order, with `local_size` entries here. `indices` are global,
    in any order; they may repeat, and may be this rank's own. Construction and both methods are collective, but after
    its first call a method talks only to neighbours. A vector is complex on every rank or on none.
    """

    def __init__(self, indices: Any, local_size: int, comm: Any = None) -> None:
        team = Team.of(comm)
        with team.together():
            if not isinstance(local_size, int | np.integer) or local_size < 0:
                raise InputError(f"local_size must be the number of entries on this rank, not {local_size!r}.")
        ownership = Ownership.from_local_size(team, local_size)
        with team.together():
            indices = _checked_indices(indices, ownership)
        distinct, places = np.unique(indices, return_inverse=True)
        halo = Halo(ownership, distinct)
        self._places, self._shared = places.reshape(indices.shape), halo.shared.astype(np.intp)
        self._forward, self._reverse = halo.channel(), halo.channel(reverse=True)
        self._send, self._send_back = (Program(c.requests.start + c.wait()) for c in (self._forward, self._reverse))
        self._team, self._local_shape = team, (int(local_size),)
        self._agreed: set[str] = set()

    def fetch(self, x_local: Any) -> np.ndarray:
        """A new array of the vector's values at `indices`."""
        if is_complex(x_local):
            return self.fetch(np.real(x_local)) + 1j * self.fetch(np.imag(x_local))
        channel = self._forward
        self._checked("x_local", x_local, self._local_shape).take(self._shared, out=channel.outgoing, mode="clip")
        self._send()
        return channel.incoming[self._places]

    def add(self, values: Any, out_local: np.ndarray) -> None:
        """Add `values` to the vector's entries at `indices`. What any rank adds to ours goes into `out_local`."""
        if is_complex(out_local):
            self.add(np.real(values), out_local.real)
            self.add(np.imag(values), out_local.imag)
            return
        channel = self._reverse
        values = self._checked("values", values, self._places.shape)
        self._checked("out_local", out_local, self._local_shape, is_output=True)
        channel.outgoing[:] = np.bincount(self._places.ravel(), values.ravel(), len(channel.outgoing))
        self._send_back()
        np.add.at(out_local, self._shared, channel.incoming)

    def _checked(self, name: str, given: Any, shape: tuple[int, ...], is_output: bool = False) -> np.ndarray:
        if name not in self._agreed:
            with self._team.together():
                self._array(name, given, shape, is_output)
            self._agreed.add(name)
        return self._array(name, given, shape, is_output)

    def _array(self, name: str, given: Any, shape: tuple[int, ...], is_output: bool) -> np.ndarray:
        array = real_array(given, name)
        if array.shape != shape:
            raise InputError(f"{name} must have the shape {shape} on rank {self._team.rank}, not {array.shape}.")
        if is_output and (array is not given or not array.flags.writeable):
            raise InputError(f"{name} must be a writable NumPy array of float64, since it is changed in place.")
        return array


def _checked_indices(given: Any, ownership: Ownership) -> np.ndarray:
    real_array(given, "indices")
    indices, size = np.atleast_1d(given), ownership.global_size
    if indices.size and indices.dtype.kind not in "iu":
        raise InputError(f"indices must be integers, not {indices.dtype}.")
    if len(outside := indices[(indices < 0) | (indices >= size)]):
        raise InputError(
            f"Rank {ownership.team.rank} asks for the ghost {outside[0]}, outside 0 to {size - 1}. Indices are global "
            "and count from 0; leave out the neighbours that lie beyond a boundary."
        )
    return indices.astype(np.int64)
