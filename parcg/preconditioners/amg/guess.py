"""Guesses a scalar problem's near-null vector where it is not the constant, as in rescaled or modal bases."""

from collections.abc import Callable
from typing import Any

import numpy as np

from parcg.compiled import kernel
from parcg.linalg.ordering.survey import sample
from parcg.preconditioners.amg.node_matrix import NodeMatrix
from parcg.preconditioners.amg.smoother import Smoother

_ROUGH = 0.05  # the share of rows with an implausible sum at which the constant is not used
_SWEEPS, _MOST_BATCHES, _WORTH_GOING_ON = 6, 16, 0.7
_CG_STEPS = 12
_UNMOVED, _SURVIVING, _NOISE = 0.05, 0.25, 1e-2
_LEAST_SIZES = (0.2, 0.05, 0.01, 0.0)  # of the scaled couplings that pass a sign on, the surest first
_MOST_ROUNDS = 200


def near_null_vector(A: NodeMatrix, smoother: Smoother) -> np.ndarray:
    """The constant if it is plausible. Else what relaxation makes of the better of two guesses. Collective."""
    diagonal, ones = A.point_diagonal.ravel(), np.ones(A.size)
    # Diffusion in a nodal basis, with any reaction or boundary, has row sums between zero and the diagonal.
    tried = A.full.of_rows(some := sample(A.size, 2000))
    sums = np.add.reduceat(tried.values.ravel(), tried.pointers[:-1]) / diagonal[some]
    if (
        A.team.sum(np.count_nonzero(np.abs(sums - 0.5) > 0.5 + _NOISE) * A.size / max(len(some), 1))
        <= _ROUGH * A.global_rows
    ):
        return ones
    rows, scales = A.full.to_scipy(A.size + len(A.halo.ghosts)), 1 / np.sqrt(diagonal)

    def multiply(x: np.ndarray) -> np.ndarray:
        return rows @ A.with_ghosts(x)

    def energy(x: np.ndarray) -> float:
        quotient = np.divide(*A.team.sum(np.array([x @ multiply(x), x * x @ diagonal])))
        return A.team.broadcast(np.nan_to_num(quotient, nan=np.inf))

    guesses = [smoother.relaxed(x, _SWEEPS) for x in (_lowest_degree(A, multiply), _signs(A, scales) * scales)]
    before, choice = min((energy(x), choice) for choice, x in enumerate(guesses))
    best = guesses[choice]
    for _ in range(_MOST_BATCHES):
        best = smoother.relaxed(best, _SWEEPS)
        if not (now := energy(best)) < _WORTH_GOING_ON * before:
            break
        before = now
    if choice == 0:
        best[np.abs(best) < _NOISE] = 0.0  # these unknowns then follow their neighbours, and form no aggregates
    largest = A.team.max(np.abs(best).max(initial=0.0))
    return best / largest if 0 < largest < np.inf else ones


def _lowest_degree(A: NodeMatrix, multiply: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The constant function in a hierarchical basis: ones for the lowest degree, and zeros for the others.

    A few steps of CG on A x = 0, from all ones, remove the others. Jacobi's preconditioner keeps the mean of the first.
    """
    diagonal, x, direction, before = A.point_diagonal.ravel(), np.ones(A.size), np.zeros(A.size), 1.0
    residual = -multiply(x)
    for _ in range(_CG_STEPS):
        scaled = residual / diagonal
        now: Any = np.float64(A.team.sum(residual @ scaled))  # may be divided by when zero
        direction = scaled + now / before * direction
        image = multiply(direction)
        step, before = now / A.team.sum(direction @ image), now
        x, residual = x + step * direction, residual - step * image
    sizes = x * np.sqrt(diagonal)
    nearby = np.abs(sizes)
    for _ in range(2):
        nearby = np.maximum.reduceat(A.with_ghosts(nearby)[A.full.columns], A.full.pointers[:-1])
    return 1.0 * ((sizes > _SURVIVING * nearby) | (np.abs(x - 1) < _UNMOVED))


def _signs(A: NodeMatrix, scales: np.ndarray) -> np.ndarray:
    """Signs that make the couplings of a spanning forest negative: trees within each rank, then between them."""
    trees, signs = np.arange(A.size), np.ones(A.size)
    for least in _LEAST_SIZES:
        _join(*A.lower, scales, least, trees, signs)

    # Each tree takes the lowest name that it hears of, and the sign that suits the couplings that brought it.
    rows, columns, values = np.repeat(np.arange(A.size), np.diff(A.outside.pointers)), *A.outside[1:]
    border, tree = np.unique(trees[rows], return_inverse=True)
    values = values.ravel() * (signs * scales)[rows] * A.halo.fetch(signs * scales)[columns]
    states = np.column_stack([np.arange(A.size) + A.nodes.owned.start, np.ones(A.size, np.int64)])
    for _ in range(_MOST_ROUNDS):
        names, flips = A.halo.fetch(states[trees])[columns].T
        lowest = states[border, 0]
        np.minimum.at(lowest, tree, names)
        changed = lowest < states[border, 0]
        if not A.team.any(changed.any()):
            break
        pull = np.bincount(tree, values * flips * (names == lowest[tree]), len(border))
        states[border[changed]] = np.column_stack([lowest, np.where(pull > 0, -1, 1)])[changed]
    return signs * states[trees, 1]


@kernel
def _join(
    pointers: np.ndarray, columns: np.ndarray, values: np.ndarray, scales: np.ndarray, least: float,
    parents: np.ndarray, signs: np.ndarray,
) -> None:  # fmt: skip
    """Union-find, with each node's sign relative to its parent. In the end every parent is a root."""
    for row in range(len(parents)):
        for entry in range(pointers[row], pointers[row + 1]):
            column = np.int64(columns[entry])
            if abs(values[entry, 0, 0]) * scales[row] * scales[column] > least:
                (one, sign), (other, other_sign) = _root(row, parents, signs), _root(column, parents, signs)
                if one != other:
                    parents[max(one, other)] = min(one, other)
                    signs[max(one, other)] = -np.sign(values[entry, 0, 0]) * sign * other_sign
    for row in range(len(parents)):  # a parent comes before its children
        signs[row] *= signs[parents[row]]
        parents[row] = parents[parents[row]]


@kernel
def _root(node: int, parents: np.ndarray, signs: np.ndarray) -> tuple[int, float]:
    sign = 1.0
    while parents[node] != node:
        signs[node] *= signs[parents[node]]
        parents[node] = parents[parents[node]]
        sign, node = sign * signs[node], parents[node]
    return node, sign
