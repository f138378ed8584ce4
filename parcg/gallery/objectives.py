"""The gallery's functions to minimise. Each returns the same gradient array every time, and so allocates no vector."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parcg.compiled import sweep
from parcg.errors import InputError
from parcg.gallery.matrices import build_model
from parcg.gallery.options import Poisson3d, Rosenbrock, Semilinear3d
from parcg.linalg.arrays import local_dot
from parcg.linalg.ghosts import Ghosts
from parcg.linalg.matrix import build_matrix
from parcg.linalg.operator import Operator, backend_of
from parcg.parallel.memory import require_memory
from parcg.parallel.ownership import Ownership
from parcg.parallel.team import Team

_LEAST_BYTES_AN_UNKNOWN = 56


class Problem(NamedTuple):
    fun: Callable[[np.ndarray], tuple[float, np.ndarray]]
    x0: np.ndarray
    hessian_product: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    matrix: Operator | None = None  # resembles the Hessian, for preconditioners


def build_objective(options: Rosenbrock | Semilinear3d, team: Team) -> Problem:
    """With an even share of the unknowns on each rank. Collective."""
    if isinstance(options, Semilinear3d):
        return semilinear(options, team)
    least = options.size // team.size * _LEAST_BYTES_AN_UNKNOWN
    require_memory(team, least, f"size: {options.size}", "That is too many unknowns: lower it, or use more nodes.")
    return rosenbrock(Ownership.even(team, options.size))


def rosenbrock(ownership: Ownership) -> Problem:
    """Σ 100 (x[i+1] - x[i]²)² + (1 - x[i])². A term belongs to the owner of x[i]."""
    owned, size = ownership.owned, ownership.global_size
    ghosts = Ghosts(np.clip([owned.start - 1, owned.stop], 0, size - 1), len(owned), ownership.team)
    ends = owned.start > 0, owned.stop < size
    gradient, product = np.empty(len(owned)), np.empty(len(owned))

    def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
        return _rosenbrock(x, ghosts.fetch(x), *ends, gradient), gradient

    def hessian_product(x: np.ndarray, v: np.ndarray) -> np.ndarray:
        _rosenbrock_curve(x, ghosts.fetch(x), v, ghosts.fetch(v), *ends, product)
        return product

    return Problem(fun, np.where(np.arange(owned.start, owned.stop) % 2, 1.0, -1.2), hessian_product)


def quadratic(A: Operator, b: np.ndarray) -> Problem:
    """½ x·Ax - b·x."""
    multiply, conversion = _multiplier(A), backend_of(A).map.conversion
    if conversion is not None and backend_of(A).team.any((conversion.entries.row != conversion.entries.col).any()):
        raise InputError("A quadratic needs a symmetric matrix: zero the columns of its fixed rows too.")

    def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
        gradient = multiply(x)
        gradient -= b
        return 0.5 * (local_dot(x, gradient) - local_dot(x, b)), gradient

    return Problem(fun, np.zeros(len(b)), lambda x, v: multiply(v), A)


def semilinear(options: Semilinear3d, team: Team) -> Problem:
    """½ u·Au + Σ (c u⁴/4 - u), for A = -Δ by finite differences. The gradient is the PDE's residual."""
    rows = build_model(Poisson3d(size=options.size), team).rows
    rows.data *= (options.size + 1) ** 2
    A, c = build_matrix(rows, team), options.nonlinearity
    multiply = _multiplier(A)

    def fun(u: np.ndarray) -> tuple[float, np.ndarray]:
        gradient = multiply(u)
        return _add_reaction(u, c, gradient), gradient

    def hessian_product(u: np.ndarray, v: np.ndarray) -> np.ndarray:
        _add_reaction_curve(u, c, v, product := multiply(v))
        return product

    return Problem(fun, np.zeros(len(A.owned)), hessian_product, A)


def _multiplier(A: Operator) -> Callable[[np.ndarray], np.ndarray]:
    numbering = backend_of(A).numbering
    out = np.empty(numbering.working.local_size)

    def multiply(x: np.ndarray) -> np.ndarray:
        if backend_of(A).map.conversion is not None:
            return (A @ x).local
        backend_of(A).map.apply(numbering.to_working(x), out)
        return numbering.to_user(out)

    return multiply


@sweep
def _add_reaction(u: np.ndarray, c: float, gradient: np.ndarray) -> float:
    energy = 0.0
    for i in range(len(u)):
        value, diffusion = u[i], gradient[i]
        reaction = c * value * value * value
        energy += value * (0.5 * diffusion + 0.25 * reaction - 1.0)
        gradient[i] = diffusion + reaction - 1.0
    return energy


@sweep
def _add_reaction_curve(u: np.ndarray, c: float, v: np.ndarray, product: np.ndarray) -> None:
    for i in range(len(u)):
        product[i] += 3.0 * c * u[i] * u[i] * v[i]


@sweep
def _rosenbrock(x: np.ndarray, beside: np.ndarray, has_left: bool, has_right: bool, gradient: np.ndarray) -> float:
    total, last = 0.0, len(x) - 1
    for i in range(len(x)):
        slope = 0.0
        if i > 0 or has_left:
            left = x[i - 1] if i > 0 else beside[0]
            slope += 200.0 * (x[i] - left * left)
        if i < last or has_right:
            gap, miss = (x[i + 1] if i < last else beside[1]) - x[i] * x[i], 1.0 - x[i]
            total += 100.0 * gap * gap + miss * miss
            slope -= 400.0 * x[i] * gap + 2.0 * miss
        gradient[i] = slope
    return total


@sweep
def _rosenbrock_curve(
    x: np.ndarray, beside: np.ndarray, v: np.ndarray, v_beside: np.ndarray, has_left: bool, has_right: bool,
    product: np.ndarray,
) -> None:  # fmt: skip
    last = len(x) - 1
    for i in range(len(x)):
        entry = 0.0
        if i > 0 or has_left:
            entry += 200.0 * v[i] - 400.0 * (x[i - 1] * v[i - 1] if i > 0 else beside[0] * v_beside[0])
        if i < last or has_right:
            right, v_right = (x[i + 1], v[i + 1]) if i < last else (beside[1], v_beside[1])
            entry += (1200.0 * x[i] * x[i] - 400.0 * right + 2.0) * v[i] - 400.0 * x[i] * v_right
        product[i] = entry
