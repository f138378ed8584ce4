"""The multigrid on matrices that give it no help: hubs, graphs, stretched cells, and bases with no constant vector."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components

import parcg
from parcg.api.solver import engine_of
from parcg.preconditioners.amg import hierarchy
from support import distribute, everywhere, laplacian, part, random_spd


def iterations(whole, comm, b=None, nullspace=None):
    """Of a solve whose residual SciPy confirms, with levels that stay in bounds."""
    whole = sparse.csr_array(whole)
    b = np.random.default_rng(0).normal(size=whole.shape[0]) if b is None else b
    A = distribute(whole, comm, partition="rows")
    solver = parcg.Solver(A, method="classic", preconditioner="amg", rtol=1e-7, nullspace=nullspace)
    result = solver.solve(part(A, b))
    assert np.linalg.norm(b - whole @ everywhere(result.x, comm)) <= 1e-7 * np.linalg.norm(b)
    assert engine_of(solver).M.operator_complexity <= 3
    return result.iterations


def graph_laplacian(i, j, weights, n):
    links = sparse.csr_array((weights * (i != j), (i, j)), shape=(n, n))
    return sparse.csr_array(sparse.diags_array((links + links.T).sum(axis=1)) - links - links.T)


def scale_free(n, rng):
    later = np.arange(1, n)
    i, j = np.r_[later, (n * rng.random(2 * n) ** 4).astype(int)], np.r_[later // 3, rng.integers(0, n, 2 * n)]
    order = rng.permutation(n)
    return graph_laplacian(order[i], order[j], 10 ** rng.uniform(-3, 3, len(i)), n)


def line_elements(points, stiffness=((1, -1), (-1, 1)), mass=((1 / 3, 1 / 6), (1 / 6, 1 / 3))):
    """The stiffness and mass matrices of a line. An element's first two functions are its ends' hats."""
    h, degree = np.diff(points), len(mass) - 1
    unknowns = degree * np.arange(len(h))[:, None] + [0, degree, *range(1, degree)]
    places = np.repeat(unknowns, degree + 1, axis=1).ravel(), np.tile(unknowns, degree + 1).ravel()
    return [sparse.csr_array((np.outer(f, m).ravel(), places)) for f, m in ((1 / h, stiffness), (h, mass))]


@pytest.mark.parametrize("bodies", [1, 5])
@pytest.mark.parametrize("first", [True, False])
def test_dense_rows_fill_no_level_in(comm, bodies, first):
    plate = laplacian(70, 70) + 1e-3 * bodies * sparse.eye_array(4900)
    links = sparse.csr_array(np.full((bodies, 4900), -1e-3))
    whole = sparse.block_array([[4.9 * sparse.eye_array(bodies), links], [links.T, plate]], format="csr")
    order = np.arange(4900 + bodies)[:: 1 if first else -1]
    assert iterations(whole[order][:, order], comm) <= 18


def test_a_scale_free_graph_in_random_order(comm):
    rng = np.random.default_rng(0)
    b = rng.normal(size=8000)
    assert iterations(scale_free(8000, rng), comm, b - b.mean(), "constant") <= 30


def test_a_dense_level_that_just_fits_does_not_end_the_hierarchy(comm, monkeypatch):
    rng = np.random.default_rng(0)
    A = distribute(scale_free(20_000, rng), comm, partition="rows")

    def sizes_within(complexity):
        monkeypatch.setattr(hierarchy, "_MOST_COMPLEXITY", complexity)
        return engine_of(parcg.Solver(A, method="classic", preconditioner="amg", nullspace="constant")).M.sizes

    finest, smoothed, *_ = sizes_within(100.0)
    sizes = sizes_within(1 + 1.01 * smoothed.nonzeros / (hierarchy._SHARE * finest.nonzeros))
    assert sizes[1].nonzeros < smoothed.nonzeros and len(sizes) > 2


def test_a_graph_in_hundreds_of_pieces(comm):
    rng = np.random.default_rng(0)
    whole = sparse.csr_array(sparse.block_diag([scale_free(n, rng) for n in [2000, *rng.integers(2, 20, 300)]]))
    order = rng.permutation(whole.shape[0])
    whole, b = whole[order][:, order], rng.normal(size=len(order))
    _, piece = connected_components(whole)
    assert iterations(whole, comm, b - (np.bincount(piece, b) / np.bincount(piece))[piece]) <= 30


def test_a_random_graph_whose_levels_do_not_shrink(comm):
    assert iterations(random_spd(6000, entries_a_row=10), comm) <= 15


def test_a_weight_of_its_own_on_every_edge(comm):
    edges = sparse.coo_array(sparse.tril(laplacian(90, 90), -1))
    weights = 10 ** np.random.default_rng(0).uniform(-6, 0, edges.nnz)
    held = sparse.diags_array(1.0 * (np.arange(8100) % 500 == 0))
    assert iterations(graph_laplacian(edges.row, edges.col, weights, 8100) + held, comm) <= 22


def test_bricks_that_flatten_towards_a_wall(comm):
    y = np.r_[0, np.cumsum(1.25 ** np.arange(36))]
    (Kx, Mx), (Ky, My), (Kz, Mz) = map(line_elements, (np.arange(15) / 15, y / y[-1], np.arange(14) / 50))
    Kx, Mx = Kx[1:, 1:], Mx[1:, 1:]
    whole = sum(sparse.kron(sparse.kron(z, x), y) for z, x, y in ((Kz, Mx, My), (Mz, Kx, My), (Mz, Mx, Ky)))
    assert iterations(whole, comm) <= 30


@pytest.mark.parametrize("angle", [0.3, 1.0])
def test_anisotropy_at_an_angle_to_the_grid(comm, angle):
    K, M = (matrix[1:-1, 1:-1] for matrix in line_elements(np.arange(72.0)))
    slope, c, s = sparse.diags_array([-0.5, 0.5], offsets=[-1, 1], shape=K.shape), np.cos(angle), np.sin(angle)
    whole = (c * c + 1e-3) * sparse.kron(K, M) + (s * s + 1e-3) * sparse.kron(M, K)
    assert iterations(whole - 2 * c * s * sparse.kron(slope, slope), comm) <= 28


def test_unknowns_with_units_and_signs_of_their_own(comm):
    rng, plain = np.random.default_rng(0), laplacian(80, 80)
    units = sparse.diags_array(rng.choice([-1, 1], 6400) * 10 ** rng.uniform(-1, 1, 6400))
    assert iterations(units @ plain @ units, comm) <= iterations(plain, comm) + 5


def test_a_hierarchical_basis(comm):
    t = np.polynomial.Polynomial([0, 1])
    basis = [1 - t, t, t * (1 - t), t * (1 - t) * (1 - 2 * t)]
    stiffness, mass = ([[(f.deriv(k) * g.deriv(k)).integ()(1) for f in basis] for g in basis] for k in (1, 0))
    K, M = (matrix[1:, 1:] for matrix in line_elements(np.arange(41.0), stiffness, mass))
    assert iterations(sparse.kron(K, M) + sparse.kron(M, K), comm) <= 35
