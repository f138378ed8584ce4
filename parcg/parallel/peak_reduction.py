"""A maximum and several sums in one message."""

import functools
from typing import Any

import numpy as np

from parcg.parallel.library import MPI
from parcg.parallel.reduction import Reduction
from parcg.parallel.team import Team, free_with


class PeakReduction(Reduction):
    """A blocking `Reduction` whose first number, which must not be NaN, is maximised instead of summed."""

    def __init__(self, team: Team, count: int) -> None:
        super().__init__(team, count)
        if team.size > 1:
            # MPI may hand an operation any whole items of a message, so all the numbers make up one item.
            self._item = MPI.DOUBLE.Create_contiguous(count + 1).Commit()
            free_with(self, [self._item])

    def _sum(self) -> tuple[int, ...]:
        sent, received, *_, comm = super()._sum()
        return sent, received, 1, self._item.handle, _operation().handle, comm


@functools.cache
def _operation() -> "MPI.Op":
    return MPI.Op.Create(_combine, commute=True)


def _combine(incoming: Any, accumulated: Any, _: "MPI.Datatype") -> None:
    theirs, ours = np.frombuffer(incoming), np.frombuffer(accumulated)
    peak = max(theirs[0], ours[0])
    ours += theirs
    ours[0] = peak
