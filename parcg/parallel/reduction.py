"""The batched sums of an iteration."""

from time import perf_counter

import numpy as np

from parcg.compiled import kernel
from parcg.compiled.calls import Call, Program, address_of, bound, c_call, counted_as
from parcg.compiled.clock import REDUCTION_WAIT
from parcg.parallel.library import MPI, c_function
from parcg.parallel.requests import STATUS_WORDS
from parcg.parallel.team import Team

# Open MPI's Iallreduce goes up a tree and down again, a step at each poll: on two ranks it crosses the network twice.
# So up to this many ranks send each other their numbers directly, which takes one crossing and no polling.
_MOST_DIRECT = 8
_PATIENCE = 1.0  # seconds for the other ranks to join a reduction that this one abandons
_UNFINISHED: list["Reduction"] = []  # MPI may yet write to their buffers


class Reduction:
    """Sums the `count` numbers of `local` over the ranks into `totals`, in one message. The methods return calls.

    One more number travels with them: whatever a rank leaves in `own_flags[0]` is summed into `flags[0]`. So the ranks
    agree on a pause, a checkpoint or a stop with no message of its own.
    """

    def __init__(self, team: Team, count: int) -> None:
        self._team, self._sent = team, np.zeros(count + 1)
        self._received = np.zeros(count + 1) if team.size > 1 else self._sent
        self.local, self.own_flags = self._sent[:-1], self._sent[-1:]
        self.totals, self.flags = self._received[:-1], self._received[-1:]
        self.is_done = np.ones(1, np.int32)  # set by `test`
        self._on_arrival: list[Call] = []
        self._blocking: Program | None = None
        if team.size > 1:
            self._request, self._status = MPI.Request(), np.zeros(STATUS_WORDS, np.int64)
            self._gathered = np.zeros((team.size * (team.size <= _MOST_DIRECT), count + 1))

    def collect(self, shares: np.ndarray, first: int = 0) -> Call:
        """Add up the rows of `shares`, in order, as this rank's sums from number `first` on."""
        return bound(_add_rows, shares, self.local[first:])

    def reduce(self) -> list[Call]:
        """Blocking."""
        if self._team.size == 1:
            return self._on_arrival
        return counted_as(REDUCTION_WAIT, [self._mpi("Allreduce", *self._sum())]) + self._on_arrival

    def start(self) -> list[Call]:
        """Leave `local` alone until `wait`."""
        if self._team.size == 1:
            return []
        if not len(self._gathered):
            return [self._mpi("Iallreduce", *self._sum(), MPI._addressof(self._request))]
        item, comm = (len(self._sent), MPI.DOUBLE.handle), self._team.comm.handle
        buffers = address_of(self._sent), *item, address_of(self._gathered), *item
        return [self._mpi("Iallgather", *buffers, comm, MPI._addressof(self._request))]

    def test(self) -> list[Call]:
        """Most MPI libraries advance a reduction only inside MPI calls."""
        if self._team.size == 1:
            return []
        return [self._mpi("Test", MPI._addressof(self._request), address_of(self.is_done), address_of(self._status))]

    def wait(self) -> list[Call]:
        if self._team.size == 1:
            return self._on_arrival
        calls = counted_as(REDUCTION_WAIT, [self._mpi("Wait", MPI._addressof(self._request), address_of(self._status))])
        return calls + [bound(_add_rows, self._gathered, self._received)] * bool(len(self._gathered)) + self._on_arrival

    def total(self) -> list[float]:
        """Reduce now, from Python."""
        self._blocking = self._blocking or Program(self.reduce())
        self._blocking()
        return self.totals.tolist()

    @property
    def is_in_flight(self) -> bool:
        return self._team.size > 1 and bool(self._request)

    def abandon(self) -> None:
        """After an exception: finish a reduction in flight. If another rank never joins it, keep the buffers alive."""
        deadline = perf_counter() + _PATIENCE
        while self.is_in_flight and not self._request.Test():
            if perf_counter() > deadline:
                _UNFINISHED.append(self)
                return

    def _sum(self) -> tuple[int, ...]:
        buffers = address_of(self._sent), address_of(self._received)
        return *buffers, len(self._sent), MPI.DOUBLE.handle, MPI.SUM.handle, self._team.comm.handle

    def _mpi(self, name: str, *arguments: int) -> Call:
        buffers = self._sent, self._received, self._gathered, self._status, self.is_done
        return c_call(c_function(f"MPI_{name}"), *arguments, keep=(self._team, self._request, buffers))


@kernel
def _add_rows(rows: np.ndarray, totals: np.ndarray) -> None:
    for column in range(rows.shape[1]):
        total, row = 0.0, 0
        while row < len(rows):  # a `for` would be unrolled, for what is mostly one row
            total, row = total + rows[row, column], row + 1
        totals[column] = total
