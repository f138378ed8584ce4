"""The distributed product: start the halo, multiply the owned block, wait, add the ghost block."""

from functools import partial
from itertools import pairwise
from time import perf_counter
from typing import TYPE_CHECKING

import numpy as np

from parcg.compiled import shortcut
from parcg.linalg.linear_map import Poll
from parcg.linalg.storage.ghost_block import pack_call
from parcg.linalg.storage.triangle import columns_of, window_count

if TYPE_CHECKING:
    from parcg.linalg.distributed import DistributedMatrix
    from parcg.parallel.halo import HaloChannel

# A reduction over P ranks takes about log P rounds, and a poll may advance it by only one.
_MOST_POLLS = 32
_BYTES_BETWEEN_POLLS = 1 << 19


class Product:
    """y = A x on fixed arrays. A long one stops now and then to advance the messages in flight, which most MPI
    libraries do only inside MPI calls.
    """

    def __init__(self, A: "DistributedMatrix", x: np.ndarray, y: np.ndarray, poll: Poll) -> None:
        self._A, self._x, self._y, self._poll, self._clock = A, x, y, poll, A.halo.team.clock
        windows, width = window_count(len(x)), len(columns_of(x))
        moved = A.nbytes + 2 * x.nbytes
        count = min(1 + moved // _BYTES_BETWEEN_POLLS, _MOST_POLLS) if A.halo.team.size > 1 else 1
        self._stretches = list(pairwise(windows * part // count for part in range(count + 1)))
        self._channel = channel = A.channel(width) if A.halo.sources or A.halo.targets else None
        if channel:
            self._pack = shortcut(pack_call(A.halo.shared, x, channel.outgoing))
            self._add_ghosts = shortcut(A.outside.product_call(channel.incoming, x, y))
        self._version = -1

    def multiply(self) -> float:
        """Returns this rank's share of x·Ax. On a thousand rows every call counts, so this makes none of its own."""
        began, channel, clock, energy = perf_counter(), self._channel, self._clock, 0.0
        if self._version != self._A.version:
            self._bind_values()
        if channel:
            self._pack()
            channel.start()
        for call in self._calls:
            energy += call()
        if channel:
            paused = perf_counter()
            channel.wait()
            clock.halo_wait += (waited := perf_counter() - paused)
            began += waited
            energy += self._add_ghosts()
        clock.product += perf_counter() - began
        return energy

    def _bind_values(self) -> None:
        self._version, self._calls = self._A.version, []
        calls = [shortcut(call, 0, 0) for call in self._A.storage.product_calls(self._A.diagonal, self._x, self._y)]
        for start, stop in self._stretches:
            self._calls += [partial(_advance, self._channel, self._poll)] * (start > 0)
            self._calls += [partial(call, start, stop) for call in calls]


def _advance(channel: "HaloChannel | None", poll: Poll) -> float:
    if channel:
        channel.poll()
    if poll:
        poll()
    return 0.0
