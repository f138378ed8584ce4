"""`preconditioner: auto`: a first choice from the matrix, and later ones from the convergence that is observed.

Work is counted in Jacobi iterations, from the sizes alone, so the same input on the same ranks makes the same choices.
"""

import math
import weakref

import numpy as np

from parcg.linalg.arrays import local_dot
from parcg.linalg.operator import Backend
from parcg.preconditioners.base import Preconditioner
from parcg.preconditioners.build import build_preconditioner, check_hints
from parcg.preconditioners.options import OPTIONS, AutoOptions
from parcg.solvers.control.history import History
from parcg.solvers.control.policy import Policy
from parcg.solvers.control.switch import Switch
from parcg.solvers.engine import Engine
from parcg.solvers.nullspace import Nullspace
from parcg.solvers.options import Stopping
from parcg.solvers.probes import energy, scrambled

# In units of the work for one nonzero: a row, the calls of an iteration, and what amg adds whatever the size.
_ROW, _CALLS, _AMG_CALLS, _AMG_START = 8, 15e3, 100e3, 20e6
# In Jacobi iterations.
_AMG_SETUP, _AMG_STEP, _CHOLESKY_SETUP, _CHOLESKY_STEP = 60.0, 5.0, 30.0, 3.0
_CHOLESKY_GAIN = 4.0  # how many times fewer iterations it usually needs than Jacobi
_CAUTION = 1.5  # both estimates of Jacobi's iterations are low, since they have seen only part of the spectrum
_FORESIGHT = 16  # times the iterations seen: the residual often rises at first, which says little
_MOST_DIGITS = 16 * math.log(10)

_FEW_ROWS, _LONG_ROWS = 20_000, 30  # small shells, beams and solids, on which amg without hints loses to Cholesky
_AMG_PATIENCE, _SLOW_AMG = 96, 300  # iterations done, and still to do
_TRIAL = Stopping(rtol=1e-4, max_iterations=20)  # what amg must achieve to displace block-jacobi
_TRIAL_SHARE = 0.15  # of the work so far, which that trial may cost


class Chooser:
    """The engine's reviewer. Its choices follow from a solve's history, so a resumed solve makes the same ones."""

    interval = 8

    def __init__(self, options: AutoOptions, backend: Backend, nullspace: Nullspace | None) -> None:
        self._options, self._backend, self._nullspace = options, backend, nullspace
        self._built: dict[str, Preconditioner] = {}
        self._reviewed = 0  # iterations, in all solves
        self._settled = False

        rows, nonzeros = backend.map.ownership.global_size, backend.nonzeros or 0
        iteration = (nonzeros + _ROW * rows) / backend.team.size + _CALLS
        self._amg_setup, self._amg_step = _AMG_SETUP + _AMG_START / iteration, _AMG_STEP + _AMG_CALLS / iteration
        self._has_hints = options.coordinates is not None or options.near_nullspace is not None
        is_structure = rows < _FEW_ROWS and nonzeros > _LONG_ROWS * rows and not self._has_hints
        self._stronger = "block-jacobi" if is_structure else "amg"

    def first_choice(self, stopping: Stopping) -> Preconditioner:
        """Collective."""
        A = self._backend.map
        if A.diagonal is None:
            return self._choose("none", "the Operator has no diagonal")
        if self._backend.nonzeros is None:
            return self._choose("jacobi", "of an Operator only the diagonal is known")
        check_hints(self._options, self._backend)
        digits = _digits(stopping.rtol if stopping.rtol or not stopping.atol else Stopping.rtol)
        needed = min(_CAUTION * digits * math.sqrt(self._least_condition(A.diagonal)) / 2, A.ownership.global_size)
        if self._backend.team.broadcast(self._pays(needed, digits, 0)):
            return self._choose(self._stronger, self._why("A has smooth modes of low energy, on which jacobi is slow"))
        return self._choose("jacobi", "nothing so far says that a stronger one would repay its set-up")

    def watch(self, engine: Engine) -> None:
        engine.reviewer, self._engine = self, weakref.proxy(engine)  # a cycle would keep the matrix alive

    def next_review(self, iteration: int, history: History) -> int:
        return iteration + self.interval - iteration % self.interval

    def review(self, policy: Policy, history: History) -> Switch | None:
        self._reviewed += self.interval
        steps = policy.iteration - history.spectrum_start
        reviews = steps // self.interval
        if self._settled or not reviews or reviews // (reviews & -reviews) > 3:  # the 1st, 2nd, 3rd, 4th, 6th, 8th, ...
            return None
        # Rank 0 speaks for all, because another processor may round a logarithm differently.
        name, why = self._backend.team.broadcast(self._proposal(policy, history, steps))
        if not name:
            return None
        if (current := self._engine.M.name) == "block-jacobi":
            self._settled = True
            if not self._came_from_amg(history) and not self._amg_passes_trial():
                del self._built[name]
                return None
        M = self._choose(name, why, f"changed from {current} to {name} after {policy.iteration} iterations")
        return Switch(M.reason, M=M)

    def preconditioner_named(self, name: str) -> Preconditioner | None:
        usable = ("jacobi", "chebyshev") if self._backend.nonzeros is None else ("jacobi", "block-jacobi", "amg")
        if name not in usable or self._backend.map.diagonal is None:
            return None
        return self._choose(name, "the solve had reached it before its checkpoint")

    def _proposal(self, policy: Policy, history: History, steps: int) -> tuple[str, str]:
        """What to change to, if anything, and why."""
        current, start = self._engine.M.name, history.spectrum_start
        digits = _digits(policy.target_norm / lowest) if (lowest := policy.lowest_norm(history.norms)) > 0 else 0.0
        rate = _rate(history.gammas[start:])
        needed = digits / rate if rate else math.inf
        slow = f"{current} " + (
            f"would have needed about {needed:,.0f} more" if needed < 1e6 else "was gaining nothing"
        )

        if self._backend.nonzeros is None:  # a polynomial saves iterations but no products
            fails = policy.tolerance > 0 and steps >= 64 and needed > policy.max_iterations - policy.iteration
            return "chebyshev" * (current == "jacobi" and fails), f"{slow}, which max_iterations does not allow"
        if current == "jacobi":
            if self._stronger == "amg" and steps < (self._amg_setup - _AMG_SETUP) / 4:
                return "", ""  # on a small system, a longer look costs little beside amg's start
            earlier = max(self._reviewed - policy.iteration, 0)
            return self._stronger * self._pays(_CAUTION * min(needed, _FORESIGHT * steps), digits, earlier), self._why(
                slow
            )
        if current == "amg":
            # A later start of amg may be a return to it.
            is_due = steps // self.interval == _AMG_PATIENCE // self.interval and start < 2 * _AMG_PATIENCE
            return "block-jacobi" * (is_due and needed > _SLOW_AMG and not self._has_hints), slow
        if self._came_from_amg(history):
            before = _rate(history.gammas[start - _AMG_PATIENCE : start]) / self._amg_step
            return "amg" * (steps >= _AMG_PATIENCE and rate / _CHOLESKY_STEP < before / 2), "that was slower still"
        trial = self._amg_setup + _TRIAL.max_iterations * self._amg_step
        is_due = _TRIAL_SHARE * _CHOLESKY_STEP * steps > trial and _CHOLESKY_STEP * needed > 2 * trial
        return "amg" * is_due, f"{slow}, and amg did well in a trial"

    def _came_from_amg(self, history: History) -> bool:
        return self._stronger == "amg" and history.spectrum_start >= _AMG_PATIENCE

    def _pays(self, jacobi_iterations: float, digits: float, earlier: int) -> bool:
        """A solver that has done `earlier` iterations in other solves is likely to do more, which share the set-up."""
        if self._stronger == "amg":
            setup, solve = self._amg_setup, digits * self._amg_step  # it gains a factor of about e an iteration
        else:
            setup, solve = _CHOLESKY_SETUP, jacobi_iterations * _CHOLESKY_STEP / _CHOLESKY_GAIN
        return jacobi_iterations > max(setup - earlier / 4, 0.0) + solve

    def _why(self, slow: str) -> str:
        return slow + ", and the matrix is small with long rows" * (self._stronger == "block-jacobi")

    def _least_condition(self, diagonal: np.ndarray) -> float:
        """From the Rayleigh quotient of one wave along the rows, which is smooth wherever the order is a mesh's."""
        A, owned = self._backend.map, self._backend.map.ownership.owned
        wave = np.arange(owned.start + 0.5, owned.stop) * (2 / A.ownership.global_size) - 1
        wave *= 1 - np.abs(wave)
        with np.errstate(all="ignore"):
            own, whole = self._backend.team.sum(local_dot(wave, wave * diagonal)), energy(A, wave)
        return 2 * own / whole if 0 < whole < math.inf and own < math.inf else 1.0

    def _amg_passes_trial(self) -> bool:
        """On a system of its own, so that the solve keeps its Krylov space if amg fails."""
        b = scrambled(self._backend.numbering, 0)
        b *= np.sqrt(self._backend.map.diagonal)  # type: ignore[arg-type]
        if self._nullspace is not None:
            self._nullspace.remove_from(b)
        trial = Engine(self._backend, "classic", self._build("amg"), _TRIAL, self._nullspace)
        return trial.run(self._backend.to_vector(b)).converged

    def _choose(self, name: str, why: str, what: str = "") -> Preconditioner:
        M = self._build(name)
        M.reason = f"Auto {what or f'chose {name}'}, because {why}."
        return M

    def _build(self, name: str) -> Preconditioner:
        if name not in self._built:
            options, null = self._options if name == "amg" else OPTIONS[name](), self._nullspace
            self._built[name] = build_preconditioner(options, self._backend, null.basis if null else None)
        return self._built[name]


def _digits(reduction: float) -> float:
    """In natural units."""
    return min(max(-math.log(reduction), 0.0), _MOST_DIGITS) if reduction > 0 else _MOST_DIGITS


def _rate(gammas: np.ndarray) -> float:
    """The digits gained in an iteration over the second half of a run, from its values of r·Mr."""
    half = len(gammas) // 2
    before, after = min(gammas[:half], default=0.0), min(gammas[half:], default=0.0)
    return math.log(before / after) / (2 * (len(gammas) - half)) if 0 < after < before < math.inf else 0.0
