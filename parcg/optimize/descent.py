"""What the driver needs of a minimiser, and the simplest one."""

from typing import Any, ClassVar

import numpy as np

from parcg.optimize.line import Line, Sample
from parcg.optimize.line_search import CONJUGATE, EXACT, Search
from parcg.optimize.options import Options


class SteepestDescent:
    """Chooses directions, and how to search along them. Stopping, recovery and checkpoints are the driver's.

    The other methods extend this one, and fall back on it when they start afresh.
    """

    flatness = CONJUGATE
    scalars: ClassVar[tuple[str, ...]] = ("slope", "gamma")  # with `vectors`, all that a checkpoint needs

    def __init__(self, line: Line, options: Options) -> None:
        self.line, self.options = line, options
        self.slope = self.gamma = 0.0  # g·d and g·Mg at the start of the line

    def restart(self, here: Sample, step: float) -> float:
        """Forget the past, and point the line down the gradient. Return the step to try first."""
        return self._start_line(here, 0.0, -here.gamma, step)

    def proceed(self, here: Sample) -> float:
        """Update the direction after a search that ended `here`. Return the step to try first."""
        return self.restart(here, self._guess(here, -here.gamma))

    def coast(self, here: Sample, noise: float) -> Sample:
        """Move x downhill before `proceed`, for a method with momentum. Return where it then is."""
        return here

    def search(self, search: Search, step: float) -> bool:
        if self.options.line_search == "backtracking":
            return search.backtrack(step)
        return search.wolfe(step, EXACT if self.options.line_search == "exact" else self.flatness)

    def vectors(self) -> dict[str, np.ndarray]:
        return {"d": self.line.d}

    def state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.scalars}

    def restore(self, state: dict[str, Any]) -> None:
        for name in state.keys() & self.scalars:
            setattr(self, name, state[name])

    def _start_line(self, here: Sample, beta: float, slope: float, step: float, weight: float = 1.0) -> float:
        self.line.update_direction(beta, step, weight)
        self.slope, self.gamma = slope, here.gamma
        return step

    def _guess(self, here: Sample, slope: float) -> float:
        """Between the last step and the one that would gain as much as it did."""
        guess = here.step * (self.slope / slope) ** 0.5
        # A search that can only halve the step must be offered a longer one. Twice as long would lock on to one value.
        return 3 * guess if self.options.line_search == "backtracking" else guess
