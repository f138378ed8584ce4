"""Watches one solve: shows its progress, samples its true error, and times it without those extras."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from time import perf_counter

import numpy as np

from parcg.api.solver import Solver, engine_for
from parcg.cli.job.system import System
from parcg.cli.output.progress import Progress
from parcg.compiled import clock
from parcg.linalg.arrays import norm
from parcg.parallel.team import Team
from parcg.solvers.probes import energy
from parcg.solvers.result import Observer, State

# A sample costs about one and a half Jacobi iterations.
_SPACING, _SPACING_WHEN_COSTLY = 40, 10
_TINY = 50_000  # nonzeros: the first iterations of such a matrix are all sampled, in milliseconds
_FIRST_ITERATIONS = 100


class Stopwatch:
    """The seconds of a solve and of its phases, carried on from those of `earlier` runs."""

    def __init__(self, team: Team, earlier: dict[str, float]) -> None:
        self._team, self._earlier = team, earlier
        self._zero = self._now()

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        before = self._now()
        yield
        self._zero += self._now() - before

    def read(self) -> dict[str, float]:
        """Means over the ranks, so that the phases add up to `solve`. Collective."""
        totals = (self._team.sum(self._now() - self._zero) / self._team.size).tolist()
        seconds = dict(zip(("solve", *clock.PHASES), totals, strict=True))
        seconds["vector_work"] = max(totals[0] - sum(totals[1:]), 0.0)
        return {phase: total + self._earlier.get(phase, 0.0) for phase, total in seconds.items()}

    def _now(self) -> np.ndarray:
        return np.array([perf_counter(), *clock.read()])


class TrueError:
    """Distances from the known solution, relative to it. Collective."""

    def __init__(self, system: System, solver: Solver) -> None:
        engine = engine_for(solver, system.b, system.x0)
        self._backend, self._nullspace, self._exact = engine.backend, engine.nullspace, system.exact
        zeros = np.zeros(len(system.A.owned))
        self._energy, self._length = self._energy_of(zeros), self._length_of(zeros)
        self._spacing = _SPACING if engine.M.is_cheap else _SPACING_WHEN_COSTLY
        self._always_until = _FIRST_ITERATIONS if (self._backend.nonzeros or math.inf) <= _TINY else 0

    def next_sample(self, iteration: int) -> int:
        return iteration + (1 if iteration < self._always_until else self._spacing - iteration % self._spacing)

    def in_a_norm(self, x: np.ndarray) -> float:
        return math.sqrt(abs(self._energy_of(x)) / self._energy) if self._energy > 0 else math.nan

    def in_two_norm(self, x: np.ndarray) -> float:
        return self._length_of(x) / self._length if self._length > 0 else math.nan

    def _difference(self, x: np.ndarray) -> np.ndarray:
        difference = self._backend.to_working(x - self._exact, "The error", finite=False)
        if (conversion := self._backend.map.conversion) is not None:
            difference[conversion.is_empty] = 0.0  # any value solves these
        if self._nullspace is not None:
            self._nullspace.remove_from(difference)
        return difference

    def _energy_of(self, x: np.ndarray) -> float:
        return energy(self._backend.map, self._difference(x))

    def _length_of(self, x: np.ndarray) -> float:
        return norm(self._backend.team, self._difference(x))


@dataclasses.dataclass
class JobObserver(Observer):
    progress: Progress
    stopwatch: Stopwatch
    true_error: TrueError | None
    b_norm: float
    errors: dict[int, float]  # by iteration

    def next_visit(self, iteration: int) -> int:
        return self.true_error.next_sample(iteration) if self.true_error else super().next_visit(iteration)

    def __call__(self, state: State) -> None:
        self.progress.update(state.iteration, state.residual_norm / self.b_norm)
        if self.true_error is not None and self.next_visit(state.iteration - 1) == state.iteration:
            with self.stopwatch.paused():
                self.errors[state.iteration] = self.true_error.in_a_norm(state.x.local)
