"""Many right-hand sides: a few at a time in lock step, each with a driver and a verdict of its own.

A column that ends gives its place to the next one; when none is waiting, the batch narrows.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from parcg.solvers.control.driver import Driver
from parcg.solvers.control.ending import result_of
from parcg.solvers.control.loop import Loop
from parcg.solvers.control.setup import Setup
from parcg.solvers.control.snapshots import resume_from, take_snapshot
from parcg.solvers.control.supervision import Snapshot, Supervisor
from parcg.solvers.methods.base import Method
from parcg.solvers.methods.choice import lock_step_class
from parcg.solvers.result import Result

WIDEST = 8  # columns: a row of them fills a cache line
System = Callable[[int], tuple[Any, Any]]  # a column's b and x0, as `Engine.run` takes them


class ManySolves:
    """Yields each column's number and result as it ends. After a stop, those under way end as `interrupted`.

    `watch(steps, norm)` is told the largest relative residual now and then. Iterating is collective.
    """

    def __init__(
        self,
        setup: Setup,
        system: System,
        columns: Iterable[int],
        supervisor: Supervisor | None = None,
        resume: Snapshot | None = None,
        watch: Callable[[int, float], object] | None = None,
    ) -> None:
        self._setup, self._system, self._waiting, self._watch = setup, system, list(columns), watch
        self._saved = {} if resume is None else _separate(resume)
        self._waiting.sort(key=lambda k: k not in self._saved)
        self._loop = Loop(supervisor, 0 if resume is None else resume.iteration)
        self._drivers: dict[int, Driver] = {}
        self._batch: Method | None = None

    def __iter__(self) -> Iterator[tuple[int, Result]]:
        drivers = self._drivers
        self._setup.follow_matrix()
        for saved in self._saved.values():
            self._setup.repeat_switches(saved.scalars)
        while self._waiting or drivers:
            with np.errstate(all="ignore"):  # overflow ends in a status
                self._admit()
                while all(driver.status is None for driver in drivers.values()):
                    self._iterate(list(drivers.values()))
                ended = [(k, result_of(driver)) for k, driver in drivers.items() if driver.status]
            for k, result in ended:
                driver = drivers.pop(k)
                driver.method.clear(driver.column)
                result.method = "classic"
                if result.status == "interrupted":
                    self._waiting.clear()
                yield k, result

    def _admit(self) -> None:
        setup, drivers = self._setup, self._drivers
        batch = self._arrange(min(len(drivers) + len(self._waiting), WIDEST))
        free = sorted(set(range(batch.width)) - {driver.column for driver in drivers.values()})
        while self._waiting and free:
            b, x0 = setup.working_vectors(*self._system(k := self._waiting.pop(0)))
            drivers[k] = driver = Driver(setup, batch, b, free.pop(0))
            if (saved := self._saved.pop(k, None)) is None:
                driver.begin(x0)
            else:
                resume_from(saved, driver)

    def _iterate(self, running: list[Driver]) -> None:
        for driver, pause in self._loop.run(running, self._snapshot):
            driver.decide(pause)
            if driver.method is not self._batch:  # it has changed the preconditioner, and so do all
                self._arrange(len(running))
                break
        if self._watch is not None:
            self._watch(self._loop.steps, max(driver.history.norms[-1] / driver.judge.b_norm for driver in running))

    def _arrange(self, count: int) -> Method:
        """A method with room for so many columns, to which those under way have moved."""
        A, M, old = self._setup.backend.map, self._setup.M, self._batch
        # A user's function is never given an idle column.
        width = 1 << (count - 1).bit_length() if M.takes_columns and A.takes_columns else count
        if old is not None and old.width == width and old.M is M:
            return old
        self._batch = batch = lock_step_class(M)(A, M, width)
        for column, driver in enumerate(driver for driver in self._drivers.values() if driver.status is None):
            if driver.method is old and driver.method.M is M:
                batch.restore(*driver.method.state(driver.column), column)
                driver.method, driver.column = batch, column
            else:
                driver.continue_with(batch, column)
        return batch

    def _snapshot(self) -> Snapshot:
        each = {k: take_snapshot(driver) for k, driver in self._drivers.items()}
        return Snapshot(
            self._loop.steps,
            {"method": "classic", "under_way": {str(k): [part.iteration, part.scalars] for k, part in each.items()}},
            {f"{k}:{name}": values for k, part in each.items() for name, values in part.series.items()},
            {f"{k}:{name}": values for k, part in each.items() for name, values in part.vectors.items()},
        )


def _separate(snapshot: Snapshot) -> dict[int, Snapshot]:
    def own(arrays: dict[str, np.ndarray], k: str) -> dict[str, np.ndarray]:
        return {name.removeprefix(f"{k}:"): values for name, values in arrays.items() if name.startswith(f"{k}:")}

    return {
        int(k): Snapshot(iteration, scalars, own(snapshot.series, k), own(snapshot.vectors, k))
        for k, (iteration, scalars) in snapshot.scalars["under_way"].items()
    }
