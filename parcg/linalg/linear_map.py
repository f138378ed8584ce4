"""What solvers need of a matrix or a preconditioner: products on plain local arrays, as calls for a program."""

from functools import partial
from itertools import pairwise

import numpy as np

from parcg.compiled import kernel, sweep
from parcg.compiled.calls import Call, Program, bound_range, counted_as, python_call
from parcg.compiled.clock import PRODUCT
from parcg.compiled.processor import REGISTER_LANES
from parcg.linalg.arrays import padded, work_vectors
from parcg.linalg.conversion import Conversion
from parcg.linalg.passes import Pass, Sums
from parcg.parallel.ownership import Ownership
from parcg.parallel.reduction import Reduction

# A reduction over P ranks takes about log P rounds, and a test may advance it by only one.
_MOST_STRETCHES, _BYTES_A_STRETCH = 32, 1 << 19
_WORTH_KEEPING = 1 << 15  # values in a vector, up to which copying it costs less than binding a product to it


class LinearMap:
    """A symmetric map on float64 arrays of the owned rows, in working order. Products are collective.

    An array is one contiguous vector, or C-ordered columns. `out` never overlaps `x`. A subclass defines `apply` in
    Python or `calls` for compiled code, and gets the other.
    """

    ownership: Ownership
    diagonal: np.ndarray | None = None
    conversion: Conversion | None = None  # if the user's matrix is not this one; it may change with the values
    takes_columns = False  # if not, `apply` is handed one column at a time
    # The SIMD width for passes beside this product. 512-bit arithmetic lowers some processors' clock for a while,
    # which slows a product that does not use it by a quarter.
    lanes: tuple[int, ...] = (0,) * min(REGISTER_LANES, 4)
    version = 0  # counts the changes of its values, after each of which products must be bound again
    _range = -1, (1.0, 1.0)
    _kept: tuple[object, np.ndarray, np.ndarray, Program] | None = None

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        """out = A x, now."""
        if x.size > _WORTH_KEEPING:
            return Program(self.bind(x, out))()
        if self._kept is None or self._kept[0] != (x.shape, self.version):
            argument, image = (vector.reshape(x.shape) for vector in work_vectors(x.size, 2))
            self._kept = (x.shape, self.version), argument, image, Program(self.bind(argument, image))
        _, argument, image, multiply = self._kept
        argument[...] = x
        multiply()
        out[...] = image

    def calls(self, x: np.ndarray, out: np.ndarray, tests: list[Call]) -> list[Call]:
        """For out = A x. Long ones make the `tests` now and then, to advance the messages in flight."""
        apply = self.apply if x.ndim == 1 or self.takes_columns else self.apply_by_column
        return counted_as(PRODUCT, [python_call(partial(apply, x, out)), *tests])

    def bind(
        self,
        x: np.ndarray,
        out: np.ndarray,
        in_flight: Reduction | None = None,
        before: Pass | None = None,
        energy: Sums | None = None,
    ) -> list[Call]:
        """The product on these arrays. `before` makes x, and `energy` takes this rank's x·Ax, of one vector."""
        calls = before.bind(self.ownership) if before else []
        calls += self.calls(x, out, in_flight.test() if in_flight else [])
        return calls + Pass(bound_range(_dot, x, out), energy).bind(self.ownership) if energy else calls

    def bind_followed(
        self, x: np.ndarray, out: np.ndarray, after: Pass, in_flight: Reduction | None, before: Pass | None = None
    ) -> tuple[list[Call], list[Call]]:
        """The product and a pass that may change x, in two parts: up to the arrival of the sums, and the rest."""
        arrival = in_flight.wait() if in_flight else []
        return self.bind(x, out, in_flight, before) + arrival, after.bind(self.ownership)

    def follow(self) -> None:
        """If this is a copy of another matrix, take that one's present values."""

    def diagonal_range(self) -> tuple[float, float]:
        """Its least and greatest entries. Collective."""
        if self._range[0] != self.version and self.diagonal is not None:
            negated, greatest = self.ownership.team.max(_extremes(self.diagonal)).tolist()
            self._range = self.version, (-negated, greatest)
        return self._range[1]

    def padded_diagonal(self) -> np.ndarray:
        assert self.diagonal is not None
        return padded(self.diagonal)

    def residual(self, b: np.ndarray, x: np.ndarray, out: np.ndarray, exact: bool = False) -> None:
        """out = b - A x with the user's own A, but for a conversion's signs, which b must have too.

        `exact` asks for extended precision where the entries are known.
        """
        self.apply(x, out)
        np.subtract(b, out, out=out)

    def given_product(self, x: np.ndarray) -> np.ndarray:
        """With the user's own A."""
        self.residual(np.zeros_like(x), x, out := np.empty_like(x))
        return np.subtract(0.0, out if self.conversion is None else self.conversion.signs * out, out=out)

    def apply_by_column(self, x: np.ndarray, out: np.ndarray) -> None:
        vector, image = np.empty((2, len(x)))
        for column in range(x.shape[1]):
            vector[:] = x[:, column]
            self.apply(vector, image)
            out[:, column] = image


def stretches(steps: int, nbytes: int, has_tests: bool) -> list[tuple[int, int]]:
    """Into which a long pass over so many bytes is cut, for the tests in between."""
    count = max(min(1 + nbytes // _BYTES_A_STRETCH, _MOST_STRETCHES, steps), 1) if has_tests else 1
    return list(pairwise(steps * part // count for part in range(count + 1)))


def with_tests(call: Call, ranges: list[tuple[int, int]], tests: list[Call]) -> list[Call]:
    return [each for start, stop in ranges for each in (*tests, call.over(start, stop))][len(tests) :]


@kernel
def _extremes(values: np.ndarray) -> tuple[float, float]:
    """The least, negated, and the greatest. NaN counts as the least of all."""
    negated = greatest = -np.inf
    for value in values:
        negated, greatest = max(negated, -value if value == value else np.inf), max(greatest, value)
    return negated, greatest


@sweep
def _dot(x: np.ndarray, y: np.ndarray, start: int, stop: int) -> float:
    total = 0.0
    for i in range(np.uint64(start), np.uint64(stop)):
        total += x[i] * y[i]
    return total
