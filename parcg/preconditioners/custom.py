"""The user's own operator as the preconditioner."""

import numpy as np

from parcg.compiled.calls import Call
from parcg.errors import InputError
from parcg.linalg.numbering import Numbering, Permutation
from parcg.linalg.operator import Backend, Operator, backend_of
from parcg.parallel.team import Team
from parcg.preconditioners.base import Preconditioner


class Scaling(Operator):
    """Multiplies by positive factors. As a preconditioner it is fused into the method's own passes, like Jacobi."""

    def __init__(self, factors: np.ndarray, team: Team) -> None:
        super().__init__(lambda x, out: np.multiply(x, factors, out=out), len(factors), comm=team)
        self.factors = factors


class Custom(Preconditioner):
    name, may_vary = "custom", True

    def __init__(self, operator: Operator | Backend, numbering: Numbering) -> None:
        theirs = backend_of(operator) if isinstance(operator, Operator) else operator
        if not theirs.numbering.user.matches(numbering.user):
            raise InputError(
                f"The preconditioner ({theirs.numbering.user.global_size} rows) must have the same communicator "
                f"as A ({numbering.user.global_size} rows) and own the same rows on each rank."
            )
        self.ownership, self._map = numbering.working, theirs.map
        self.takes_columns, self._permutation = self._map.takes_columns, None
        if numbering.reordered or theirs.numbering.reordered:
            ends = theirs.numbering.working
            places = theirs.numbering.to_user(np.arange(ends.owned.start, ends.owned.stop))
            self._permutation = Permutation(numbering.working, ends, numbering.to_working(places))

    @property
    def version(self) -> int:  # type: ignore[override]
        return self._map.version

    def calls(self, x: np.ndarray, out: np.ndarray, tests: list[Call]) -> list[Call]:
        if self._permutation is None:
            return self._map.calls(x, out, tests)
        return self._permutation.around(lambda argument, image: self._map.calls(argument, image, tests), x, out)
