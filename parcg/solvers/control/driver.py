"""One linear solve, as a state machine around any method: begin, then record steps and decide in turn, then finish.

A method solves for a correction to `base` from a residual scaled to a norm near 1. So nothing overflows, and a restart
is a step of iterative refinement.
"""

import math
import sys
from collections.abc import Callable

import numpy as np

from parcg.linalg.arrays import dot, norm
from parcg.linalg.vector import Vector
from parcg.solvers.control.breakdown import diagnose, retrace
from parcg.solvers.control.history import History
from parcg.solvers.control.judge import Judge, Measurement
from parcg.solvers.control.policy import Check, Pause, Policy
from parcg.solvers.control.setup import Setup
from parcg.solvers.control.switch import Switch
from parcg.solvers.diagnostics import Diagnostics
from parcg.solvers.methods.base import Method
from parcg.solvers.options import Status
from parcg.solvers.result import Callback, Observer, State

_HARMFUL_ASYMMETRY = 1e-3
_RISEN = 100.0  # times its lowest: more than the residual of a sound solve swings


class Driver:
    """Works on arrays in working order, and on one column of a method. It decides from reduced values."""

    def __init__(self, setup: Setup, method: Method, b: np.ndarray, column: int = 0) -> None:
        self.setup, self.method, self.b, self.column = setup, method, b, column
        self.callbacks: list[Callback] = []
        nullspace = setup.nullspace
        self.judge = Judge(setup.backend.map, b, setup.stopping, nullspace, setup.penalties)
        self.policy = Policy(self.judge.tolerance, setup.stopping.max_iterations, nullspace.floor if nullspace else 0.0)
        self.history = History()
        self.null_part = 0.0
        if (conversion := setup.backend.map.conversion) is not None:
            self.b, self.null_part = conversion.eliminated(b), norm(setup.backend.team, b * conversion.is_empty)
        if nullspace is not None:
            self.null_part = math.hypot(self.null_part, *nullspace.part_of(self.b))
        self.status: Status | None = None
        self.notes: list[str] = []
        self.scale = 1.0  # x = base + scale · the method's solution
        self.base: np.ndarray | None = None
        self.best: np.ndarray | None = None  # the last x that met the residual test, or else the least defective
        self.has_met_target = self.has_risen = False
        self._final: Measurement
        self._switch: Switch | None = None
        self._review_at = sys.maxsize

    def begin(self, x0: np.ndarray | None) -> None:
        judge, b_norm = self.judge, self.judge.b_norm
        if x0 is None and self.setup.backend.map.conversion is not None:
            x0 = np.zeros_like(self.b)  # for the judge to put the fixed rows' values in
        x0 = x0.copy() if x0 is not None and b_norm else None
        measured = judge.measure(x0)
        self.history.norms[0] = measured.norm
        # Once the penalties hold, the method sees only the other rows. A second pass mends the rounding.
        while judge.penalties is not None and measured.removable > 1e2 * judge.hidden_norm:
            if (change := judge.penalties.settle(measured.residual, measured.removable)) is None:
                break
            before, measured = measured.removable, judge.measure(x0 := measured.x + change)
            if not measured.removable < 0.5 * before:
                break
        if x0 is not None:
            energy = dot(self.setup.backend.team, measured.x / b_norm, (self.b + measured.residual) / b_norm)
            self.history.start_energy = energy
        if self.null_part > max(judge.target, 1e-14 * b_norm):
            self.status, self._final = "inconsistent", measured
        elif not (math.isfinite(measured.norm) and math.isfinite(b_norm)):
            self.status, self._final = "non_finite", measured
        else:
            self.start_from(measured)
            if x0 is None:
                self.base = self.best = None

    def start_from(self, measured: Measurement) -> None:
        if (check := self._check(measured)).met:
            self.status, self._final = "converged", measured
        else:
            self._restart(measured, check, refining=False)

    def plan_review(self) -> None:
        if self.setup.reviewer is not None:
            self._review_at = self.setup.reviewer.next_review(self.policy.iteration, self.history)

    def steps_wanted(self) -> int:
        """By this rank, before `record`."""
        iteration, until = self.policy.iteration, min(self.policy.next_look(), self._review_at)
        for callback in self.callbacks:
            until = min(until, callback.next_visit(iteration) if isinstance(callback, Observer) else iteration + 1)
        return until - iteration

    def record(self, steps: np.ndarray, was_refused: bool, stop: Callable[[], None]) -> Pause | None:
        """Take note of the steps that the method just made, and of whether it refused the next."""
        policy, history, pause = self.policy, self.history, None
        if steps.size:
            history.extend(steps)
            is_look = len(history.norms) > policy.next_look()
            pause = policy.after_steps(history.norms)
            for callback in self.callbacks:
                State(policy.iteration, float(steps[0, -1]), self._current_vector, stop)._show_to(callback)
            if is_look and pause is None and self._is_stuck_on_asymmetry():
                self.status, pause = "stagnated", Pause.PLATEAU
        if policy.iteration >= self._review_at and self.setup.reviewer is not None:
            if not (pause or was_refused):
                self._switch = self.setup.reviewer.review(policy, history)
            self.plan_review()
        return Pause.BREAKDOWN if was_refused else Pause.SWITCH if self._switch else pause

    def decide(self, pause: Pause) -> None:
        """Measure the iterate; then set `status`, or arrange for the solve to go on."""
        method, policy, measured = self.method, self.policy, self.judge.measure(self.current())
        check = self._check(measured)
        if pause is Pause.BREAKDOWN and not check.met and not method.has_drifted:
            overflowed = policy.iteration == policy.cycle_start and not math.isfinite(
                method.scalars[self.column]["gamma"]
            )
            fault = diagnose(method, self.column, self.setup.nullspace)
            check = check._replace(fault=fault or ("non_finite" if overflowed else None))
        decision = "stagnated" if self.status and not check.met else policy.decide(pause, check)
        switch, self._switch = self._switch, None
        if decision == "continue":
            return
        if decision not in ("converged", "interrupted") and not switch:
            measured, check = self._lowest_point(measured, check, decision == "max_iterations")
        if check.met or decision != "restart":
            self.status, self._final = "converged" if check.met else decision, measured  # type: ignore[assignment]
        elif switch := switch or self.setup.sturdier(method, policy):
            self._take_over(switch, measured, check)
        else:
            self._restart(measured, check, refining=True)

    def continue_with(self, method: Method, column: int) -> None:
        """Restart from the present iterate with another method, which may have another preconditioner."""
        measured = self.judge.measure(self.current())
        if method.M is not self.method.M:
            self.notes.append(method.M.reason)
            self.history.spectrum_start = self.policy.iteration
        self.method, self.column, self._switch = method, column, None
        self.start_from(measured)

    def finish(self) -> Measurement:
        """The x to return. If it meets the residual test the solve has converged, whatever else it had hoped for."""
        judge, policy, measured = self.judge, self.policy, self._final
        if self.status in ("converged", "inconsistent"):
            return measured
        # CG's latest iterate has the smallest error even if its residual has risen, unless something went wrong.
        is_sound = self.status in ("max_iterations", "interrupted") and not policy.stalls
        is_acceptable = measured.norm <= judge.target or not self.has_met_target
        if not (is_acceptable and (is_sound or judge.defect(measured) <= policy.best_defect)):
            self._final = measured = judge.measure(self.best)
        if measured.norm <= judge.target and self.status != "interrupted":
            self.status = "converged"
        return measured

    def current(self) -> np.ndarray:
        x = self.scale * self.method.solution(self.column)
        return x if self.base is None else np.add(x, self.base, out=x)

    def diagnostics(self, measured: Measurement) -> Diagnostics | None:
        return self.history.diagnostics(self.method, self.column, measured.removable, self.judge.b_norm)

    def error_defect(self, measured: Measurement) -> float:
        """The test of `error_rtol`, as a figure that must meet the tolerance."""
        if (error_rtol := self.setup.stopping.error_rtol) is None or not (diagnostics := self.diagnostics(measured)):
            return 0.0
        return self.judge.tolerance * min(float(diagnostics.error_history[-1]), 1e3) / error_rtol

    def _current_vector(self) -> Vector:
        return self.setup.backend.to_vector(self.current())

    def _check(self, measured: Measurement) -> Check:
        judge, size, norms = self.judge, measured.norm, self.history.norms
        if not 0 < size < math.inf:
            return Check(size == 0, size, size, norms[-1], self.policy.lowest_norm(norms))
        defect = max(judge.defect(measured), self.error_defect(measured))
        if size <= judge.target:
            self.best, self.has_met_target = measured.x, True
            if defect <= max(judge.tolerance, size / judge.b_norm):
                return Check(True, defect, measured.removable, norms[-1])
        lowest = self.policy.lowest_norm(norms) if len(norms) > 1 else math.inf
        return Check(False, defect, measured.removable, float(norms[-1]), lowest)

    def _lowest_point(self, measured: Measurement, check: Check, is_sound: bool) -> tuple[Measurement, Check]:
        """Of a cycle that ends, if the residual has risen since. Keeping it on the way would cost every solve.

        CG's residual swings, and often rises at first, so a solve that seems sound needs more evidence.
        """
        norms = np.append(self.policy.cycle_norm, self.history.norms[self.policy.cycle_start + 1 :])
        if norms[: len(norms) // 2 + 1].min() < 3 * check.lowest_norm:  # x may drift while the recurrence stands still
            norms = np.append(norms, check.true_norm)
        lows = np.fmin.accumulate(norms)
        risen = np.flatnonzero(~(norms < (_RISEN if is_sound else 10.0) * lows))
        low = lows[risen[-1]] if len(risen) else math.inf  # a later one that the true residual lacks is an illusion
        gain = 10.0 if is_sound or norms.max() < _RISEN**2 * low else 1.1
        if not (self.method.is_cg and 0 < gain * low < self.history.norms[0]) or check.true_norm < low / 3:
            return measured, check
        start, steps = self.judge.measure(self.base), int(np.argmax(lows <= 1.5 * low))
        change = retrace(self.method, start.residual / self.scale, 1.5 * low / self.scale, steps)
        earlier = self.judge.measure(start.x + self.scale * change)
        if not math.isfinite(earlier.norm) or (measured.norm <= earlier.norm and measured.length < 10 * earlier.length):
            return measured, check
        self.has_risen |= not norms[steps:].max() < _RISEN * low
        return earlier, self._check(earlier)

    def _restart(self, measured: Measurement, check: Check, refining: bool) -> None:
        if check.defect < self.policy.best_defect and not self.has_met_target:
            self.best = measured.x
        self.policy.begin_cycle(check, refining)
        self.base = measured.x
        self.scale = math.ldexp(0.5, math.frexp(check.true_norm)[1])  # a power of two, so that scaling rounds nothing
        self.method.start(measured.residual / self.scale, self.policy.tolerance / check.defect, self.column)
        self.plan_review()

    def _take_over(self, switch: Switch, measured: Measurement, check: Check) -> None:
        old, old_scale = self.method, self.scale
        self.method, self.column = self.setup.switch(switch, old), 0
        self.notes.append(switch.note)
        if switch.M is not None:
            self.history.spectrum_start = self.policy.iteration
        direction = old.direction()[0] * old_scale if old.has_drifted and switch.M is None else None
        self._restart(measured, check, refining=False)
        if direction is not None:
            self.method.follow(direction / self.scale)

    def _is_stuck_on_asymmetry(self) -> bool:
        norms, half = self.history.norms, self.policy.iteration // 2
        if self.setup.backend.nonzeros is not None:  # a Matrix was checked when it was built
            return False
        return norms[half:].min() > 0.5 * norms[:half].min() and self.setup.asymmetry() > _HARMFUL_ASYMMETRY
