"""What a sequence of solves learns from the earlier ones. It chooses a start and a method, never a verdict."""

from dataclasses import dataclass

import numpy as np

from parcg.linalg.operator import Backend
from parcg.solvers.control.driver import Driver
from parcg.solvers.diagnostics import Diagnostics
from parcg.solvers.result import Observer, State
from parcg.solvers.sequences.deflation import Deflated, Deflation
from parcg.solvers.sequences.solution_basis import SolutionBasis


@dataclass
class _Sampler(Observer):
    driver: Driver
    deflation: Deflation
    interval: int

    def next_visit(self, iteration: int) -> int:
        return iteration + self.interval - iteration % self.interval

    def __call__(self, state: State) -> None:
        if state.iteration % self.interval == 0:
            self.deflation.sample(self.driver.current())


class Recycler:
    """Shares `capacity` vectors between earlier solutions and deflated eigenvectors. Collective."""

    def __init__(self, backend: Backend, capacity: int) -> None:
        self._capacity = capacity
        self.solutions, self.deflation = SolutionBasis(backend, capacity), Deflation(backend, capacity)

    def begin(self, driver: Driver, x0: np.ndarray | None) -> None:
        """In place of the driver's own `begin`."""
        if driver.method.is_cg and driver.method.name != "flexible":
            driver.method = self.deflation.method(driver.method)
        if count := len(self.deflation.vectors):
            driver.notes.append(f"Deflated {count} vector{'s' * (count != 1)} from an earlier solve.")
        elif interval := self.deflation.sampling_interval:
            driver.callbacks.append(_Sampler(driver, self.deflation, interval))
        driver.begin(self.solutions.start(driver.b, x0))

    def learn(self, driver: Driver, x: np.ndarray, diagnostics: Diagnostics | None) -> None:
        """From a solve that has ended with this x."""
        driver.callbacks.clear()  # a sampler refers to the driver, and a cycle would keep the vectors alive
        if len(self.deflation.vectors) and not (isinstance(driver.method, Deflated) and driver.status == "converged"):
            self.deflation.give_up()
        elif driver.status == "converged" and diagnostics is not None and driver.setup.method.name != "flexible":
            self.deflation.learn(x, driver.history.norms, diagnostics, driver.method.M)
        if driver.status in ("converged", "max_iterations", "stagnated"):
            self.solutions.capacity = self._capacity - len(self.deflation.vectors)
            self.solutions.learn(x, driver.policy.iteration)
