"""The compiled loop that takes a method's steps, and what Python does between two runs of it.

The loop returns when a column is due for a check, or when any rank has raised a flag. A rank raises PAUSE in the last
step that it wants to take, for whatever reason of its own, so all ranks return after the same step.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from parcg.compiled import clock, kernel
from parcg.compiled.native import play
from parcg.solvers.control.driver import Driver
from parcg.solvers.control.history import SERIES
from parcg.solvers.control.policy import Pause
from parcg.solvers.control.supervision import PAUSE, Handshake, Snapshot, Supervisor

_LONGEST_RUN = 50_000_000  # nanoseconds; signals and the progress bar wait for Python
_MOST_STEPS = 1024
_IDLE = (-1.0, 0.0, 0.0)


@kernel
def _take_steps(
    step: int, scalars: Any, columns: Any, log: Any, flag: float, sums: tuple, times: Any, nanoseconds: int
) -> int:
    """`columns` has each one's target, and the units of its norms and of its r·Mr. Returns the steps tried."""
    (own_flags, flags), deadline = sums, clock.charge(times, clock.OTHER, 0) + nanoseconds
    for n in range(log.shape[2]):
        flags[0] = 0.0
        own_flags[0] = flag + PAUSE * (n + 1 == log.shape[2] or clock.charge(times, clock.OTHER, 0) >= deadline)
        for k in range(len(scalars)):
            log[k, 3, n] = scalars[k, 1] * columns[k, 2] * columns[k, 2]
        play(step)
        is_due = flags[0] != 0
        for k in range(len(scalars)):
            target, norm, is_refused = columns[k, 0], columns[k, 1] * math.sqrt(scalars[k, 0]), scalars[k, 4] != 0
            log[k, 0, n], log[k, 1, n], log[k, 2, n] = norm, scalars[k, 2], scalars[k, 3]
            is_due |= target >= 0 and (is_refused or not target < norm < math.inf)
        if is_due:
            break
    return n + 1


class Loop:
    """Steps the drivers that share a method, each in its own column. Collective."""

    def __init__(self, supervisor: Supervisor | None, steps: int = 0) -> None:
        self.handshake, self.steps = Handshake(supervisor), steps

    def run(self, drivers: Sequence[Driver], snapshot: Callable[[], Snapshot]) -> list[tuple[Driver, Pause]]:
        """For a while. Returns those that must now decide."""
        method, handshake = drivers[0].method, self.handshake
        if handshake.received and handshake.must_stop(snapshot):
            return [(driver, Pause.STOP) for driver in drivers]
        most, columns = _MOST_STEPS, [_IDLE] * method.width
        if handshake.supervisor is not None and (every := handshake.supervisor.every):
            most = min(most, -(self.steps + 1) % every or every)
        for driver in drivers:
            if (wanted := driver.steps_wanted()) <= 0:
                return [(driver, Pause.LIMIT)]
            most = min(most, wanted)
            columns[driver.column] = driver.policy.target_norm, driver.scale, driver.scale / driver.judge.b_norm

        step, log, sums = method.prepare(), np.empty((method.width, len(SERIES), most)), method.sums
        flag, flags = handshake.flag_for(self.steps + 1), (sums.own_flags, sums.flags)
        table = method.scalar_table
        tried = _take_steps(step.address, table, np.array(columns), log, flag, flags, clock.TOTALS, _LONGEST_RUN)
        handshake.received = sums.flags[0]

        taken, pauses = 0, []
        for driver in drivers:
            own = tried - bool(table[driver.column, 4])
            taken = max(taken, own)
            if pause := driver.record(log[driver.column, :, :own], own < tried, handshake.ask_to_stop):
                pauses.append((driver, pause))
        self.steps += taken
        return pauses
