"""The batched sums of an iteration."""

from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from parcg.compiled import kernel, shortcut
from parcg.parallel.team import Team

# Open MPI's Iallreduce goes up a tree and down again, a step at each poll: on two ranks it crosses the network twice.
# So up to this many ranks send each other their numbers directly, which takes one crossing and no polling.
_MOST_DIRECT = 8
_PATIENCE = 1.0  # seconds for the other ranks to join a reduction that this one abandons
_UNFINISHED: list["Reduction"] = []  # MPI may yet write to their buffers


class Reduction:
    """Sums `count` numbers over the ranks in one message. Kernels write their local sums into `local`.

    One more slot, the last, is the rider: whatever a rank leaves there is summed too, and is in `rider` afterwards.
    So ranks agree on a checkpoint or a stop with no message of its own.
    """

    def __init__(self, team: Team, count: int) -> None:
        self.local = np.zeros(count + 1)
        self.rider = 0.0
        self._totals = np.zeros(count + 1)
        self._send, self._receive = team.message(self.local), team.message(self._totals)
        self._team, self._clock = team, team.clock
        self._request: Any = None
        self._parts: Any = None
        self._add_gathered: Any = None
        self._gathered = np.zeros((team.size, count + 1)) if 1 < team.size <= _MOST_DIRECT else None
        self._receive_all = None if self._gathered is None else team.message(self._gathered)[::2]

    def in_parts(self, parts: int) -> np.ndarray:
        """A row of local sums for each part of a pass. They are added in this order, whenever they were written."""
        if self._parts is None and parts > 1:
            self._parts = np.zeros((parts, len(self.local) - 1))
        return self.local[None, :-1] if self._parts is None else self._parts

    def total(self) -> list[float]:
        """Blocking and collective."""
        if self._parts is not None:
            self._add_parts()
        began = perf_counter()
        self._team.comm.Allreduce(self._send, self._receive)
        return self._finish(began)

    def start(self) -> None:
        """Non-blocking and collective. Leave `local` alone until `wait`."""
        if self._parts is not None:
            self._add_parts()
        if self._gathered is None:
            self._request = self._team.comm.Iallreduce(self._send, self._receive)
        else:
            self._request = self._team.comm.Iallgather(self._send, self._receive_all)

    def poll(self) -> bool:
        """Whether `wait` would return at once. Most MPI libraries advance a reduction only inside MPI calls."""
        return self._request is None or self._request.Test()

    def wait(self) -> list[float]:
        began = perf_counter()
        self._request.Wait()
        if self._gathered is not None:
            self._add_gathered = self._add_gathered or shortcut(partial(_add_rows, self._gathered, self._totals))
            self._add_gathered()
        return self._finish(began)

    def abandon(self) -> None:
        """After an exception: finish a reduction in flight. If another rank never joins it, keep the buffers alive."""
        deadline = perf_counter() + _PATIENCE
        while self._request and not self._request.Test():
            if perf_counter() > deadline:
                _UNFINISHED.append(self)
                return

    def _add_parts(self) -> None:
        np.add.reduce(self._parts, out=self.local[:-1])

    def _finish(self, began: float) -> list[float]:
        self._clock.reduction_wait += perf_counter() - began
        totals = self._totals.tolist()
        self.rider = totals.pop()
        return totals


@kernel
def _add_rows(rows: np.ndarray, totals: np.ndarray) -> None:
    for column in range(len(totals)):
        total = 0.0
        for row in range(len(rows)):
            total += rows[row, column]
        totals[column] = total
