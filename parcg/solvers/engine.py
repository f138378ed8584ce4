"""A solver that is set up: what the package's own layers see of a `Solver`."""

from functools import partial
from operator import sub
from time import perf_counter
from typing import Any

import numpy as np

from parcg.compiled import clock
from parcg.solvers.control.driver import Driver
from parcg.solvers.control.ending import result_of
from parcg.solvers.control.loop import Loop
from parcg.solvers.control.setup import Setup
from parcg.solvers.control.snapshots import resume_from, take_snapshot
from parcg.solvers.control.supervision import Snapshot, Supervisor
from parcg.solvers.result import Callback, Result
from parcg.solvers.sequences.recycling import Recycler


class Engine(Setup):
    recycler: Recycler | None = None

    @property
    def can_lock_step(self) -> bool:
        """Whether many right-hand sides may share classic CG's steps, in place of the method that was set up."""
        is_free = self.requested_method in ("pipelined", "classic", "auto")
        return is_free and not (self.backend.team.sum_block or self.recycler)

    def run(
        self,
        b: Any,
        x0: Any = None,
        callback: Callback | None = None,
        supervisor: Supervisor | None = None,
        resume: Snapshot | None = None,
    ) -> Result:
        """One solve. `b` and `x0` are Vectors or this rank's parts, in the user's numbering. Collective."""
        began, phases_before = perf_counter(), clock.read()
        b, x0 = self.working_vectors(b, x0, callback)
        self.follow_matrix()
        with np.errstate(all="ignore"):  # overflow ends in a status
            driver = Driver(self, self.method if resume is None else self.repeat_switches(resume.scalars), b)
            driver.callbacks += [] if callback is None else [callback]
            try:
                if resume is not None:
                    resume_from(resume, driver)
                elif self.recycler is not None:
                    self.recycler.begin(driver, x0)
                else:
                    driver.begin(x0)
                loop, snapshot = Loop(supervisor, driver.policy.iteration), partial(take_snapshot, driver)
                while driver.status is None:
                    for _, pause in loop.run([driver], snapshot):
                        driver.decide(pause)
            except BaseException:
                driver.method.sums.abandon()
                raise
            result = result_of(driver)
            if self.recycler is not None and resume is None:
                self.recycler.learn(driver, driver.finish().x, result._diagnostics)
        phases, elapsed = list(map(sub, clock.read(), phases_before)), perf_counter() - began
        result.seconds.update(zip(clock.PHASES, phases, strict=True), solve=elapsed, vector_work=elapsed - sum(phases))
        return result
