"""What every preconditioner has in common."""

import numpy as np

from parcg.compiled.calls import Call, counted_as
from parcg.compiled.clock import PRECONDITIONER
from parcg.linalg.linear_map import LinearMap
from parcg.linalg.passes import Pass, Sums
from parcg.parallel.reduction import Reduction


class Preconditioner(LinearMap):
    """A symmetric positive definite approximation M of the inverse of A. It makes no reduction when applied."""

    name: str
    reason = ""  # a sentence on why it was chosen, if that was left to us
    depends_on_partition = True  # whether M changes with the number of ranks
    is_cheap = False  # beside a product
    may_vary = False  # from call to call, for all we know
    eigenvalue_scale = 1.0  # M is the preconditioner that the user asked for, divided by this
    follows_matrix = False  # whether every change of A calls for a refresh, which then is cheap

    def bind(
        self,
        x: np.ndarray,
        out: np.ndarray,
        in_flight: Reduction | None = None,
        before: Pass | None = None,
        energy: Sums | None = None,
    ) -> list[Call]:
        """Its own products and waits count as the preconditioner's seconds."""
        calls = counted_as(PRECONDITIONER, super().bind(x, out, in_flight, None, energy))
        return before.bind(self.ownership) + calls if before else calls

    def refresh(self) -> None:
        """Recompute the numbers from A's present values, and keep what depends on its pattern. Collective.

        Unless they are changed in place, `version` must rise.
        """

    def describe(self) -> str:
        """What set-up found, for people: the same text on every rank, or nothing. Not collective."""
        return ""
