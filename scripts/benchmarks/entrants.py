"""The entrants of one race, under MPI: `entrants SYSTEM SCALE ORDERS OUTCOMES_SO_FAR`.

Each reports before it starts what is to be said if this process dies, and afterwards its outcome. Then `auto`, the
fastest fixed choice and the fastest rival take turns in a final. With two row orders, `auto` races itself.
"""

import contextlib
import importlib.util
import json
import math
import os
import resource
import signal
import sys
import warnings
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
from scipy.sparse import linalg

import parcg
from benchmarks import systems
from benchmarks.applications import FIXED, RTOL, Outcome
from benchmarks.timing import medians, team, timed
from parcg.api.solver import engine_of
from parcg.solvers.result import State

_LONGEST = 60.0  # seconds for any entrant
_RIVALS_TIME, _LEAST_TIME, _GRACE = 4.0, 2.0, 1.0  # times auto's; seconds; seconds between the deadline and the alarm
_ROUNDS = 3
_MIND_MADE_UP = 200  # iterations, in which auto has loaded the kernels of all its choices
_RIVALS_SLACK = 10.0  # they stop on a recurrence, so their true residual may be this many times the tolerance

Solution = tuple[np.ndarray, str]  # this rank's part, and what to show beside the seconds


class _TooLate(Exception):
    pass


class Race:
    def __init__(self, system: systems.System, outcomes: dict[str, Outcome]) -> None:
        self.system, self.outcomes = system, outcomes
        self._entrants: dict[str, Callable[[float], Solution]] = {}
        self._size = size = 1 if system.coordinates is None else len(system.b) // len(system.coordinates)
        starts = np.searchsorted(system.A.indptr[::size], np.linspace(0, system.A.nnz, team.size + 1))
        first, stop = starts[team.rank : team.rank + 2]
        self._rows, self._b = system.A[size * first : size * stop], system.b[size * first : size * stop]
        self._hints = {} if system.coordinates is None else {"coordinates": system.coordinates[first:stop]}
        self._nullspace = "constant" if system.singular else None

    def enter(self, name: str, solve: Callable[[float], Solution], allowed: float, slack: float = 1.01) -> None:
        """`solve` is given its deadline."""
        self._entrants[name] = solve
        if name in self.outcomes:
            return
        self._report(name, Outcome(math.inf, f"none within {allowed:.3g} s and the memory"))
        signal.setitimer(signal.ITIMER_REAL, allowed + _GRACE)  # unhandled, so it ends even a rank that is stuck in C
        try:
            seconds, (x, remark) = timed(lambda: solve(perf_counter() + allowed))
        except _TooLate:
            seconds = math.inf
        signal.setitimer(signal.ITIMER_REAL, 0)
        if seconds > allowed:
            return self._report(name, Outcome(math.inf, f"over {allowed:.3g}"))
        residual = self._b - self._rows @ np.concatenate(team.allgather(x))
        relative = math.sqrt(team.sum(float(residual @ residual))) / np.linalg.norm(self.system.b)
        solved = Outcome(seconds, f"{seconds:.3g} ({remark})")
        self._report(
            name, solved if relative <= slack * RTOL else Outcome(math.inf, f"residual {relative:.0e} ({remark})")
        )

    def final(self) -> None:
        fixed = min(FIXED, key=lambda name: self.outcomes[name].seconds)
        rival = min(
            self._entrants.keys() - {"auto", *FIXED}, key=lambda name: (self.seconds_of(name), name), default=""
        )
        names = [name for name in ("auto", fixed, rival) if name and math.isfinite(self.seconds_of(name))]
        self.warm_up("auto", _MIND_MADE_UP), self.warm_up(fixed)  # this may be a new process
        seconds = medians({name: partial(_seconds, self._entrants[name]) for name in names}, _ROUNDS, warm_up=False)
        for name in names:
            self._report(
                name, Outcome(seconds[name], f"{seconds[name]:.3g} {self.outcomes[name].text.split(' ', 1)[1]}")
            )
        for title, pair in (("rival over auto", (rival, "auto")), ("auto over fixed", ("auto", fixed))):
            self._report(title, Outcome(0.0, seconds.ratio(*pair) if set(pair) <= set(names) else "-"))

    def seconds_of(self, prefix: str) -> float:
        return min((one.seconds for name, one in self.outcomes.items() if name.startswith(prefix)), default=math.inf)

    def warm_up(self, choice: str, max_iterations: int = 2) -> None:
        self.ours(choice, math.inf, max_iterations)

    def ours(self, choice: str, deadline: float, max_iterations: int = 100_000) -> Solution:
        def watch(state: State) -> None:
            if state.iteration % 32 == 0 and team.any(perf_counter() > deadline):
                raise _TooLate

        solver = parcg.Solver(
            parcg.Matrix.from_local_rows(self._rows), rtol=RTOL, max_iterations=max_iterations,
            preconditioner={"type": choice} | (self._hints if choice in ("auto", "amg") else {}),
            nullspace=self._nullspace,
        )  # fmt: skip
        result = engine_of(solver).run(self._b, callback=watch)  # a user's callback might be given every iterate
        return result.x.local, f"{result.iterations}" + f", {result.preconditioner}" * (choice == "auto")

    def petsc(self, options: dict[str, Any], deadline: float) -> Solution:
        from parcg.reference.petsc_solver import PetscSolver

        solver = PetscSolver(
            team, self._rows, preconditioner="amg", rtol=RTOL, nullspace=self._nullspace, block_size=self._size,
            options=options, **self._hints,
        )  # fmt: skip
        solver.stop_when(lambda: perf_counter() > deadline)
        result = solver.solve(self._b)
        solver.destroy()
        return result.x, f"{result.iterations}"

    def approximate_cholesky(self, deadline: float) -> Solution:
        """It is serial, so it has one core."""
        import approx_chol

        if not team.is_root:
            return np.zeros(0), ""
        steps: list[None] = []
        M = approx_chol.factorize(self.system.A)
        x, _ = linalg.cg(self.system.A, self.system.b, rtol=RTOL, M=M, callback=lambda _: steps.append(None))
        return x, f"{len(steps)}, one core"

    def _report(self, name: str, outcome: Outcome) -> None:
        self.outcomes[name] = outcome
        _report(name, outcome)


def _report(name: str, outcome: Outcome) -> None:
    if team.is_root:
        print(json.dumps([name, outcome]) + "\n", end="", flush=True)


def _seconds(solve: Callable[[float], Solution]) -> float:
    return timed(solve, math.inf)[0]


def _race_orders(system: systems.System, orders: list[str]) -> None:
    races = {order: Race(systems.reordered(system, order), {}) for order in orders}
    remarks = {order: race.ours("auto", math.inf)[1] for order, race in races.items()}
    trials = {order: partial(_seconds, partial(race.ours, "auto")) for order, race in races.items()}
    seconds = medians(trials, _ROUNDS, warm_up=False)
    for order in orders:
        _report(order, Outcome(seconds[order], f"{seconds[order]:.3g} ({remarks[order]})"))
    _report("bad over good", Outcome(0.0, seconds.ratio(*orders[::-1])))


def _race_fixed_choices(race: Race) -> None:
    for choice in FIXED:
        if choice not in race.outcomes:
            race.warm_up(choice)
        allowed = _LONGEST if choice == "amg" else min(max(1.2 * race.seconds_of("auto"), 0.5), _LONGEST)
        race.enter(choice, partial(race.ours, choice), allowed)


def _race_rivals(race: Race, is_graph: bool) -> None:
    """A setting may run as long as that rival's best so far."""
    from petsc4py import PETSc

    from benchmarks.preconditioners import settings_of

    longest = min(max(_RIVALS_TIME * race.seconds_of("auto"), _LEAST_TIME), _LONGEST)
    for rival in ("GAMG", "hypre") if PETSc.Sys.hasExternalPackage("hypre") else ("GAMG",):
        for number, options in enumerate(settings_of(rival, race.system.coordinates is not None)):
            race.enter(
                f"{rival} {number}", partial(race.petsc, options), min(longest, race.seconds_of(rival)), _RIVALS_SLACK
            )
    if is_graph and importlib.util.find_spec("approx_chol"):
        race.enter("approx-chol", race.approximate_cholesky, _LONGEST, _RIVALS_SLACK)


def main(name: str, scale: str, orders: str, so_far: str) -> None:
    warnings.simplefilter("ignore", parcg.ConvergenceWarning)
    share = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // (team.size + 1)
    with contextlib.suppress(ValueError):  # the limit is lower already
        resource.setrlimit(resource.RLIMIT_AS, (share, share))
    outcomes = {entrant: Outcome(*outcome) for entrant, outcome in json.loads(so_far).items()}
    system = systems.cached(name, float(scale))
    if orders:
        return _race_orders(system, orders.split(","))
    race = Race(system, outcomes)
    if "auto" not in outcomes:
        race.warm_up("auto", _MIND_MADE_UP)
    race.enter("auto", partial(race.ours, "auto"), _LONGEST)
    _race_fixed_choices(race)
    if name in systems.CASES:
        _race_rivals(race, is_graph=name == "network")
    race.final()


if __name__ == "__main__":
    main(*sys.argv[1:])
