"""The one loop around every minimiser: line searches, stopping, recovery, history and checkpoints.

x is always the lowest point seen, to within the rounding of f. Only the gradient that the user's function returned for
that very x can declare convergence.
"""

import math
from array import array
from collections.abc import Callable
from dataclasses import asdict, dataclass
from time import perf_counter

import numpy as np

from parcg.compiled import clock
from parcg.linalg.vector import Vector
from parcg.optimize.advice import Cause
from parcg.optimize.descent import SteepestDescent
from parcg.optimize.line import Sample
from parcg.optimize.line_search import Search
from parcg.optimize.result import MinimizeState
from parcg.solvers.control.supervision import Handshake, Snapshot, Supervisor

_NOISE = 1e-12  # of f, relative to f
_NOISE_ONCE_SEEN = 1e-9  # the same after a failed search, when f may be the difference of larger terms
_FAILURES = 4  # failed searches with no gain by a sound one in between
_FIRST_MOVE = 0.1  # of the largest entry of x, or of 1
_SAFE_GRADIENTS = (1e-60, 1e60)
_ROUNDING_LEVEL = 1e-11  # of the first gradient


@dataclass
class _Progress:
    iteration: int = 0
    failures: int = 0
    afresh: bool = True  # the next direction is a restart
    is_noisy: bool = False
    reach: float = 0.0  # a first step times the largest gradient entry
    greatest_fun: float = 0.0  # in magnitude
    # The last real gain, and the figures that the next must beat.
    gained_at: int = 0
    gained_fun: float = math.inf
    gained_largest: float = math.inf


class Driver:
    """One minimisation. Every decision follows from reduced values, so all ranks agree."""

    here: Sample

    def __init__(
        self, method: SteepestDescent, callback: Callable[[MinimizeState], object] | None, supervisor: Supervisor | None
    ) -> None:
        self._method, self._callback, self._handshake = method, callback, Handshake(supervisor)
        self._line, self._objective, self._options = method.line, method.line.objective, method.options
        self._progress = _Progress()
        self.series = {name: array("d") for name in ("fun", "gradient_norm", "evaluations")}
        self._zero = self._read_clocks()

    def seconds(self) -> dict[str, float]:
        """This rank's, carried on from those of a run that was resumed."""
        total, *phases = (self._read_clocks() - self._zero).tolist()
        named = dict(zip(("objective", "reduction_wait", "preconditioner"), phases, strict=True))
        return {"solve": total, **named, "vector_work": total - sum(phases)}

    def minimize(self, x0: np.ndarray, resume: Snapshot | None) -> Cause:
        self._line.x[:] = x0 if resume is None else resume.vectors["x"]
        if resume is None:
            self._begin()
            self._record()
        else:
            self._resume(resume)
        handshake, sums = self._handshake, self._line.sums
        while (cause := self._verdict()) is None:
            if handshake.must_stop(self._snapshot):
                return Cause.STOP
            before, sums.own_flags[0] = self._progress.iteration, handshake.flag_for(self._progress.iteration + 1)
            if (cause := self._iterate()) is not None:
                break
            if self._progress.iteration > before:
                handshake.received = sums.flags[0]
        return cause

    def _verdict(self) -> Cause | None:
        here, progress = self.here, self._progress
        if not here.is_finite:
            return Cause.NON_FINITE
        if here.largest / self._objective.scale <= self._options.gtol:
            return Cause.CONVERGED
        if progress.iteration >= self._options.max_iterations:
            return Cause.LIMIT
        if here.gamma <= 0:
            return Cause.ROUNDING if self._line.M is None or here.largest < 1e-140 else Cause.INDEFINITE
        if progress.iteration - progress.gained_at > max(200, progress.gained_at):
            return Cause.UNBOUNDED if self._has_plunged() else Cause.ROUNDING
        return None

    def _iterate(self) -> Cause | None:
        method, progress, origin = self._method, self._progress, self.here
        gtol = self._options.gtol * self._objective.scale
        here = origin if progress.afresh else method.coast(origin, self._noise())
        if here is not origin and (here.largest <= gtol or here.gamma <= 0):
            self._arrive(here)
            return None
        was_last_resort = progress.afresh and progress.is_noisy
        step = method.restart(here, progress.reach / here.largest) if progress.afresh else method.proceed(here)
        if not method.slope < 0:
            return Cause.UPHILL
        start = Sample(0.0, here.fun, method.slope, *here[3:])
        search = Search(self._line.sample, start, self._noise(), gtol)
        found = method.search(search, step)

        if (arrival := search.settle(found)) is not None:
            self._line.advance()
            self._arrive(arrival)
        elif here is not origin:
            self._arrive(here)
        progress.afresh, progress.failures = not found, progress.failures + (not found)
        if found and progress.gained_at == progress.iteration:
            progress.failures = 0
        if found or self.here.largest <= gtol:
            return None
        if progress.failures >= _FAILURES or (arrival is None and was_last_resort) or not search.bounded:
            return self._diagnose(search)
        progress.is_noisy = True
        if arrival is None:
            self.here = self._line.sample_start()
        return None

    def _arrive(self, here: Sample) -> None:
        self.here = here
        self._progress.iteration += 1
        self._record()

    def _diagnose(self, search: Search) -> Cause:
        if self.series["gradient_norm"][-1] < _ROUNDING_LEVEL * self.series["gradient_norm"][0]:
            return Cause.ROUNDING
        if self._has_plunged() or (not search.bounded and search.lowest is not search.start):
            return Cause.UNBOUNDED
        return Cause.EDGE if search.met_non_finite else Cause.MISMATCH

    def _has_plunged(self) -> bool:
        return self.series["fun"][-1] < -1e100 * max(abs(self.series["fun"][0]), 1.0)

    def _noise(self) -> float:
        size, progress = abs(self.here.fun), self._progress
        return _NOISE_ONCE_SEEN * size + 1e-15 * progress.greatest_fun if progress.is_noisy else _NOISE * size

    def _begin(self) -> None:
        line, objective, progress = self._line, self._objective, self._progress
        self.here = line.sample_start()
        if 0 < self.here.largest < _SAFE_GRADIENTS[0] or _SAFE_GRADIENTS[1] < self.here.largest < math.inf:
            objective.scale *= math.ldexp(1.0, -max(math.frexp(self.here.largest)[1], -1000))
            self.here = line.sample_start()
        sizes = np.array([max(v.max(initial=0.0), -v.min(initial=0.0)) for v in (line.x, line.z)])
        x_size, z_size = objective.ownership.team.max(sizes)
        progress.reach = float(_FIRST_MOVE * max(x_size, 1.0) * (self.here.largest / z_size))

    def _record(self) -> None:
        here, progress, objective = self.here, self._progress, self._objective
        fun, largest = here.fun / objective.scale, here.largest / objective.scale
        for series, value in zip(self.series.values(), (fun, largest, objective.evaluations), strict=True):
            series.append(value)
        progress.greatest_fun = max(progress.greatest_fun, abs(here.fun))
        if here.fun < progress.gained_fun - self._noise() or here.largest < 0.9 * progress.gained_largest:
            progress.gained_at, progress.gained_fun = progress.iteration, here.fun
            progress.gained_largest = min(progress.gained_largest, here.largest)
        if self._callback is not None and progress.iteration:
            state = MinimizeState(progress.iteration, largest, self.current, self._handshake.ask_to_stop)
            state.fun = fun
            state._show_to(self._callback)  # type: ignore[arg-type]

    def current(self) -> Vector:
        return Vector(self._objective.ownership, self._line.x.copy())

    def _read_clocks(self) -> np.ndarray:
        return np.array([perf_counter(), self._objective.seconds, *clock.read()[clock.REDUCTION_WAIT :]])

    def _snapshot(self) -> Snapshot:
        team = self._objective.ownership.team
        scalars = {
            "seconds": (team.sum(self._read_clocks() - self._zero) / team.size).tolist(),
            "setting": self._setting(),
            "state": self._method.state(),
            "progress": asdict(self._progress),
            "sample": self.here._asdict(),
            "scale": self._objective.scale,
            "evaluations": self._objective.evaluations,
        }
        series = {name: np.array(values) for name, values in self.series.items()}
        return Snapshot(self._progress.iteration, scalars, series, {"x": self._line.x} | self._method.vectors())

    def _setting(self) -> list[object]:
        """What the method's state depends on besides f."""
        return [self._options.method, len(self._line.memory), self._line.M is not None]

    def _resume(self, snapshot: Snapshot) -> None:
        """The gradient is evaluated again, so that a changed function or preconditioner shows, and means a restart."""
        saved, objective = snapshot.scalars, self._objective
        self.series = {name: array("d", snapshot.series[name]) for name in self.series}
        objective.scale, then = saved["scale"], Sample(**saved["sample"])
        self._zero -= saved["seconds"]
        self._begin()
        objective.evaluations, now = saved["evaluations"], self.here
        same = math.isclose(now.gamma, then.gamma, rel_tol=1e-4) and math.isclose(now.fun, then.fun, rel_tol=1e-8)
        if same and saved["setting"] == self._setting():
            self._progress = _Progress(**saved["progress"])
            self.here = then._replace(fun=now.fun, largest=now.largest)
            self._method.restore(saved["state"])
            for name, vector in self._method.vectors().items():
                vector[:] = snapshot.vectors[name]
        else:
            self._progress.iteration = self._progress.gained_at = snapshot.iteration
        self.series["fun"][-1] = now.fun / objective.scale
        self.series["gradient_norm"][-1] = now.largest / objective.scale
