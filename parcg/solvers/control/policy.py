"""When a solve checks its true residual, and whether it then goes on, restarts or ends.

This is arithmetic on numbers that all ranks share: it touches no vector and sends no message.
"""

import math
from dataclasses import dataclass
from enum import Enum, auto
from typing import Literal, NamedTuple

import numpy as np

from parcg.solvers.options import Status

Decision = Status | Literal["continue", "restart"]

RESIDUAL_GAP = 2.0  # a true residual this many times the recurrence's, or the reverse, calls for a restart
_GAIN = 0.9  # a cycle that leaves more than this of the best defect so far has stalled
_STALLS = 3
_EXHAUSTED = 1e-12  # of a cycle's first residual
_CLOSEST_LOOKS = 64  # iterations; later there are four looks each time the cycle doubles


class Pause(Enum):
    """Why the iteration stopped for a check."""

    TARGET = auto()  # the recurrence's residual is as small as was hoped, or is not finite
    PLATEAU = auto()
    BREAKDOWN = auto()  # the method refused a step
    LIMIT = auto()
    STOP = auto()  # on request
    SWITCH = auto()  # another method or preconditioner is to take over


class Check(NamedTuple):
    """What a check found."""

    met: bool  # every stopping test holds
    defect: float  # the worst test's figure, on the relative residual's scale
    true_norm: float  # of the part of b - A x that a correction can remove
    recurrence_norm: float
    lowest_norm: float = math.inf  # the recurrence's, in this cycle
    fault: Status | None = None  # what is wrong with the system, if a breakdown has shown that


@dataclass(slots=True)
class Policy:
    """A cycle is the iterations between two restarts. Norms are the recurrence's, in the user's units."""

    tolerance: float  # of the defect
    max_iterations: int
    floor: float = 0.0  # of a cycle's first residual: below it, the recurrence of a singular system turns back up
    iteration: int = 0
    cycle_start: int = 0
    cycle_norm: float = 0.0  # at the cycle's start
    target_norm: float = 0.0  # check on reaching this
    stalls: float = 0.0  # cycles in a row
    best_defect: float = math.inf  # at the start of any cycle
    best_iteration: int = 0

    def next_look(self) -> int:
        """The iteration at which `after_steps` is due at the latest. Earlier calls change no decision."""
        steps = self.iteration - self.cycle_start
        spacing = max(_CLOSEST_LOOKS, (1 << steps.bit_length()) // 8)
        return min(self.iteration + spacing - steps % spacing, self.max_iterations)

    def after_steps(self, norms: np.ndarray) -> Pause | None:
        """`norms` is the whole history."""
        look, self.iteration = self.next_look(), len(norms) - 1
        if not self.target_norm < norms[-1] < math.inf:
            return Pause.TARGET
        if self.iteration >= self.max_iterations:
            return Pause.LIMIT
        if self.iteration < look:
            return None
        # CG's residual may stand still for long; far below its start, the likelier cause is a residual gap.
        falling = int(norms[self.cycle_start + 1 :].argmin()) + 1
        is_deep = norms[self.cycle_start + falling] < 1e-6 * self.cycle_norm
        patience = max(50, falling // 10) if is_deep else max(500, falling)
        return Pause.PLATEAU if self.iteration - self.cycle_start - falling >= patience else None

    def lowest_norm(self, norms: np.ndarray) -> float:
        """In this cycle."""
        return float(np.fmin.reduce(norms[self.cycle_start + 1 :], initial=self.cycle_norm))

    def decide(self, pause: Pause, check: Check) -> Decision:
        if not math.isfinite(check.true_norm):
            return "non_finite"
        if check.met:
            return "converged"
        if pause is Pause.STOP:
            return "interrupted"
        if self.iteration >= self.max_iterations:
            return "max_iterations"
        if pause is Pause.SWITCH:
            self.stalls = 0.0
            return "restart"
        if pause is Pause.BREAKDOWN:
            if check.fault is not None:
                return check.fault
            if self.iteration == self.cycle_start:
                return "stagnated"
        elif pause is Pause.PLATEAU and self.tolerance and check.lowest_norm < _EXHAUSTED * self.cycle_norm:
            pass  # the two residuals may agree, and yet rounding holds both
        elif _agree(check.true_norm, check.recurrence_norm) and check.recurrence_norm > self.floor * self.cycle_norm:
            if pause is Pause.TARGET:
                self.target_norm = check.recurrence_norm * max(0.95 * self.tolerance / check.defect, 1e-2)
            return "continue"
        # A cycle that broke off early says little about what rounding allows.
        stall = 0.125 if pause is Pause.BREAKDOWN else 1.0
        self.stalls = 0.0 if check.defect < _GAIN * self.best_defect else self.stalls + stall
        return "stagnated" if self.stalls >= _STALLS and self.tolerance > 0 else "restart"

    def begin_cycle(self, check: Check, refining: bool) -> None:
        """A cycle is `refining` if it follows one that rounding ended. Then it is short, and aims a little lower."""
        if check.defect < self.best_defect:
            self.best_defect, self.best_iteration = check.defect, self.iteration
        self.cycle_start, self.cycle_norm = self.iteration, check.true_norm
        needed = self.tolerance / check.defect
        if not self.tolerance:
            reduction = 1e-100  # the method runs undisturbed until its sums are about to underflow
        elif refining:
            reduction = max(0.5 * needed, 1e-2)
        else:
            reduction = max(needed, 1e-15)  # below about this a recurrence says nothing of the true residual
        self.target_norm = check.true_norm * max(reduction, self.floor)


def _agree(true_norm: float, recurrence_norm: float) -> bool:
    return 0 < recurrence_norm / RESIDUAL_GAP <= true_norm <= RESIDUAL_GAP * recurrence_norm
