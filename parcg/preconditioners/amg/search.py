"""Searches for near-null vectors with the cycle that is to be improved, as in bootstrap AMG.

Vectors are in working order. Everything is collective.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from parcg.compiled import kernel
from parcg.compiled.calls import Program
from parcg.compiled.simd import load, spread, store, zeros
from parcg.linalg.arrays import mix_bits
from parcg.linalg.distributed import DistributedMatrix
from parcg.linalg.linear_map import LinearMap
from parcg.linalg.storage.triangle import LocalRows
from parcg.preconditioners.amg.block_rows import release_free_pages

_MOST_STEPS = 12
_SETTLED = 0.2  # of the eigenvalues' logarithm: the fall that is still to come
_INDEPENDENT = 1e-10
_SOLVED = 1e-7  # the share of the energy that a last step adds


class Trial(NamedTuple):
    energy: float  # of the iterate: the higher, the smaller its error
    lowest: float  # an upper bound for the eigenvalues of M A


def noise(numbers: np.ndarray, count: int) -> np.ndarray:
    """Random columns that depend only on the rows' `numbers`."""
    return mix_bits(numbers[:, None] * count + np.arange(1, count + 1)).view(np.int64) * 2.0**-63


def trial(A: LinearMap, M: LinearMap, b: np.ndarray, steps: int = 10) -> Trial:
    """A few steps of CG, and the Lanczos matrix that they make."""
    team, residual, (scaled, direction, image) = A.ownership.team, b.copy(), np.zeros((3, len(b)))
    precondition, multiply = Program(M.bind(residual, scaled)), Program(A.bind(direction, image))
    factor, energy, before = np.zeros((steps + 1,) * 2), 0.0, np.inf
    for step in range(1, steps + 1):
        precondition()
        gamma: Any = np.float64(team.sum(residual @ scaled))
        direction *= (beta := gamma / before)
        direction += scaled
        multiply()
        alpha, before = gamma / team.sum(direction @ image), gamma
        residual -= alpha * image
        factor[step, step - 1 : step + 1] = np.sqrt(beta) * factor[step - 1, step - 1], alpha**-0.5
        energy += alpha * gamma
        if team.broadcast(not alpha * gamma > _SOLVED * energy):
            break
    lowest = np.linalg.svd(np.nan_to_num(factor[1 : step + 1, 1 : step + 1]), compute_uv=False)[-1] ** 2
    return team.broadcast(Trial(energy, lowest))


def untied_diagonal(A: DistributedMatrix, nodes: np.ndarray) -> np.ndarray:
    """What is left of each diagonal entry when the most tightly coupled unknown of another node is free to follow.

    With the diagonal itself for masses, the lowest modes would all sit at the penalty springs.
    """
    nodes, inverses = (np.concatenate([own, A.halo.fetch(own)]) for own in (nodes, 1 / A.diagonal))
    _tightest(A.lower(), 0, nodes, inverses, ties := np.zeros(len(nodes)))
    _tightest(A.ghost_rows(), size := len(A.diagonal), nodes, inverses, ties)
    return np.maximum(A.diagonal - ties[:size], 1e-12 * A.diagonal)


def lowest_modes(
    A: LinearMap, M: LinearMap, masses: np.ndarray, start: np.ndarray, is_first: bool
) -> tuple[np.ndarray, float]:
    """Columns nearer to the lowest of A x = λ diag(masses) x, by Knyazev's LOBPCG (2001), and how many times λ fell.

    Only the first round ends early. If another is needed, what looked settled was a cycle too poor to make progress.
    """
    release_free_pages(6 * start.nbytes)
    team, count, work, levels = A.ownership.team, start.shape[1], np.empty_like(start), []
    vectors = np.zeros((2, 3, *start.shape))  # the iterates, their last changes and the new directions; A times those
    products = np.zeros((2, 3 * count, 3 * count))  # among the three, through the masses and through A
    directions, vectors[0, 2] = vectors[0, 2], start
    multiply, precondition = Program(A.bind(directions, vectors[1, 2])), Program(M.bind(work, directions))
    while True:
        multiply()
        _inner_products(vectors, masses, (0,) * count, new := np.zeros((2, 3 * count, count)))
        new = team.sum(new)
        products[:, :, -count:], products[:, -count:] = new, new.swapaxes(1, 2)
        if (ritz := team.from_root(partial(_ritz_pairs, products[0], products[1], count))) is None:
            return start, 0.0
        values, weights = ritz
        _combine(vectors, masses, (0,) * count, weights, values, work)
        change = np.hstack([weights, weights * (np.arange(3 * count) >= count)[:, None]])
        products[:, :-count, :-count] = change.T @ products @ change
        levels.append(team.broadcast(np.log(values.clip(1e-15)).mean()))
        if len(levels) > _MOST_STEPS or (is_first and _is_settled(-np.diff(levels))):
            return vectors[0, 0].copy(), np.exp(levels[0] - levels[-1])
        precondition()


def _is_settled(falls: np.ndarray) -> bool:
    """A poor cycle makes small but steady progress, so the falls are continued as a geometric series."""
    if len(falls) < 2:
        return len(falls) == 1 and falls[0] < _SETTLED / 2
    return falls[-1] ** 2 < _SETTLED * (falls[-2] - falls[-1])


def _ritz_pairs(gram: np.ndarray, energies: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The lowest, in a basis that may be dependent. None if too little of it is left."""
    if not np.isfinite(gram + energies).all():
        return None
    scales = 1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
    lengths, axes = np.linalg.eigh(gram * scales * scales[:, None])
    kept = lengths > _INDEPENDENT
    orthonormal = axes[:, kept] / np.sqrt(lengths[kept]) * scales[:, None]
    values, vectors = np.linalg.eigh(orthonormal.T @ energies @ orthonormal)
    return (values[:count], orthonormal @ vectors[:, :count]) if len(values) >= count else None


@kernel
def _tightest(A: LocalRows, offset: int, nodes: np.ndarray, inverses: np.ndarray, ties: np.ndarray) -> None:
    for row in range(len(A.pointers) - 1):
        for entry in range(np.uint64(A.pointers[row]), np.uint64(A.pointers[row + 1])):
            column, value = np.uint64(offset + A.columns[entry]), A.values[entry]
            if nodes[column] != nodes[row]:
                ties[row] = max(ties[row], value * inverses[column] * value)
                ties[column] = max(ties[column], value * inverses[row] * value)


@kernel
def _inner_products(vectors: np.ndarray, masses: np.ndarray, k: tuple, sums: np.ndarray) -> None:
    """Of all three with the new directions, through the masses and through A."""
    size, count = len(masses), len(k)
    for first in range(0, size, 32):  # so many rows stay in the cache
        for column in range(3 * count):
            weighted = energy = zeros(k)
            part, place = divmod(column, count)
            for row in range(first, min(first + 32, size)):
                factor = vectors[0, part, np.uint64(row), place]
                weighted += spread(factor * masses[np.uint64(row)], k) * load(vectors, (2 * size + row) * count, k)
                energy += spread(factor, k) * load(vectors, (5 * size + row) * count, k)
            store(sums, column * count, load(sums, column * count, k) + weighted)
            store(sums, (3 * count + column) * count, load(sums, (3 * count + column) * count, k) + energy)


@kernel
def _combine(
    vectors: np.ndarray, masses: np.ndarray, k: tuple, weights: np.ndarray, values: np.ndarray, residuals: np.ndarray
) -> None:
    """The next iterates and changes, and the iterates' residuals."""
    size, count = len(masses), len(k)
    for row in range(size):
        for side in range(2):
            total = zeros(k)
            for part in range(2, -1, -1):
                for column in range(count):
                    total += spread(vectors[side, part, row, column], k) * load(
                        weights, (part * count + column) * count, k
                    )
                store(vectors, ((3 * side + part) * size + row) * count, total)
        scaled = spread(masses[row], k) * load(values, 0, k) * load(vectors, row * count, k)
        store(residuals, row * count, total - scaled)
