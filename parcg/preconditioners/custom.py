"""The user's own operator as the preconditioner."""

from functools import partial

import numpy as np

from parcg.compiled.calls import Call, python_call
from parcg.errors import InputError
from parcg.linalg.arrays import dot, mix_bits
from parcg.linalg.linear_map import LinearMap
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
    """For a matrix A that was negated, the operator may have either sign."""

    name, may_vary, follows_matrix = "custom", True, True

    def __init__(self, operator: Operator | Backend, numbering: Numbering, A: LinearMap | None = None) -> None:
        theirs = backend_of(operator) if isinstance(operator, Operator) else operator
        self._A, self._sign, self._flips = A, 1.0, 0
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
        self.refresh()

    @property
    def version(self) -> int:  # type: ignore[override]
        return self._map.version + self._flips

    def refresh(self) -> None:
        is_wrong, owned = self._sign < 0, self.ownership.owned
        if self._A and (conversion := self._A.conversion) and conversion.is_negated:
            z = mix_bits(np.arange(owned.start, owned.stop) + 1).view(np.int64) * 2.0**-63
            z[conversion.fixed] = 0.0
            self.apply(z, image := np.empty_like(z))
            is_wrong = dot(self.ownership.team, z, image) < 0
        if is_wrong:
            self._sign, self._flips = -self._sign, self._flips + 1

    def calls(self, x: np.ndarray, out: np.ndarray, tests: list[Call]) -> list[Call]:
        bind = partial(self._their_calls, tests)
        return bind(x, out) if self._permutation is None else self._permutation.around(bind, x, out)

    def _their_calls(self, tests: list[Call], x: np.ndarray, out: np.ndarray) -> list[Call]:
        if self._sign > 0 and self._map.conversion is None:
            return self._map.calls(x, out, tests)

        def apply_as_given() -> None:
            for column, image in zip(np.atleast_2d(x.T), np.atleast_2d(out.T), strict=True):
                image[:] = self._sign * self._map.given_product(column.copy())

        return [python_call(apply_as_given), *tests]
