"""`preconditioner: auto`: a ladder of jacobi, amg, amg with rounds of search, and cholesky.

A solve climbs when the rest of it would cost more than a higher rung with its set-up. Costs come from sizes and
counts, never from a clock, so the same input on the same ranks makes the same choices.
"""

import math
import sys
import weakref
from copy import copy
from typing import Any

import numpy as np

from parcg.errors import InputError
from parcg.linalg.arrays import local_dot
from parcg.linalg.operator import Backend
from parcg.preconditioners.base import Preconditioner
from parcg.preconditioners.build import build_preconditioner, check_hints
from parcg.preconditioners.costs import Cost, Costs
from parcg.preconditioners.options import OPTIONS, AutoOptions
from parcg.solvers.control.history import History
from parcg.solvers.control.policy import Policy
from parcg.solvers.control.switch import Switch
from parcg.solvers.engine import Engine
from parcg.solvers.nullspace import Nullspace
from parcg.solvers.options import Stopping
from parcg.solvers.probes import energy

_FORESIGHT = 8  # a prediction reaches at most so many times the iterations seen, as the residual often rises at first
_CAUTION = 1.5  # before a search, convergence tends to slow down as it meets the lowest modes
_SMALL = 10**6  # nonzeros. A larger matrix tries the search first, since its factor would take more memory.
_LONG_ROWS = 20  # nonzeros. Such rows are most often a structure's, whose amg needs hints or the search.
_MOST_DIGITS = 16 * math.log(10)


class Ladder:
    """The engine's reviewer. Its choices follow from a solve's history and `state`, so a resumed solve repeats them."""

    def __init__(self, options: AutoOptions, backend: Backend, nullspace: Nullspace | None) -> None:
        self._options, self._backend, self._null = options, backend, nullspace.basis if nullspace else None
        rows, nonzeros = backend.map.ownership.global_size, backend.nonzeros or 0
        self._costs, self._is_small = Costs(rows, nonzeros, backend.team.size), nonzeros < _SMALL
        has_hints = options.coordinates is not None or options.near_nullspace is not None
        self._expects_search = nonzeros > _LONG_ROWS * rows and not has_hints
        self._solves, self._version = 0, backend.map.version  # begun with the matrix's present values
        self._factor_cost = self._costs.least_factorisation  # until the rows have been ordered
        self._plan: Any = None  # that order, while it has not yet been worth factorising
        self._searched_out: object = None  # the rung on which the search last gained nothing
        self._offer: tuple[object, Switch | None] = None, None  # for the other columns of a batch

    def first_choice(self, stopping: Stopping) -> Preconditioner:
        """Collective."""
        A, M = self._backend.map, self._build("none" if self._backend.map.diagonal is None else "jacobi")
        why = "nothing so far says that a stronger one would repay its set-up"
        if A.diagonal is None or self._backend.nonzeros is None:
            why = "the Operator has no diagonal" if A.diagonal is None else "of an Operator only the diagonal is known"
        else:
            check_hints(self._options, self._backend)
            digits = _digits(stopping.rtol if stopping.rtol or not stopping.atol else Stopping.rtol)
            needed = min(_CAUTION * digits * math.sqrt(self._least_condition(A.diagonal)) / 2, A.ownership.global_size)
            if higher := self._climb(M, *self._backend.team.broadcast((needed, digits))):
                M, why = higher, "A has smooth modes of low energy, on which jacobi is slow"
        M.reason = f"Auto chose {M.name}, because {why}. {M.reason}".strip()
        return M

    def watch(self, engine: Engine) -> None:
        engine.reviewer, self._engine = self, weakref.proxy(engine)  # a cycle would keep the matrix alive

    def next_review(self, iteration: int, history: History) -> int:
        """The first is when a higher rung could pay, and each later one after half as many iterations again."""
        M, version, start = self._engine.M, self._backend.map.version, history.spectrum_start
        self._solves, self._version = self._solves * (version == self._version) + (iteration == 0), version
        if self._backend.nonzeros is None:
            steps = 64 if M.name == "jacobi" else sys.maxsize
        else:
            cheapest = min(self._next_amg(M).setup, self._costs.least_factorisation.setup)
            steps = max(int(cheapest / (_foresight(M) * self._costs.step(M))) + 1, 8)
        while start + steps <= iteration:
            steps += steps // 2
        return start + steps

    def review(self, policy: Policy, history: History) -> Switch | None:
        M, rung = self._engine.M, (self._engine.freshness, self._backend.map.version)
        if self._offer[0] == rung:
            return self._offer[1]
        gammas, lowest = history.gammas[history.spectrum_start :], policy.lowest_norm(history.norms)
        digits = _digits(policy.target_norm / lowest) if lowest > 0 else 0.0
        # Rank 0 speaks for all, because another processor may round a logarithm differently.
        needed, digits = self._backend.team.broadcast((digits * _pace(gammas) * _caution(M), digits))
        why = f"would have needed about {needed:,.0f} more" if needed < 1e6 else "was gaining nothing"
        higher = None
        if self._backend.nonzeros is not None:
            higher = self._climb(M, min(needed, _foresight(M) * len(gammas)), digits, self._engine.freshness.is_old)
        elif policy.tolerance > 0 and needed > policy.max_iterations - policy.iteration:  # it saves no products
            higher, why = self._build("chebyshev"), f"{why}, which max_iterations does not allow"
        if higher is None:
            return None
        change = f"changed from {_title(M)} to {_title(higher)}"
        change = f"built {higher.name} anew" if higher.name == M.name and self._engine.freshness.is_old else change
        higher.reason = f"Auto {change} after {policy.iteration} iterations, because it {why}. {higher.reason}".strip()
        self._offer = rung, Switch(higher.reason, M=higher)
        return self._offer[1]

    def state(self) -> dict[str, int]:
        return {"rounds": _rounds(self._engine.M), "solves": self._solves}

    def return_to(self, name: str, state: dict[str, int]) -> Preconditioner | None:
        M, self._solves = self._engine.M, state.get("solves", 1)
        try:
            M = M if name == M.name else self._build(name)
        except (InputError, KeyError):  # the checkpoint is of other settings
            return None
        while _rounds(M) < state.get("rounds", 0) and (searched := _searched(M)):
            M = searched
        if M is self._engine.M:
            return None
        M.reason = f"Auto chose {_title(M)}, because the solve had reached it before its checkpoint."
        return M

    def _climb(self, M: Any, needed: float, digits: float, is_old: bool = False) -> Preconditioner | None:
        """A rung that costs less than so many more iterations with M, built. Collective."""
        rest = needed * self._costs.step(M)
        if M.name == "cholesky":
            if not (is_old and self._price(M.cost, digits) < rest):
                return None
            (M := copy(M)).refresh()
            return M
        amg = self._price(self._costs.amg if is_old else self._next_amg(M), digits)
        if self._is_small or (_rounds(M) and not is_old):
            if self._expects_search or (M.name == "amg" and not is_old):  # unlike a factorisation, it may fall short
                amg += self._price(self._costs.search, 0)
            if factorised := self._factorised(min(rest, amg), digits):
                return factorised
        if amg >= rest:
            return None
        if M.name != "amg" or is_old:
            return self._build("amg")
        if self._searched_out is not self._engine.freshness and (searched := _searched(M)):
            return searched
        self._searched_out = self._engine.freshness
        return self._factorised(rest, digits)

    def _factorised(self, limit: float, digits: float) -> Preconditioner | None:
        """If that costs less than `limit`, and fits."""
        if max(self._price(self._costs.least_factorisation, digits), self._price(self._factor_cost, digits)) >= limit:
            return None
        from parcg.preconditioners.cholesky import Cholesky, plan_factors

        A: Any = self._backend.map
        try:
            factors, self._plan = self._plan or plan_factors(A), None
            self._factor_cost = factors.cost
            if self._price(factors.cost, digits) < limit:
                return Cholesky(A, factors, self._null is not None)
            self._plan = factors
        except InputError:
            self._factor_cost = Cost(math.inf, 0.0)
        return None

    def _next_amg(self, M: Preconditioner) -> Cost:
        return self._costs.search if M.name == "amg" else self._costs.amg

    def _price(self, cost: Cost, digits: float) -> float:
        """A Solver that has begun several solves is likely to do as many again, which share the set-up."""
        return cost.setup / max(self._solves, 1) + digits * cost.digit

    def _least_condition(self, diagonal: np.ndarray) -> float:
        """From the Rayleigh quotient of one wave along the rows, which is smooth wherever the order is a mesh's."""
        A, owned = self._backend.map, self._backend.map.ownership.owned
        wave = np.arange(owned.start + 0.5, owned.stop) * (2 / A.ownership.global_size) - 1
        wave *= 1 - np.abs(wave)
        with np.errstate(all="ignore"):
            own, whole = self._backend.team.sum(local_dot(wave, wave * diagonal)), energy(A, wave)
        return 2 * own / whole if 0 < whole < math.inf and own < math.inf else 1.0

    def _build(self, name: str) -> Preconditioner:
        return build_preconditioner(self._options if name == "amg" else OPTIONS[name](), self._backend, self._null)


def _searched(amg: Any) -> Preconditioner | None:
    """After one more round, if that gains anything. It is a copy, since other columns may be in mid-solve."""
    (amg := copy(amg)).reason = ""
    amg.use(amg.levels)  # with work vectors of its own
    return amg if amg.improve() else None


def _caution(M: Preconditioner) -> float:
    return 1.0 if _rounds(M) else _CAUTION


def _foresight(M: Preconditioner) -> float:
    return _FORESIGHT * _caution(M) * (2 if M.is_cheap else 1)  # leaving jacobi too soon costs least


def _rounds(M: Preconditioner) -> int:
    return getattr(M, "rounds", 0)


def _title(M: Preconditioner) -> str:
    return f"amg with {rounds} round{'s' * (rounds > 1)} of search" if (rounds := _rounds(M)) else M.name


def _digits(reduction: float) -> float:
    """In natural units."""
    return min(max(-math.log(reduction), 0.0), _MOST_DIGITS) if reduction > 0 else _MOST_DIGITS


def _pace(gammas: np.ndarray) -> float:
    """The iterations that a digit took over the second half of a run, from its values of r·Mr."""
    half = len(gammas) // 2
    before, after = gammas[:half].min(), gammas[half:].min()
    return 2 * (len(gammas) - half) / math.log(before / after) if 0 < after < before < math.inf else 1e300
