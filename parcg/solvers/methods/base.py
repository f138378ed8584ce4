"""What the driver needs of a method."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from parcg.compiled import inlined
from parcg.compiled.calls import Call, Program
from parcg.compiled.native import play
from parcg.linalg.arrays import work_vectors
from parcg.linalg.exact_sums import new_reduction
from parcg.linalg.linear_map import LinearMap
from parcg.parallel.reduction import Reduction
from parcg.preconditioners.base import Preconditioner

# Every method's scalars begin so: r·r and r·Mr now; the last step's length, and how much of the direction before it
# was kept; and whether that step was refused, with x unchanged, because a quantity that must be positive was not.
COMMON_SCALARS = ("rr", "gamma", "alpha", "beta", "refused")


class Reduced(NamedTuple):
    """A program that ends in a reduction, and where its sums then are."""

    program: Program
    totals: np.ndarray


def reduced(calls: Iterable[Call], sums: Reduction) -> Reduced:
    return Reduced(Program([*calls, *sums.reduce()]), sums.totals)


@inlined
def total(step: Any) -> np.ndarray:
    play(step.program)
    return step.totals


@functools.cache
def _record(keys: tuple[str, ...]) -> np.dtype:
    return np.dtype([(key, float) for key in keys])


class Method(ABC):
    """Solves A x = r₀ from x = 0, for `width` columns at once if it can. Stopping and restarts are the driver's.

    Letters follow the papers: r is the residual, u = M r, p the direction, s = A p and q = M s. A step is a kernel
    that has the recurrence's scalars, and reaches the vectors through programs.
    """

    name: ClassVar[str]
    vector_names: tuple[str, ...]  # with the scalars, all that a checkpoint needs
    work_names: tuple[str, ...] = ()  # vectors that no step leaves to the next
    scalar_names: tuple[str, ...] = ()
    sum_count: int  # in `sums`, for each column. Every step makes that reduction, which carries the flags.
    is_cg: ClassVar[bool] = True  # whether alpha and beta are Lanczos coefficients

    def __init__(self, A: LinearMap, M: Preconditioner, width: int = 1) -> None:
        self.A, self.M, self.width = A, M, width
        self.sums = new_reduction(A.ownership.team, self.sum_count * width)
        self.scalar_keys, self._names = (*COMMON_SCALARS, *self.scalar_names), (*self.vector_names, *self.work_names)
        self.scalar_table = np.zeros((width, len(self.scalar_keys)))
        self.scalars = self.scalar_table.view(_record(self.scalar_keys))[:, 0]
        size = A.ownership.local_size
        self._block = work_vectors((size + -size % 8) * width, len(self._names))
        self.padded = dict(zip(self._names, self._block, strict=True))  # flat, for the passes
        shape = (size,) if width == 1 else (size, width)
        self.vectors = {name: values[: size * width].reshape(shape) for name, values in self.padded.items()}
        self._bound_to: tuple[int, int] | None = None
        self._has_new_residual = False

    def prepare(self) -> Program:
        """The program of one step, for A and M as they are now and after any `start`. Collective."""
        if self._bound_to != (self.A.version, self.M.version):
            self._step, self._bound_to = Program([self._bind()]), (self.A.version, self.M.version)
        if self._has_new_residual:
            self._has_new_residual = False
            self._begin()
        return self._step

    def start(self, residual: np.ndarray, goal: float, column: int = 0) -> None:
        """Begin afresh. `residual` has a norm near 1, and the driver hopes to see it fall by the factor `goal`."""
        self.clear(column)
        self._set_residual(residual, column)
        self._goal, self._has_new_residual = goal, True

    def clear(self, column: int) -> None:
        self.scalar_table[column] = 0.0
        self._block[:, column :: self.width] = 0.0

    def vector(self, name: str, column: int = 0) -> np.ndarray:
        return self.vectors[name] if self.width == 1 else self.vectors[name][:, column]

    def solution(self, column: int = 0) -> np.ndarray:
        return self.vector("x", column)

    def residual(self, column: int = 0) -> np.ndarray:
        return self.vector("r", column)

    def direction(self, column: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The latest p, and A p."""
        return self.vector("p", column), self.vector("s", column)

    def refused_direction(self, column: int = 0) -> np.ndarray:
        return self.vector("p", column)

    @property
    def has_drifted(self) -> bool:
        """Whether the last step was refused because the recurrence has lost accuracy, though p is still good."""
        return False

    def follow(self, direction: np.ndarray) -> None:  # noqa: B027
        """After `start`: make the first direction conjugate to another method's last one, if this method can."""

    def state(self, column: int = 0) -> tuple[dict[str, float], dict[str, np.ndarray]]:
        """Collective."""
        self.prepare()
        scalars = dict(zip(self.scalar_keys, self.scalar_table[column].tolist(), strict=True))
        return scalars, {name: self.vector(name, column) for name in self.vector_names}

    def restore(self, scalars: Mapping[str, float], vectors: Mapping[str, np.ndarray], column: int = 0) -> None:
        """What an older release did not save is zero. Collective."""
        self.prepare()
        self.clear(column)
        self.scalar_table[column] = [scalars.get(name, 0.0) for name in self.scalar_keys]
        for name in vectors.keys() & self.vector_names:
            self.vector(name, column)[:] = vectors[name]

    def _set_residual(self, residual: np.ndarray, column: int) -> None:
        self.vector("r", column)[:] = residual

    @abstractmethod
    def _bind(self) -> Call:
        """Tie the programs to the vectors, and return the call of one step."""

    @abstractmethod
    def _begin(self) -> None:
        """From a new residual, with all else zero, compute what the first step needs."""
