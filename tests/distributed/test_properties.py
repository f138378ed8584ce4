"""Products, updates and solves of seeded random matrices that are regular but for a few stray entries, against SciPy.

scripts/test runs these once more with bounds checks, which then cover the kernels' SIMD accesses too.
"""

import numba
import numpy as np
import pytest
from scipy import sparse

import parcg
from parcg.compiled import kernel
from parcg.compiled.processor import CACHE_BYTES
from parcg.compiled.simd import lane_sum, load
from parcg.linalg.layout import describe_layout
from parcg.linalg.matrix import entries_of, rows_of
from parcg.linalg.storage.triangle import WINDOW

LARGE = 110_000  # rows a rank: beyond every sample, 16-bit indices and, with three entries each, the largest cache


def below(size, i, j):
    """A strict lower triangle of ones, with the entries (i, j) or their mirror images."""
    i, j = np.maximum(i, j), np.minimum(i, j)
    kept = (i > j) & (j >= 0) & (i < size)
    return sparse.csr_array((np.ones(kept.sum(), bool), (i[kept], j[kept])), shape=(size, size)).astype(float)


def stencil(size, rng):
    i, (width, depth) = np.arange(size), rng.integers(3, 9, 2) * 4
    steps = [(i[i % width > 0], 1), (i[i // width % depth > 0], width), (i, width * depth)]
    return sum(below(size, rows, rows - distance) for rows, distance in steps)


def band(size, rng, entries=4):
    i = np.repeat(np.arange(size), entries)
    return below(size, i, i - rng.integers(1, min(300, size // 2), len(i)))


def nodes_of(unknowns):
    def nodes(size, rng):
        """A few have lost an unknown."""
        count = size // unknowns + 6
        whole = sparse.kron(band(count, rng, 6) + sparse.eye_array(count), np.ones((unknowns, unknowns)), format="csr")
        kept = np.delete(np.arange(whole.shape[0]), rng.choice(size, 5, replace=False))[:size]
        return sparse.tril(whole[kept][:, kept], -1, format="csr")

    return nodes


def with_hubs(family):
    def hubs(size, rng):
        """Two neighbouring dense rows, of which the later one has the earlier columns."""
        hub, columns = int(rng.integers(size // 2, size - 1)), np.arange(size)
        return family(size, rng) + below(size, hub + (columns < hub // 2), columns)

    return hubs


def shuffled(size, rng):
    entries, order = stencil(size, rng).tocoo(), rng.permutation(size)
    return below(size, order[entries.row], order[entries.col])


def uncoupled(size, rng):
    return sparse.csr_array((size, size))


def strays(size, rng):
    """Anywhere, and at the ends of the matrix and of windows."""
    edges = np.clip([0, 1, WINDOW - 1, WINDOW, size // WINDOW * WINDOW, size - 2, size - 1], 0, size - 1)
    places = np.append(edges, rng.integers(0, size, 14))
    return below(size, *rng.choice(places, (2, rng.choice([2, 4, 12]))))


def filled(lower, rng, values="any"):
    """A diagonally dominant matrix on that pattern."""
    lower = sparse.csr_array(lower, copy=True)
    varied = rng.uniform(0.1, 1, lower.nnz) * rng.choice([-1, 1], lower.nnz)
    lower.data = {
        "any": varied,
        "constant": np.full(lower.nnz, -0.3),
        "single": varied.astype(np.float32).astype(float),
        "complex": varied * np.exp(1j * rng.uniform(0, 7, lower.nnz)),
        "some zero": varied * (rng.random(lower.nnz) < 0.9),
    }[values]
    coupled = lower + lower.T.conj()
    return sparse.csr_array(coupled + sparse.diags_array(1 + 1.5 * abs(coupled).sum(axis=1)))


def shares(rows, seed, comm):
    """Each rank has at least so many rows; but of three ranks, for an odd seed, one has none."""
    counts = np.random.default_rng(seed).integers(rows, rows + rows // 8 + 1, comm.size)
    if comm.size > 2 and seed % 2:
        counts[seed // 2 % 3] = 0
    bounds = np.cumsum([0, *counts])
    return int(bounds[-1]), slice(bounds[comm.rank], bounds[comm.rank + 1])


def assert_is(A, whole, mine, rng, solvers):
    x = rng.normal(size=whole.shape[0]) * (1 + 2j if whole.dtype == complex else 1)
    b = whole @ x
    assert np.all(np.abs((A @ x[mine]).local - b[mine]) <= 1e-13 * (abs(whole) @ np.abs(x))[mine])
    assert (rows_of(A) != whole[mine]).nnz == 0
    for solver in solvers:
        result = solver.solve(b[mine])
        found = np.concatenate(entries_of(A).ownership.team.allgather(result.x.local))
        assert result.converged and np.linalg.norm(b - whole @ found) <= 1.001e-10 * np.linalg.norm(b)


# The pattern, its values, the rows a rank, the format, and the most bytes that this may need for an entry.
FAMILIES = {
    "stencil": (stencil, "any", LARGE, "diagonals (7)", 9),
    "constant stencil": (stencil, "constant", LARGE, "constant diagonals (7)", 1),
    "stencil in single precision": (stencil, "single", LARGE, "diagonals (7)", 5),
    "pairs": (nodes_of(2), "any", LARGE // 4, "2x2 blocks", 11),
    "triples in single precision": (nodes_of(3), "single", LARGE // 4, "3x3 blocks", 6),
    "fours": (nodes_of(4), "any", LARGE // 4, "4x4 blocks", 10),
    "triples with hubs": (with_hubs(nodes_of(3)), "any", LARGE // 4, "3x3 blocks", 12),
    "complex band": (band, "complex", LARGE // 4, "2x2 blocks", 12),
    "band": (band, "any", LARGE, "half CSR", 14),
    "band in single precision": (band, "single", LARGE, "half CSR", 10),
    "shuffled stencil": (shuffled, "any", LARGE, "half CSR", 16),
    "shuffled stencil with hubs": (with_hubs(shuffled), "any", LARGE, "half CSR", 18),
    "only hubs": (with_hubs(uncoupled), "any", LARGE, "half CSR", np.inf),
    "only strays": (uncoupled, "any", LARGE, "half CSR", np.inf),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_a_large_matrix_multiplies_updates_and_solves(comm, name):
    (family, values, rows, storage, most_bytes), seed = FAMILIES[name], list(FAMILIES).index(name)
    rng, (size, mine) = np.random.default_rng([seed, comm.size]), shares(rows, seed, comm)
    pattern = family(size, rng) + strays(size, rng)
    whole = filled(pattern, rng, values)
    A = parcg.Matrix.from_local_rows(whole[mine], comm)
    stored = entries_of(A)
    assert describe_layout(A).reordered == name.startswith("shuffled")
    if len(stored.diagonal):
        assert stored.storage.name == storage and stored._is_large(stored.diagonal)  # so passes join the product
        if most_bytes < np.inf:
            entries = len(stored.lower().values)
            assert 8 * entries > CACHE_BYTES and stored.storage.nbytes <= most_bytes * entries
    solvers = [parcg.Solver(A, method, rtol=1e-10) for method in ("classic", "pipelined")]
    assert_is(A, whole, mine, rng, solvers)
    for later in ("some zero", values):
        whole = filled(pattern, rng, later)
        A.update(whole[mine])
        assert_is(A, whole, mine, rng, solvers[:1])


@pytest.mark.parametrize("rows", [63, 64, 65, WINDOW - 1, WINDOW, WINDOW + 1, 4 * WINDOW + 1])
def test_sizes_on_either_side_of_a_threshold(comm, rows):
    rng, size, mine = np.random.default_rng(rows), rows * comm.size, slice(rows * comm.rank, rows * (comm.rank + 1))
    formats = set()
    for family in (stencil, band, nodes_of(2), nodes_of(3), nodes_of(4), uncoupled, with_hubs(stencil)):
        pattern = family(size, rng) + strays(size, rng)
        A = parcg.Matrix.from_local_rows((whole := filled(pattern, rng))[mine], comm)
        assert_is(A, whole, mine, rng, [])
        A.update((whole := filled(pattern, rng, "some zero"))[mine])
        assert_is(A, whole, mine, rng, [parcg.Solver(A, "classic", rtol=1e-10)])
        formats |= {name.partition(" (")[0] for name in describe_layout(A).storage}
    assert formats == {"half CSR"} if rows < 64 else formats >= {"half CSR", "diagonals", "3x3 blocks"}


@pytest.mark.skipif(not numba.config.BOUNDSCHECK, reason="needs NUMBA_BOUNDSCHECK=1")
def test_the_bounds_checks_reach_simd_accesses():
    total = kernel(lambda values, first: lane_sum(load(values, first, (0, 0, 0, 0))))
    assert total(np.ones(9), 5) == 4
    for first in (-1, 6):
        with pytest.raises(IndexError):
            total(np.ones(9), first)
