"""Nonlinear CG: d ← -M g + β d. Every product that β needs came with the line search's last reduction."""

import math

from parcg.optimize.beta import RULES, Products
from parcg.optimize.descent import SteepestDescent
from parcg.optimize.line import Sample
from parcg.optimize.line_search import CONJUGATE, QUADRATIC, Search

_LOST_ORTHOGONALITY = 0.2  # of g·Mg₀ to g·Mg (Powell, 1977)
_DOWNHILL = 1e-3  # of the gradient's own slope: any less counts as uphill
_BEND = 1e-3  # of a step's gain: by so much it may differ from a parabola's
_STEPS_ON_A_QUADRATIC = 3
_STEADY = 10  # good guesses
_CYCLES = 6  # of as many steps as there are unknowns


class NonlinearCG(SteepestDescent):
    scalars = (*SteepestDescent.scalars, "length", "steps", "fun", "bent_at", "is_quadratic", "good_guesses")
    length = 0.0  # d·M⁻¹d
    steps = 0  # since the last restart
    fun = math.nan  # at the start of the line
    bent_at = 0  # the last of those steps along which f was no parabola, or 0
    is_quadratic = True  # to rounding, along every step so far
    good_guesses = _STEADY  # searches in a row that ended near their first trial

    def search(self, search: Search, step: float) -> bool:
        # On an ill-conditioned quadratic the steps are erratic, and a guess that is close only by chance does harm.
        self.flatness = QUADRATIC if self.is_quadratic and self.good_guesses < _STEADY else CONJUGATE
        found = super().search(search, step)
        self.good_guesses = self.good_guesses + 1 if abs(search.latest.step - step) <= 0.25 * step else 0
        return found

    def restart(self, here: Sample, step: float) -> float:
        self.length, self.steps, self.fun, self.bent_at = here.gamma, 1, here.fun, 0
        return super().restart(here, step)

    def proceed(self, here: Sample) -> float:
        parabolic = 0.5 * here.step * (self.slope + here.slope)
        misfit = abs(here.fun - self.fun - parabolic) - 1e-9 * max(abs(here.fun), abs(self.fun))  # beyond rounding
        if misfit > 0:
            self.is_quadratic = False
        if misfit > _BEND * abs(parabolic):
            self.bent_at = self.steps
        self.fun = here.fun
        products = Products(here.gamma, self.gamma, here.gamma - here.overlap, here.slope, self.slope, self.length)
        try:
            beta = RULES[self.options.beta](products)
        except ZeroDivisionError:  # f is linear along d
            beta = 0.0
        slope = beta * here.slope - here.gamma
        if beta == 0 or not math.isfinite(slope) or self._must_restart(here, slope):
            return super().proceed(here)
        self.length = here.gamma + beta * (beta * self.length - 2 * here.slope)
        self.steps += 1
        return self._start_line(here, beta, slope, self._guess(here, slope) if slope < 0 else 0.0)

    def _must_restart(self, here: Sample, slope: float) -> bool:
        restarts, period = self.options.restarts, self.options.period or self.line.objective.ownership.global_size
        return (
            ("periodic" in restarts and self.steps >= period)
            or ("orthogonality" in restarts and abs(here.overlap) >= _LOST_ORTHOGONALITY * here.gamma)
            or ("uphill" in restarts and slope > -_DOWNHILL * here.gamma)
            or ("stale" in restarts and self._is_stale())
        )

    def _is_stale(self) -> bool:
        """Whether d holds steps from where f had another curvature. With those, CG converges only linearly even once f
        is as good as quadratic (after Dai and Kou, 2013). On a true quadratic d is never stale."""
        has_settled = self.steps - self.bent_at >= _STEPS_ON_A_QUADRATIC
        return self.bent_at > 0 and (has_settled or self.steps >= _CYCLES * self.line.objective.ownership.global_size)
