"""The matrix-free operator, which is also the base of Matrix."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from parcg.errors import InputError
from parcg.linalg.arrays import norm, number_array
from parcg.linalg.checks import Origin
from parcg.linalg.complex import complex_view, is_complex, real_span, real_view
from parcg.linalg.linear_map import LinearMap
from parcg.linalg.numbering import Numbering
from parcg.linalg.vector import Vector, local_columns, local_part
from parcg.parallel.ownership import Ownership
from parcg.parallel.team import Team
from parcg.parallel.threads import OneAtATime

_ComplexWarning = getattr(np, "exceptions", np).ComplexWarning


@dataclass(eq=False)
class Backend:
    """What the package's own layers see of an Operator or a Matrix. The methods are collective.

    `map` and `numbering` are always real: for a complex operator they have two rows for each of `ownership`.
    """

    map: LinearMap
    numbering: Numbering
    origin: Origin
    nonzeros: int | None = None  # on all ranks; None where the entries are unknown
    make_complex: Callable[[], "Backend"] | None = None
    twin: "Backend | None" = None  # what that made, once it was needed

    @property
    def team(self) -> Team:
        return self.numbering.user.team

    def __post_init__(self) -> None:
        self.one_at_a_time = OneAtATime(self.team)

    @property
    def is_complex(self) -> bool:
        return self.origin.is_complex

    @cached_property
    def ownership(self) -> Ownership:
        """Of the rows that the user sees."""
        user = self.numbering.user
        return Ownership(user.team, user.starts // 2) if self.is_complex else user

    @property
    def complex_twin(self) -> "Backend":
        """The same operator, acting on complex vectors."""
        if self.twin is None and self.make_complex is not None:
            self.twin = self.make_complex()
        return self.twin or self

    def to_working(self, values: Any, name: str, finite: bool = True) -> np.ndarray:
        """From a Vector or this rank's part of one; maybe no copy."""
        part = local_part(values, self.ownership, name, finite, self.is_complex)
        return self.numbering.to_working(real_view(part) if self.is_complex else part)

    def spanned_by(self, vectors: Any, name: str) -> np.ndarray:
        """Columns in working order that span what the user's vectors do."""
        columns = local_columns(vectors, self.ownership, name, self.is_complex)
        return self.numbering.to_working(real_span(columns) if self.is_complex else columns)

    def to_vector(self, working: np.ndarray) -> Vector:
        values = self.numbering.to_user(working)
        return Vector(self.ownership, complex_view(values) if self.is_complex else values)


class Operator:
    """A symmetric linear map given by a function: `apply(x_local, out_local)` fills this rank's part of A x.

    `apply` is called on all ranks together and may communicate. `diagonal`, this rank's part of A's diagonal, is
    needed by the Jacobi and Chebyshev preconditioners. With `dtype=complex`, `apply` always gets complex arrays, and
    with `dtype=float` always real ones; by default they are complex if the right-hand side is and `apply` handles them.
    Construction and every method are collective.
    """

    _backend: Backend

    def __init__(
        self, apply: Callable[[np.ndarray, np.ndarray], Any], local_size: int, diagonal: Any = None, comm: Any = None,
        *, dtype: Any = None,
    ) -> None:  # fmt: skip
        team = Team.of(comm)
        with team.together():
            if not callable(apply):
                raise InputError(f"apply must be a function apply(x_local, out_local), not {type(apply).__name__}.")
            if not isinstance(local_size, int | np.integer) or local_size < 0:
                raise InputError(f"local_size must be the number of rows on this rank, not {local_size!r}.")
            always_complex = _names_complex(dtype) or is_complex(diagonal)
        ownership = Ownership.from_local_size(team, local_size)
        if team.any(diagonal is not None):
            diagonal = _real_diagonal([] if diagonal is None else diagonal, ownership)

        always_complex, real = team.any(always_complex), _FunctionMap(apply, ownership, diagonal, np.float64)

        def make_complex() -> Backend:
            doubled, twice = Ownership(team, 2 * ownership.starts), None if diagonal is None else diagonal.repeat(2)
            function: LinearMap = _FunctionMap(apply, doubled, twice, np.complex128)
            if not always_complex and (team.any(dtype is not None) or not _commutes_with_i(function)):
                function = _BothParts(real, doubled, twice)
            return Backend(function, Numbering(doubled), Origin("The operator", is_complex=True))

        origin = Origin("The operator")
        self._backend = (
            make_complex() if always_complex else Backend(real, Numbering(ownership), origin, None, make_complex)
        )

    @property
    def shape(self) -> tuple[int, int]:
        """The global shape."""
        return (self._backend.ownership.global_size,) * 2

    @property
    def owned(self) -> range:
        """The rows on this rank."""
        return self._backend.ownership.owned

    def vector(self, local_values: Any = None) -> Vector:
        """A vector with a copy of this rank's values, or of zeros."""
        ownership = self._backend.ownership
        values = np.zeros(ownership.local_size) if local_values is None else local_values
        values = local_part(values, ownership, "The vector", finite=False, may_be_complex=True)
        is_real = not ownership.team.any(self._backend.is_complex or is_complex(values))
        return Vector(ownership, values.astype(np.float64 if is_real else np.complex128))

    def __matmul__(self, x: Any) -> Vector:
        with self._backend.one_at_a_time.lock:
            backend = backend_for(self, x)
            return backend.to_vector(backend.map.given_product(backend.to_working(x, "The vector", finite=False)))

    def __repr__(self) -> str:
        return f"<parcg.{type(self).__name__} of {self.shape[0]} rows, {len(self.owned)} on this rank>"


def backend_of(operator: Operator) -> Backend:
    return operator._backend


def as_complex(operator: Operator) -> Operator:
    """The same operator for complex vectors only, so that nothing is set up for real ones. Collective."""
    twin = copy.copy(operator)
    twin._backend = operator._backend.complex_twin
    return twin


def backend_for(operator: Operator, *vectors: Any) -> Backend:
    """The complex one if any of the vectors is complex on any rank. Collective."""
    backend = operator._backend
    return backend.complex_twin if backend.team.any(is_complex(vectors)) else backend


def _names_complex(dtype: Any) -> bool:
    try:
        return np.dtype(dtype).kind == "c"
    except TypeError:
        raise InputError(f"dtype must be float or complex, not {dtype!r}.") from None


def _real_diagonal(given: Any, ownership: Ownership) -> np.ndarray:
    diagonal = local_part(given, ownership, "The diagonal", may_be_complex=True)
    if ownership.team.any(is_complex(diagonal) and (np.abs(diagonal.imag) > 1e-6 * np.abs(diagonal.real)).any()):
        raise InputError("The operator is not Hermitian: its diagonal is not real. Use a method such as GMRES.")
    return diagonal.real.copy()


def _commutes_with_i(function: LinearMap) -> bool:
    """A function written for real vectors may drop an imaginary part, with or without a warning. Collective."""
    owned = function.ownership.owned
    z = np.cos(np.arange(owned.start // 2, owned.stop // 2, dtype=float) ** 2)
    images = np.zeros((2, len(owned)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", _ComplexWarning)
        for factor, image in zip((1, 1j), images, strict=True):
            function.apply(real_view(factor * z), image)
    gap = real_view(1j * complex_view(images[0])) - images[1]
    return norm(function.ownership.team, gap) <= 1e-6 * norm(function.ownership.team, images[0])


class _BothParts(LinearMap):
    """A real map, on the real and on the imaginary part in turn."""

    def __init__(self, real: LinearMap, ownership: Ownership, diagonal: np.ndarray | None) -> None:
        self.ownership, self.diagonal, self._apply = ownership, diagonal, real.apply_by_column

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        self._apply(x.reshape(-1, 2), out.reshape(-1, 2))


class _FunctionMap(LinearMap):
    def __init__(self, function: Callable[..., Any], ownership: Ownership, diagonal: Any, dtype: type) -> None:
        self._function, self.ownership, self.diagonal, self._dtype = function, ownership, diagonal, dtype
        self._is_tried = dtype is np.complex128

    def apply(self, x: np.ndarray, out: np.ndarray) -> None:
        if self._is_tried:
            self._call(x.view(self._dtype), out.view(self._dtype))
        else:
            self._try(x, out)

    def _call(self, argument: np.ndarray, out: np.ndarray) -> None:
        argument.flags.writeable = False  # a change to it would silently corrupt the iteration
        out[:1] = np.nan
        returned = self._function(argument, out)
        # A function that returns its product in place of filling `out` is an easy slip, and as easy to honour.
        if returned is not None and len(out) and np.isnan(out[0]):
            out[:] = number_array(returned, "The operator's product").reshape(out.shape)

    def _try(self, x: np.ndarray, out: np.ndarray) -> None:
        """NumPy only warns when it drops an imaginary part, and the solve would then be of another system."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", _ComplexWarning)
            self._call(x.view(), out)
        for warning in caught:
            warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
        team, was_dropped = self.ownership.team, any(warning.category is _ComplexWarning for warning in caught)
        if team.any(was_dropped):
            self._call(x.astype(np.complex128), whole := np.empty(len(out), np.complex128))
            imaginary, size = team.max(np.array([np.abs(part).max(initial=0.0) for part in (whole.imag, whole)]))
            if imaginary > 1e-6 * size:
                raise InputError("The operator's product is complex: make the Operator with dtype=complex.")
        self._is_tried = team.any(x.any())
