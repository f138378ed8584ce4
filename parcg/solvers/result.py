"""What a solve returns, and what a callback sees."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from parcg.linalg.vector import Vector
from parcg.solvers.diagnostics import Diagnostics
from parcg.solvers.options import Status


@dataclass(kw_only=True, eq=False)
class Result:
    """The outcome of a solve. Everything but `x` and `seconds` is the same on every rank."""

    x: Vector
    status: Status
    message: str
    iterations: int
    relative_residual: float  # ‖b - A x‖ / ‖b‖, recomputed for this x
    history: np.ndarray = field(repr=False)  # the recurrence's ‖r‖ after 0, 1, 2, ... iterations
    method: str
    preconditioner: str
    seconds: dict[str, float] = field(repr=False)  # this rank's: setup, solve, and the phases of the solve
    error_estimate: float | None = None  # of ‖x - x*‖ / ‖x*‖, and no bound; CG methods only
    _diagnostics: Diagnostics | None = field(default=None, repr=False)
    _is_suspect: bool = field(default=False, repr=False)  # the message warns of x, though the solve converged

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def eigenvalue_range(self) -> tuple[float, float] | None:
        """Estimates, from inside, of the extreme eigenvalues of the preconditioned matrix. CG methods only."""
        return self._diagnostics.eigenvalue_range if self._diagnostics else None

    @property
    def condition_number(self) -> float | None:
        """The ratio of `eigenvalue_range`."""
        return self.eigenvalue_range and self.eigenvalue_range[1] / self.eigenvalue_range[0]

    @property
    def error_history(self) -> np.ndarray | None:
        """Estimates of ‖x* - x‖ / ‖x*‖ in the A-norm, one for each entry of `history`. CG methods only."""
        return self._diagnostics.error_history if self._diagnostics else None


class State:
    """One iteration, as a callback sees it."""

    def __init__(
        self, iteration: int, residual_norm: float, build_x: Callable[[], Vector], stop: Callable[[], None]
    ) -> None:
        self.iteration, self.residual_norm, self._stop = iteration, residual_norm, stop
        self._build_x: Callable[[], Vector] | None = build_x

    @cached_property
    def x(self) -> Vector:
        """A copy of the iterate. With `partition="graph"`, read it on all ranks or on none."""
        if self._build_x is None:
            raise RuntimeError("state.x must be read during the callback: the iteration has moved on.")
        return self._build_x()

    def stop(self) -> None:
        """End the solve after the next step, as `interrupted`. A call on one rank is enough."""
        self._stop()

    def _show_to(self, callback: Callable[["State"], object]) -> None:
        callback(self)
        self._build_x = None


Callback = Callable[[State], object]


class Observer:
    """A callback that lets the compiled loop run on. It is called whenever that returns, on all ranks alike."""

    def next_visit(self, iteration: int) -> int:
        """The next iteration that it must see."""
        return sys.maxsize

    def __call__(self, state: State) -> None:
        raise NotImplementedError
