"""The entrants of one race, under MPI: `entrants PLAN`, where the plan is `main`'s arguments in JSON.

Each reports before it starts what is to be said if this process dies, and afterwards its outcome. Then `auto`, the
fastest fixed choice and the fastest rival take turns in a final. With several row orders, `auto` races itself.
"""

import contextlib
import ctypes
import gc
import importlib.util
import json
import math
import os
import re
import resource
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.sparse import linalg

import parcg
from benchmarks import systems
from benchmarks.applications import END, FIXED, MARK, RTOL, Outcome, best
from benchmarks.preconditioners import settings_of
from benchmarks.timing import Medians, medians, team, timed
from parcg.api.solver import engine_of
from parcg.solvers.result import State

_LONGEST, _COMPILING = 60.0, 240.0  # seconds for any entrant, and for an empty kernel cache
_LEAST_TIME, _GRACE = 0.05, 3.0  # seconds for a rival, and from its deadline to the alarm
_ROUNDS, _FINAL = 3, 6.0  # a final has fewer rounds, or none, if they would take more than these seconds
_RIVALS_SLACK = 10.0  # they stop on a recurrence, so their true residual may be this many times the tolerance

Solution = tuple[np.ndarray, str]  # this rank's part, and what to show beside the seconds


class _TooLate(Exception):
    pass


@contextlib.contextmanager
def _alarm(seconds: float) -> Iterator[None]:
    """Nothing handles it, so it ends even a rank that is stuck in C."""
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


class Race:
    def __init__(self, system: systems.System, outcomes: dict[str, Outcome]) -> None:
        self.system, self.outcomes = system, outcomes
        self._entrants: dict[str, Callable[[float], Solution]] = {}
        self._cold: dict[str, Callable[[], object]] = {}
        self._size = size = 1 if system.coordinates is None else len(system.b) // len(system.coordinates)
        starts = np.searchsorted(system.A.indptr[::size], np.linspace(0, system.A.nnz, team.size + 1))
        first, stop = starts[team.rank : team.rank + 2]
        self._rows, self._b = system.A[size * first : size * stop], system.b[size * first : size * stop]
        self._hints = {} if system.coordinates is None else {"coordinates": system.coordinates[first:stop]}
        self._nullspace = "constant" if system.singular else None

    def enter(
        self, name: str, solve: Callable[[float], Solution], allowed: float, slack: float = 1.01,
        warm_up: Callable[[], object] = lambda: None,
    ) -> None:  # fmt: skip
        """`solve` is given its deadline. `warm_up` loads the kernels, which a new process must do again."""
        self._entrants[name] = solve
        if name in self.outcomes:
            self._cold[name] = warm_up
            return
        self._report(name, Outcome(math.inf, f"none within {allowed:.3g} s and the memory"))
        with _alarm(_LONGEST + _COMPILING):
            warm_up()
        held = _forget_peak_memory()
        try:
            with _alarm(allowed + _GRACE):
                seconds, (x, remark) = timed(lambda: solve(perf_counter() + allowed))
        except _TooLate:
            seconds = math.inf
        if seconds > allowed:
            return self._report(name, Outcome(math.inf, f"over {allowed:.3g}"))
        megabytes = team.sum(_megabytes("VmHWM") - held)
        residual = self._b - self._rows @ np.concatenate(team.allgather(x))
        relative = math.sqrt(team.sum(float(residual @ residual))) / np.linalg.norm(self.system.b)
        if relative <= slack * RTOL:
            return self._report(name, Outcome(seconds, f"{seconds:.3g} ({remark})", megabytes))
        self._report(name, Outcome(math.inf, f"residual {relative:.0e} after {seconds:.3g} ({remark})", megabytes))

    def final(self) -> None:
        fixed, rival = (
            min(group, key=lambda name: (self.outcomes[name].seconds, name), default="")
            for group in (self._entrants.keys() & set(FIXED), self._entrants.keys() - {"auto", *FIXED})
        )
        names = [name for name in ("auto", fixed, rival) if name and math.isfinite(self.outcomes[name].seconds)]
        seconds = Medians([{name: self.outcomes[name].seconds for name in names}])
        if names and (rounds := min(int(_FINAL / sum(seconds.values())), _ROUNDS)) > 1:
            with _alarm(3 * _ROUNDS * _LONGEST):
                for name in filter(self._cold.__contains__, names):
                    self._cold[name]()
                seconds = medians({name: partial(_seconds, self._entrants[name]) for name in names}, rounds, False)
        for name in names:
            text = f"{seconds[name]:.3g} {self.outcomes[name].text.split(' ', 1)[1]}"
            self._report(name, self.outcomes[name]._replace(seconds=seconds[name], text=text))
        for title, pair in (("rival over auto", (rival, "auto")), ("auto over fixed", ("auto", fixed))):
            self._report(title, Outcome(math.inf, seconds.ratio(*pair) if set(pair) <= set(names) else "-"))

    def seconds_of(self, prefix: str) -> float:
        return best(self.outcomes, prefix).seconds

    def ours(self, choice: str, deadline: float, max_iterations: int = 100_000) -> Solution:
        def watch(state: State) -> None:
            if state.iteration % 32 == 0 and team.any(perf_counter() > deadline):
                raise _TooLate

        solver = parcg.Solver(
            parcg.Matrix.from_local_rows(self._rows), rtol=RTOL, max_iterations=max_iterations,
            preconditioner={"type": choice} | (self._hints if choice in ("auto", "amg") else {}),
            nullspace=self._nullspace,
        )  # fmt: skip
        # A callback slows small steps, and one given to `solve` might be handed every iterate.
        is_watched = choice != "auto" and deadline < math.inf
        result = engine_of(solver).run(self._b, callback=watch if is_watched else None)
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
        print(f"{MARK}{json.dumps([name, outcome])}{MARK}\n", end="", flush=True)


def _seconds(solve: Callable[[float], Solution]) -> float:
    return timed(solve, math.inf)[0]


def _megabytes(figure: str) -> float:
    return int(re.search(rf"{figure}:\s*(\d+) kB", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6


def _forget_peak_memory() -> float:
    """Returns the megabytes held now, of which none are free for reuse."""
    gc.collect()
    PETSc.garbage_cleanup(team.comm)
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    return _megabytes("VmRSS")


def _race_orders(system: systems.System, orders: list[str]) -> None:
    races = {order: Race(systems.reordered(system, order), {}) for order in orders}
    with _alarm(_ROUNDS * _LONGEST):
        remarks = {order: race.ours("auto", math.inf)[1] for order, race in races.items()}
        trials = {order: partial(_seconds, partial(race.ours, "auto")) for order, race in races.items()}
        seconds = medians(trials, _ROUNDS, warm_up=False)
    for order in orders:
        _report(order, Outcome(seconds[order], f"{seconds[order]:.3g} ({remarks[order]})"))
        _report(f"{order} over {orders[0]}", Outcome(0.0, seconds.ratio(order, orders[0])))


def _race(race: Race, entrants: list[str], patience: float) -> None:
    race.enter("auto", partial(race.ours, "auto"), _LONGEST, warm_up=partial(race.ours, "auto", math.inf))
    for name in entrants:
        if name in FIXED:
            allowed = _LONGEST if name == "amg" else min(max(1.2 * race.seconds_of("auto"), 0.5), _LONGEST)
            race.enter(name, partial(race.ours, name), allowed, warm_up=partial(race.ours, name, math.inf, 2))
        elif name == "approx-chol":
            if importlib.util.find_spec("approx_chol"):
                race.enter(name, race.approximate_cholesky, _LONGEST, _RIVALS_SLACK)
        else:
            for number, options in enumerate(settings_of(name, race.system.coordinates is not None)):
                allowed = min(max(patience * race.seconds_of(""), _LEAST_TIME), race.seconds_of(name), _LONGEST)
                allowed = _LONGEST if name == "MUMPS" else allowed  # its memory is wanted even where it loses
                race.enter(f"{name} {number}", partial(race.petsc, options), allowed, _RIVALS_SLACK)
    race.final()


def main(
    names: list[str], scale: float, entrants: list[str], orders: list[str], patience: float, so_far: dict[str, list]
) -> None:
    warnings.simplefilter("ignore", parcg.ConvergenceWarning)
    share = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // (team.size + 1)
    with contextlib.suppress(ValueError):  # the limit is lower already
        resource.setrlimit(resource.RLIMIT_AS, (share, share))
    outcomes = {entrant: Outcome(*outcome) for entrant, outcome in so_far.items()}
    for rival in sorted(set(entrants) - {*FIXED, "approx-chol"}):  # its first call in a process is slow
        for options in settings_of(rival, has_coordinates=False):
            Race(systems.build("poisson", scale=0.1), {}).petsc(options, math.inf)
    for name in names:
        system = systems.cached(name, scale)
        if orders:
            _race_orders(system, orders)
        else:
            _race(Race(system, outcomes), entrants, patience)
        _report(END, Outcome(0.0, ""))
        outcomes = {}


if __name__ == "__main__":
    main(*json.loads(sys.argv[1]))
