"""How a running iteration is asked to save itself or to stop, and what it saves."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

# Flags travel with the iteration's own reduction. Their sum over the ranks is at least STOP if any rank sent that.
CARRY_ON, PAUSE, SAVE, STOP = 0.0, 1.0, 2.0**21, 2.0**42


@dataclass
class Snapshot:
    """All that is needed to go on exactly where an iteration was."""

    iteration: int
    scalars: dict[str, Any]  # the same on every rank: text, any floats, None, and lists or dicts of them
    series: dict[str, np.ndarray]  # the same on every rank: 1-D float64 histories
    vectors: dict[str, np.ndarray]  # this rank's rows, float64, in the user's numbering


class Supervisor(Protocol):
    every: int | None  # `request` is called some twenty times a second, and for each multiple of this

    def request(self, iteration: int) -> float:
        """This rank's flag for the end of that iteration, which is about to start. Not collective; must be cheap."""

    def save(self, snapshot: Snapshot) -> None:
        """Called on all ranks after the same iteration, if any asked to SAVE or STOP. The arrays are only lent."""


class Handshake:
    """An iteration's side of supervision, for linear solves and minimisations alike."""

    def __init__(self, supervisor: Supervisor | None) -> None:
        self.supervisor, self._own = supervisor, CARRY_ON
        self.received = CARRY_ON  # the ranks' flags from the last step

    def ask_to_stop(self) -> None:
        self._own = STOP

    def flag_for(self, iteration: int) -> float:
        return self._own or (CARRY_ON if self.supervisor is None else self.supervisor.request(iteration))

    def must_stop(self, snapshot: Callable[[], Snapshot]) -> bool:
        """Act on the flags received. Collective."""
        flags, self.received = self.received, CARRY_ON
        if flags >= SAVE and self.supervisor is not None:
            self.supervisor.save(snapshot())
        return flags >= STOP
