"""Ghost values: the entries of other ranks that this rank's rows need."""

import numpy as np

from parcg.compiled import kernel
from parcg.compiled.calls import Call, bound, counted_as
from parcg.compiled.clock import HALO_WAIT
from parcg.parallel.exchange import HALO_TAG, exchange, pieces, transfer
from parcg.parallel.ownership import Ownership
from parcg.parallel.requests import Requests

# Over TCP, Open MPI sends up to 64 KiB at once. A longer message waits for a handshake: three crossings for one.
_EAGER_BYTES = 64_000
_ROWS_AT_ONCE = 128  # these stay in the cache for all lanes


class Halo:
    """Who sends what to whom, for a sorted array of distinct global indices. Construction is collective."""

    def __init__(self, ownership: Ownership, ghosts: np.ndarray) -> None:
        self.ownership, self.team = ownership, ownership.team
        self.ghosts = np.asarray(ghosts, np.int64)
        bounds = np.searchsorted(self.ghosts, ownership.starts)
        self.sources = {int(r): slice(int(bounds[r]), int(bounds[r + 1])) for r in np.flatnonzero(np.diff(bounds))}

        wanted = exchange(self.team, {rank: [self.ghosts[part]] for rank, part in self.sources.items()})
        ends = np.cumsum([0, *(len(indices) for (indices,) in wanted.values())]).tolist()
        self.targets = {rank: slice(ends[k], ends[k + 1]) for k, rank in enumerate(wanted)}
        shared = np.concatenate([self.ghosts[:0], *(indices for (indices,) in wanted.values())])
        self.shared = (shared - ownership.owned.start).astype(np.uint32)  # local indices to send, by target
        self._channels: dict[tuple[int, bool], HaloChannel] = {}

    def channel(self, width: int = 1, reverse: bool = False) -> "HaloChannel":
        """It is shared, so one exchange must end before the next begins."""
        if (width, reverse) not in self._channels:
            self._channels[width, reverse] = HaloChannel(self, width, reverse)
        return self._channels[width, reverse]

    def fetch(self, owned_values: np.ndarray) -> np.ndarray:
        """The ghosts' rows of an array of any dtype and trailing shape. Collective; allocates, so for set-up."""
        return self._send(owned_values[self.shared], self.targets, self.sources, len(self.ghosts))

    def send_back(self, ghost_values: np.ndarray) -> np.ndarray:
        """The reverse of `fetch`: item k of the result is meant for the owned index shared[k]. Collective."""
        return self._send(ghost_values, self.sources, self.targets, len(self.shared))

    def _send(self, values: np.ndarray, to: dict[int, slice], senders: dict[int, slice], count: int) -> np.ndarray:
        values = np.ascontiguousarray(values)
        received = np.empty((count, *values.shape[1:]), values.dtype)
        transfer(
            self.team,
            [(rank, values[part]) for rank, part in to.items()],
            [(rank, received[part]) for rank, part in senders.items()],
        )
        return received


class HaloChannel:
    """Buffers and persistent requests for repeating a halo's exchange, `width` interleaved values an index.

    `outgoing` is in the order of `halo.shared`, and `incoming` in that of `halo.ghosts`. With `reverse` the two swap.
    The methods return calls, and none on a rank without neighbours.
    """

    def __init__(self, halo: Halo, width: int, reverse: bool) -> None:
        sides = [(halo.targets, len(halo.shared)), (halo.sources, len(halo.ghosts))]
        (targets, outgoing_count), (sources, incoming_count) = sides[::-1] if reverse else sides
        self._team, self._width, self.has_neighbours = halo.team, width, bool(targets or sources)
        self.outgoing = np.zeros(outgoing_count * width)
        self.incoming = np.zeros(incoming_count * width) if halo.team.size > 1 else self.outgoing
        persistent = [
            getattr(halo.team.comm, make)(piece, rank, HALO_TAG)
            for make, buffer, ranks in (("Recv_init", self.incoming, sources), ("Send_init", self.outgoing, targets))
            for rank, part in ranks.items()
            for piece in pieces(buffer[part.start * width : part.stop * width], _EAGER_BYTES)
            if halo.team.size > 1
        ]
        self.requests = Requests(persistent, keep=(halo.team, self.outgoing, self.incoming))

    def send(self, rows: np.ndarray, x: np.ndarray) -> list[Call]:
        """Start the exchange, with those rows of x."""
        if not self.has_neighbours:
            return []
        pack = bound(_pack, rows, self._width, x.reshape(-1), self.outgoing, self._team.traffic, len(self.incoming))
        return [pack, *self.requests.start]

    def wait(self) -> list[Call]:
        return counted_as(HALO_WAIT, self.requests.wait)

    def add_received(self, rows: np.ndarray, x: np.ndarray) -> list[Call]:
        """Wait, and add what came to those rows of x."""
        return [*self.wait(), bound(_add, rows, self._width, self.incoming, x.reshape(-1))] * self.has_neighbours


@kernel
def _pack(rows: np.ndarray, width: int, x: np.ndarray, values: np.ndarray, traffic: np.ndarray, ghosts: int) -> None:
    traffic[0], traffic[1] = traffic[0] + 1, traffic[1] + ghosts
    for first in range(0, len(rows), _ROWS_AT_ONCE):
        for lane in range(width):
            for k in range(first, min(first + _ROWS_AT_ONCE, len(rows))):
                values[np.uint64(k * width + lane)] = x[np.uint64(rows[np.uint64(k)] * width + lane)]


@kernel
def _add(rows: np.ndarray, width: int, values: np.ndarray, x: np.ndarray) -> None:
    for first in range(0, len(rows), _ROWS_AT_ONCE):
        for lane in range(width):
            for k in range(first, min(first + _ROWS_AT_ONCE, len(rows))):
                x[np.uint64(rows[np.uint64(k)] * width + lane)] += values[np.uint64(k * width + lane)]
