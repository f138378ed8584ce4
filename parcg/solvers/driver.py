"""The one loop around every linear method: stopping, true-residual checks, restarts, history and checkpoints.

A method solves for a correction to `base` from a residual scaled to a norm near 1. So nothing overflows, and a restart
is a step of iterative refinement.
"""

import math
from array import array
from collections.abc import Callable
from dataclasses import asdict, dataclass
from enum import Enum, auto

import numpy as np

from parcg.linalg.arrays import local_dot, norm
from parcg.linalg.numbering import Numbering
from parcg.linalg.vector import Vector
from parcg.solvers.advice import Ending
from parcg.solvers.breakdown import diagnose
from parcg.solvers.diagnostics import Diagnostics
from parcg.solvers.judge import Judge, Measurement
from parcg.solvers.method import Method
from parcg.solvers.nullspace import Nullspace, is_null_vector
from parcg.solvers.options import Stopping
from parcg.solvers.result import State, Status
from parcg.solvers.supervision import STOP, Snapshot, Supervisor

_DRIFT = 2.0  # a true residual this many times the recurrence's calls for a restart
_GAIN = 0.9  # a restart that leaves more than this of the best residual so far is a strike
_STRIKES = 3


class _Pause(Enum):
    AIM = auto()
    PLATEAU = auto()
    BREAKDOWN = auto()
    LIMIT = auto()
    STOP = auto()


@dataclass
class _Progress:
    """The driver's own scalars. Norms are the recurrence's, in the user's units."""

    goal: float
    iteration: int = 0
    restarted_at: int = 0
    scale: float = 1.0  # x = base + scale · the method's solution
    aim: float = 0.0  # check the true residual on reaching this
    lowest: float = math.inf
    first: float = 0.0
    next_look: int = 0  # check it at this iteration too, unless a new lowest norm comes first
    strikes: float = 0.0
    best_merit: float = math.inf
    best_iteration: int = 0
    watch_scaled: bool = False
    start_energy: float = 0.0


class Driver:
    """One solve, on arrays in working order. Every decision follows from reduced values, so all ranks agree."""

    def __init__(
        self, method: Method, numbering: Numbering, nullspace: Nullspace | None, stopping: Stopping, b: np.ndarray,
        callback: Callable[[State], object] | None, supervisor: Supervisor | None,
    ) -> None:  # fmt: skip
        self._method, self._numbering, self._nullspace, self._stopping = method, numbering, nullspace, stopping
        self._callback, self._supervisor = callback, supervisor
        self._b, self._team = b, method.A.ownership.team
        self._judge = Judge(method.A, b, stopping)
        self._progress, self._wish = _Progress(self._judge.goal), 0.0
        self._base: np.ndarray | None = None
        self._best: np.ndarray | None = None
        self._series = {name: array("d") for name in ("norms", "alphas", "betas", "gammas")}
        self._null_part = 0.0 if nullspace is None else math.hypot(*nullspace.part_of(b))

    def solve(self, x0: np.ndarray | None, resume: Snapshot | None = None) -> tuple[np.ndarray, Ending]:
        status, measured = self._resume(resume) if resume else self._begin(x0)
        while status is None:
            del measured  # two vectors that the iteration can do without
            pause = self._iterate()
            measured = self._measure(self._current())
            status = self._decide(pause, measured)
        return self._finish(status, measured)

    def history(self) -> np.ndarray:
        return np.array(self._series["norms"])

    def diagnostics(self, relative: float) -> Diagnostics | None:
        """For an iterate whose true relative residual is `relative`."""
        method, series, b_norm = self._method, self._series, self._judge.b_norm
        if not method.is_cg or not b_norm:
            return None
        alphas, betas, gammas = (np.array(series[name]) for name in ("alphas", "betas", "gammas"))
        # r·Mr for the true residual, from the recurrence's latest ratio of r·Mr to r·r.
        if len(alphas) and method.rr > 0 and method.gamma > 0:
            ratio = method.gamma / method.rr
        else:
            ratio = gammas[0] * (b_norm / series["norms"][0]) ** 2 if len(alphas) else 1.0
        return Diagnostics(
            alphas, betas, gammas, method.M.eigenvalue_scale, self._progress.start_energy,
            gamma=ratio * relative * relative, trust_direction=relative * b_norm <= _DRIFT * series["norms"][-1],
        )  # fmt: skip

    def _begin(self, x0: np.ndarray | None) -> tuple[Status | None, Measurement]:
        b_norm = self._judge.b_norm
        measured = self._measure(x0.copy() if x0 is not None and b_norm else None)
        self._series["norms"].append(measured.norm)
        if x0 is not None and b_norm:
            energy = local_dot(measured.x / b_norm, (self._b + measured.residual) / b_norm)
            self._progress.start_energy = self._team.sum(energy)
        if self._null_part > max(self._judge.target, 1e-14 * b_norm):
            return "inconsistent", measured
        if not (math.isfinite(measured.norm) and math.isfinite(b_norm)):
            return "non_finite", measured
        merit = self._merit(measured)
        if merit is None:
            return "converged", measured
        # Below about this a recurrence says nothing of the true residual, and with a null space it turns back up.
        self._restart(measured, merit, deepest=1e-15 if self._nullspace is None else 1e-13)
        if x0 is None:
            self._base = self._best = None
        return None, measured

    def _iterate(self) -> _Pause:
        method, progress, callback, supervisor = self._method, self._progress, self._callback, self._supervisor
        norms, alphas, betas, gammas = (series.append for series in self._series.values())
        scale, aim, limit = progress.scale, progress.aim, self._stopping.max_iterations
        unit = scale / self._judge.b_norm
        while progress.iteration < limit:
            if supervisor is not None:
                wish, self._wish = self._wish, 0.0
                if wish:
                    supervisor.save(self._snapshot())
                    if wish >= STOP:
                        return _Pause.STOP
                method.sums.local[-1] = supervisor.wish(progress.iteration + 1)
            gamma = method.gamma
            if not method.step():
                return _Pause.BREAKDOWN
            progress.iteration = iteration = progress.iteration + 1
            self._wish, size = method.sums.rider, scale * math.sqrt(method.rr)
            norms(size), alphas(method.alpha), betas(method.beta), gammas(gamma * unit * unit)  # type: ignore
            if callback is not None:
                State(iteration, size, self._current_vector)._show_to(callback)
            if not aim < size < math.inf:
                return _Pause.AIM
            if size < progress.lowest:
                progress.lowest, progress.next_look = size, 0
            elif not progress.next_look:
                # CG's residual may stand still for long; far below its start, the likelier cause is drift.
                steps = iteration - progress.restarted_at
                deep = progress.lowest < 1e-6 * progress.first
                progress.next_look = iteration + (max(50, steps // 10) if deep else max(500, steps))
            elif iteration >= progress.next_look:
                progress.next_look = 0
                return _Pause.PLATEAU
        return _Pause.LIMIT

    def _decide(self, pause: _Pause, measured: Measurement) -> Status | None:
        """How the solve ends, or None after arranging for it to go on."""
        progress = self._progress
        if not math.isfinite(measured.norm):
            return "non_finite"
        was_watching = progress.watch_scaled
        merit = self._merit(measured)
        if merit is None:
            return "converged"
        if pause is _Pause.STOP:
            return "interrupted"
        if progress.iteration >= self._stopping.max_iterations:
            return "max_iterations"
        if pause is _Pause.BREAKDOWN:
            if (fault := diagnose(self._method, self._nullspace)) is not None:
                return fault
            if progress.iteration == progress.restarted_at:
                return "stagnated" if math.isfinite(self._method.gamma) else "non_finite"
        elif progress.watch_scaled == was_watching:
            recurrence = self._series["norms"][-1]
            if recurrence / _DRIFT <= self._solvable_norm(measured) <= _DRIFT * recurrence:
                if pause is _Pause.AIM:
                    progress.aim = recurrence * max(0.95 * self._judge.goal / merit, 1e-2)
                return None
        # A cycle that broke off early says little about what rounding allows.
        strike = 0.125 if pause is _Pause.BREAKDOWN else 1.0
        progress.strikes = 0.0 if merit < _GAIN * progress.best_merit else progress.strikes + strike
        if progress.strikes >= _STRIKES and self._judge.target > 0:
            return "stagnated"
        self._restart(measured, merit, deepest=1e-2, margin=0.5)
        return None

    def _merit(self, measured: Measurement) -> float | None:
        """None if every test is met; else the figure to bring down to the goal, on the relative residual's scale."""
        judge, progress, error_rtol = self._judge, self._progress, self._stopping.error_rtol
        if measured.norm == 0:
            return None
        if not progress.watch_scaled and judge.suspects_penalty_rows(measured):
            progress.watch_scaled, progress.best_merit = True, math.inf
        others = [measured.scaled] if progress.watch_scaled else []
        if error_rtol is not None and (diagnostics := self.diagnostics(measured.norm / judge.b_norm)):
            others.append(judge.goal * min(float(diagnostics.error_history[-1]), 1e3) / error_rtol)
        if measured.norm <= judge.target and all(other <= judge.goal for other in others):
            return None
        return max([measured.norm / judge.b_norm, *others])

    def _solvable_norm(self, measured: Measurement) -> float:
        """Strip the residual of what no correction can remove, and return the norm of the rest."""
        if self._progress.watch_scaled:
            self._judge.drop_unimprovable_rows(measured)
        if self._nullspace is not None:
            self._nullspace.remove_from(measured.residual)
        return norm(self._team, measured.residual)

    def _restart(self, measured: Measurement, merit: float, deepest: float, margin: float = 1.0) -> None:
        progress, goal = self._progress, self._judge.goal
        if merit < progress.best_merit:
            self._best, progress.best_merit, progress.best_iteration = measured.x, merit, progress.iteration
        size = self._solvable_norm(measured)
        self._base, progress.restarted_at, progress.next_look = measured.x, progress.iteration, 0
        progress.scale = math.ldexp(0.5, math.frexp(size)[1])  # a power of two, so that scaling rounds nothing
        progress.first = progress.lowest = size
        # Without a tolerance the method runs undisturbed until its sums are about to underflow.
        reduction = max(margin * goal / merit, deepest) if goal or self._nullspace else 1e-100
        progress.aim = size * reduction
        measured.residual /= progress.scale
        self._method.start(measured.residual, goal / merit)

    def _current(self) -> np.ndarray:
        x = self._progress.scale * self._method.solution()
        return x if self._base is None else np.add(x, self._base, out=x)

    def _current_vector(self) -> Vector:
        return Vector(self._numbering.user, self._numbering.to_user(self._current()))

    def _measure(self, x: np.ndarray | None) -> Measurement:
        if x is not None and self._nullspace is not None:
            self._nullspace.remove_from(x)
        return self._judge.measure(x)

    def _finish(self, status: Status, measured: Measurement) -> tuple[np.ndarray, Ending]:
        progress, judge, A = self._progress, self._judge, self._method.A
        # CG's latest iterate has the smallest error even if its residual has risen, unless something went wrong.
        sound = status in ("converged", "inconsistent") or (
            status in ("max_iterations", "interrupted") and progress.best_iteration == 0
        )
        merit = max(measured.norm / (judge.b_norm or 1.0), measured.scaled if progress.watch_scaled else 0.0)
        if not sound and not merit <= progress.best_merit:
            measured = self._judge.measure(self._best)
        ending = Ending(
            status, progress.iteration, measured.norm / (judge.b_norm or 1.0), judge.goal, self._method.M.name,
            self._method.is_cg, null_part=self._null_part / (judge.b_norm or 1.0),
        )  # fmt: skip
        if status != "converged" and self._nullspace is None:
            ending.constant_is_null = is_null_vector(A, np.ones(A.ownership.local_size), tolerance=1e-13)
        if status != "converged" and measured.norm <= judge.target:
            scaled = f"rows with a large diagonal hide the others: scaled by the diagonal it is {measured.scaled:.2e}"
            hidden = progress.watch_scaled and measured.scaled > judge.goal
            ending.unmet = scaled if hidden else "the estimated error is still above error_rtol"
        return measured.x, ending

    def _snapshot(self) -> Snapshot:
        method = self._method
        scalars, vectors = method.state()
        vectors = {f"method_{name}": vector for name, vector in vectors.items()} | {"x": self._current()}
        vectors |= {name: x for name, x in (("base", self._base), ("best", self._best)) if x is not None}
        return Snapshot(
            self._progress.iteration,
            {"method": method.name, "setting": self._setting(), "state": scalars, "progress": asdict(self._progress)},
            {name: np.array(series) for name, series in self._series.items()},
            {name: self._numbering.to_user(vector) for name, vector in vectors.items()},
        )

    def _setting(self) -> list[object]:
        """What the method's vectors depend on besides A and b."""
        M = self._method.M
        partition = M.ownership.starts.tolist() if M.depends_on_partition else None
        nullity = 0 if self._nullspace is None else self._nullspace.basis.shape[1]
        return [self._method.name, M.name, M.describe(), partition, nullity]

    def _resume(self, snapshot: Snapshot) -> tuple[Status | None, Measurement]:
        vectors = {name: self._numbering.to_working(vector) for name, vector in snapshot.vectors.items()}
        self._progress = progress = _Progress(**snapshot.scalars["progress"])
        self._series = {name: array("d", snapshot.series[name]) for name in self._series}
        self._base, self._best = vectors.get("base"), vectors.get("best")
        measured = self._measure(vectors["x"].copy())
        if snapshot.scalars["setting"] == self._setting():
            own = {name.removeprefix("method_"): vector for name, vector in vectors.items() if name != "x"}
            self._method.restore(snapshot.scalars["state"], own)
            if progress.goal != self._judge.goal:
                progress.goal, progress.aim = self._judge.goal, self._judge.target
            return None, measured
        merit = self._merit(measured)
        if merit is None:
            return "converged", measured
        self._restart(measured, merit, deepest=1e-13)
        return None, measured
