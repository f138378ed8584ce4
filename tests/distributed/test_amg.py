"""The stages of the multigrid against SciPy, and its convergence on the problems that it is meant for."""

import functools
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import parcg
from parcg.api.solver import engine_of
from parcg.gallery.matrices import build_model
from parcg.gallery.options import Anisotropic2d, Elasticity3d
from parcg.linalg.operator import backend_of
from parcg.parallel.team import Team
from parcg.preconditioners.amg.candidates import near_null_vectors
from parcg.preconditioners.amg.finest import Finest
from parcg.preconditioners.amg.hierarchy import coarsen, smoother_of
from parcg.preconditioners.amg.node_matrix import NodeMatrix
from parcg.preconditioners.amg.nodes import Nodes
from parcg.preconditioners.amg.prolongation import SmoothedAggregation
from parcg.preconditioners.options import AmgOptions
from support import distribute, everywhere, laplacian, part, uneven_range, with_random_values


@functools.cache
def elasticity(size=7):
    model = build_model(Elasticity3d(size=size), Team.alone())
    return model.rows, model.coordinates


def rigid_body_modes(coordinates):
    turns = [np.cross(axis, coordinates).ravel() for axis in np.eye(3)]
    return np.column_stack([np.tile(np.eye(3), (len(coordinates), 1)), *turns])


def floating(whole):
    off = whole - sparse.diags_array(whole.diagonal())
    return sparse.csr_array(off - sparse.diags_array(off.sum(axis=1)))


def truss(side=7):
    """Springs between near points, held nowhere: the null space is the rigid-body modes."""
    points = np.indices((side,) * 3).reshape(3, -1).T + np.random.default_rng(0).uniform(-0.1, 0.1, (side**3, 3))
    i, j = np.nonzero(np.triu(np.linalg.norm(points - points[:, None], axis=2) < 1.7, 1))
    columns = np.hstack([3 * i[:, None] + np.arange(3), 3 * j[:, None] + np.arange(3)])
    entries = np.hstack([points[i] - points[j], points[j] - points[i]])
    stretch = sparse.csr_array((entries.ravel(), columns.ravel(), 6 * np.arange(len(i) + 1)))
    return sparse.csr_array(stretch.T @ stretch), points


def share(values, comm):
    return values[uneven_range(len(values), comm)]


def iterations(whole, comm, nullspace=None, partition="rows", **options):
    """Of a solve whose residual SciPy confirms."""
    b = whole @ np.random.default_rng(0).normal(size=whole.shape[0]).cumsum()
    A = distribute(whole, comm, partition=partition)
    result = parcg.solve(A, part(A, b), preconditioner={"type": "amg", **options}, nullspace=nullspace)
    assert np.linalg.norm(b - whole @ everywhere(result.x, comm)) <= 1e-8 * np.linalg.norm(b)
    return result.iterations


def whole_matrix(rows, global_columns, column_count, comm):
    local = rows._replace(columns=global_columns[rows.columns]).to_scipy(column_count).tocoo().tocsr()
    return sparse.csr_array(sparse.vstack(comm.allgather(local)))


def levels(whole, comm, threshold, **options):
    """Every level's whole matrix, and the whole prolongations between them."""
    A = distribute(whole, comm)
    candidates, size = near_null_vectors(AmgOptions(**options), numbering := backend_of(A).numbering, None)
    matrices, prolongations = [], []
    finest = Finest(backend_of(A).map, numbering, Nodes.consecutive(numbering, size) if size > 1 else None)
    first, aggregation = NodeMatrix(finest.parts()), SmoothedAggregation(threshold)

    def record(level):
        columns = np.concatenate([np.array(level.nodes.owned, int), level.halo.ghosts])
        matrices.append(whole_matrix(level.full, columns, level.nodes.global_size, comm))

    def coarsening(level, vectors):
        record(level)  # before it is halved
        return aggregation(level, vectors)

    for level, _, P, coarse in coarsen(first, smoother_of(first), finest.by_nodes(candidates), coarsening, False):
        if P is not None:
            prolongations.append(whole_matrix(P.rows, P.coarse_nodes, coarse.global_size, comm))
        elif len(matrices) == len(prolongations):
            record(level)
    return matrices, prolongations


@pytest.mark.parametrize("problem", ["scalar", "scattered", "elasticity"])
def test_each_level_is_the_galerkin_product(comm, problem):
    whole, options = with_random_values(laplacian(110, 100)), {}
    if problem == "scattered":
        order = np.random.default_rng(0).permutation(3000)
        whole = laplacian(60, 50)[order][:, order]
    elif problem == "elasticity":
        whole, options = elasticity(12)[0], {"coordinates": share(elasticity(12)[1], comm)}
    matrices, prolongations = levels(whole, comm, 0.1, **options)
    assert len(matrices) >= 3
    assert abs(matrices[0] - whole).max() < 1e-14 * whole.max()
    for fine, P, coarse in zip(matrices, prolongations, matrices[1:], strict=False):
        unused = sparse.diags_array(1.0 * (abs(P).sum(axis=0) == 0))
        assert abs(P.T @ fine @ P + unused - coarse).max() < 1e-12
        assert abs(coarse - coarse.T).max() < 1e-15


@pytest.mark.parametrize("problem", ["scalar", "truss"])
def test_the_prolongation_reproduces_null_vectors_across_ranks(comm, problem):
    whole, null, options = floating(with_random_values(laplacian(30, 30))), np.ones((900, 1)), {}
    if problem == "truss":
        whole, points = truss()
        null, options = rigid_body_modes(points), {"coordinates": share(points, comm)}
    P = levels(whole, comm, 0.1, **options)[1][0].toarray()
    np.testing.assert_allclose(P @ np.linalg.lstsq(P, null, rcond=1e-12)[0], null, atol=1e-9)
    owner = everywhere(np.full(len(uneven_range(len(P), comm)), comm.rank), comm)
    assert comm.size == 1 or any(len(set(owner[column != 0])) > 1 for column in P.T)


@pytest.mark.parametrize("side", [12, 36])
def test_poisson_needs_few_iterations_at_any_size(comm, side):
    assert iterations(laplacian(side, side, side), comm) <= 15


def test_levels_shrink_onto_fewer_ranks_and_print(comm):
    solver = parcg.Solver(distribute(laplacian(36, 36, 36), comm), preconditioner="amg")
    ranks = [size.ranks for size in engine_of(solver).M.sizes]
    assert ranks == sorted(ranks, reverse=True)
    assert ranks[-1] == 1
    assert ranks[1] > 1 or comm.size == 1
    assert 1 < engine_of(solver).M.operator_complexity < 1.8
    assert all(words in str(solver) for words in ("46,656", "operator complexity 1.", "solved directly"))
    assert len(set(comm.allgather(str(solver)))) == 1


def test_rows_scattered_over_the_ranks_do_not_fill_the_levels_in(comm):
    order = np.random.default_rng(0).permutation(16**3)
    A = distribute(laplacian(16, 16, 16)[order][:, order], comm)
    solver = parcg.Solver(A, preconditioner="amg")
    assert engine_of(solver).M.operator_complexity <= 3
    assert solver.solve(np.ones(len(A.owned))).iterations <= 20


def test_anisotropy(comm):
    assert iterations(build_model(Anisotropic2d(size=70, epsilon=1e-4), Team.alone()).rows, comm) <= 20


def test_jumping_coefficients(comm):
    conductivity = np.kron(10 ** np.random.default_rng(0).uniform(0, 8, (8, 8)), np.ones((8, 8))).ravel()
    edges = sparse.coo_array(laplacian(64, 64))
    edges.data = edges.data * np.minimum(conductivity[edges.row], conductivity[edges.col])
    assert iterations(floating(edges) + sparse.diags_array(conductivity * (np.arange(4096) < 64)), comm) <= 25


def test_isolated_and_penalty_rows(comm):
    grid = laplacian(40, 40) + sparse.diags_array(1e20 * (np.arange(1600) % 53 == 0))
    whole = sparse.csr_array(sparse.block_diag([sparse.eye_array(300), grid]))
    A = distribute(whole, comm)
    result = parcg.solve(A, np.ones(len(A.owned)), preconditioner="amg")
    np.testing.assert_allclose(everywhere(result.x, comm), spsolve(whole, np.ones(1900)), rtol=1e-6)
    assert result.iterations <= 18


def test_a_diagonal_matrix_is_only_relaxed(comm):
    assert iterations(sparse.diags_array(np.arange(1.0, 500), format="csr"), comm) == 1


@pytest.mark.parametrize("declared", [True, False])
def test_singular_scalar_problem(comm, declared):
    assert iterations(floating(laplacian(60, 50)), comm, nullspace="constant" if declared else None) <= 16


def test_separate_floating_parts(comm):
    sides = [(40, 30), (2, 1), (3, 3), (20, 20)]
    whole = sparse.csr_array(sparse.block_diag([floating(laplacian(*pair)) for pair in sides]))
    null = sparse.block_diag([np.ones((a * b, 1)) for a, b in sides]).toarray()
    assert iterations(whole, comm, nullspace=share(null, comm)) <= 18


def test_a_null_vector_that_is_not_constant_is_used(comm):
    scales = np.random.default_rng(0).choice([-3.0, 0.5, 1.0], 1600)
    whole = sparse.csr_array(sparse.diags_array(scales) @ floating(laplacian(40, 40)) @ sparse.diags_array(scales))
    assert iterations(whole, comm, nullspace=share(1 / scales, comm)) <= 18
    assert iterations(whole, comm, near_nullspace=share(1 / scales, comm)) <= 18


def test_floating_elastic_body(comm):
    whole, points = truss()
    null = share(rigid_body_modes(points), comm)
    assert iterations(whole, comm, nullspace=null, coordinates=share(points, comm)) <= 20


@pytest.mark.parametrize("partition", ["rows", "graph"])
@pytest.mark.parametrize("given", ["nodes", "rows", "on one rank", "modes"])
def test_rigid_body_modes_in_any_form_wherever_ranks_cut_the_nodes(comm, monkeypatch, partition, given):
    monkeypatch.setattr("parcg.preconditioners.amg.adaptive._POOR", 0.0)  # a search would find what is not given
    if partition == "graph":
        pytest.importorskip("pymetis")
    whole, points = elasticity(11)
    options = {
        "nodes": {"coordinates": share(points + 1e6, comm)},
        "rows": {"coordinates": share(np.repeat(points, 3, axis=0), comm), "block_size": 3},
        "on one rank": {"coordinates": points if comm.rank == 0 else []},
        "modes": {"near_nullspace": share(rigid_body_modes(points), comm), "block_size": np.int64(3)},
    }[given]
    count = iterations(whole, comm, partition=partition, **options)
    assert count <= 22
    assert count < 0.8 * iterations(whole, comm, partition=partition, block_size=3)


def test_a_cycle_with_blocks_is_symmetric_and_definite(comm):
    whole, points = elasticity(7)
    A = distribute(whole, comm)
    M = engine_of(parcg.Solver(A, preconditioner={"type": "amg", "coordinates": share(points, comm)})).M
    probes = np.random.default_rng(comm.rank).normal(size=(8, len(A.owned)))
    images = np.empty_like(probes)
    for probe, image in zip(probes, images, strict=True):
        M.apply(probe, image)
    projected = comm.allreduce(probes @ images.T)
    np.testing.assert_allclose(projected, projected.T, atol=1e-13 * projected.max())
    assert np.linalg.eigvalsh(projected)[0] > 0


def test_nodes_survive_a_local_reordering(comm, monkeypatch):
    monkeypatch.setattr("parcg.linalg.ordering.survey", lambda *_: SimpleNamespace(badly_divided=False, scattered=True))
    shuffle = np.random.default_rng(comm.rank).permutation
    monkeypatch.setattr("parcg.linalg.ordering.banded_in_place", lambda graph: shuffle(graph.ownership.owned))
    whole, points = elasticity(11)
    assert backend_of(distribute(whole, comm)).numbering.reordered
    assert iterations(whole, comm, coordinates=share(points, comm)) <= 22


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"block_size": 5}, "no multiple"),
        ({"coordinates": np.zeros((5, 2))}, "how many unknowns a node"),
        ({"coordinates": np.zeros((12, 3))}, "how many unknowns a node"),
        ({"coordinates": np.zeros((5, 2)), "block_size": 2}, "6 nodes"),
        ({"coordinates": np.zeros((2, 6))}, "transpose"),
        ({"coordinates": np.zeros((0, 2))}, "empty"),
        ({"coordinates": np.full((6, 2), np.nan)}, "nan"),
        ({"coordinates": np.zeros((6, 2)), "near_nullspace": np.ones(12)}, "not both"),
        ({"near_nullspace": np.ones((12, 13))}, "limit"),
        ({"near_nullspace": np.zeros((12, 1))}, "is zero"),
        ({"near_nullspace": np.ones((40, 1))}, "shape"),
    ],
)
def test_bad_options_are_refused_on_every_rank(comm, options, words):
    options = {key: share(value, comm) if np.ndim(value) else value for key, value in options.items()}
    with pytest.raises(parcg.InputError, match=words):
        parcg.Solver(distribute(laplacian(4, 3), comm), preconditioner={"type": "amg", **options})


def problem_named(name, comm):
    if name == "elasticity":
        return elasticity(9)[0], {"type": "amg", "coordinates": share(elasticity(9)[1], comm)}
    return with_random_values(laplacian(*{"scalar": (70, 60), "direct": (9, 8)}[name])), "amg"


def applied(solver, x):
    out = np.full_like(x, np.nan)
    engine_of(solver).M.apply(x, out)
    return out


@pytest.mark.parametrize(("problem", "width"), [("scalar", 8), ("direct", 2), ("elasticity", 2)])
def test_columns_together_equal_columns_alone(comm, problem, width):
    whole, choice = problem_named(problem, comm)
    A = distribute(whole, comm, partition="rows")
    solver = parcg.Solver(A, preconditioner=choice)
    columns = np.random.default_rng(comm.rank).normal(size=(len(A.owned), width))
    alone = np.column_stack([applied(solver, column.copy()) for column in columns.T])
    np.testing.assert_allclose(applied(solver, columns), alone, atol=1e-12 * np.abs(alone).max(initial=0))


@pytest.mark.parametrize("problem", ["scalar", "direct", "elasticity"])
def test_a_refresh_follows_the_values(comm, problem):
    whole, choice = problem_named(problem, comm)
    A, mine = distribute(whole, comm, partition="rows"), list(uneven_range(whole.shape[0], comm))
    solver = parcg.Solver(A, preconditioner=choice)
    x = np.random.default_rng(comm.rank).normal(size=len(mine))
    before = applied(solver, x)
    for factor in (1e-16, 3.0):  # M scales inversely, up to the rounding of the stored entries
        A.update(factor * whole[mine])
        solver.refresh()
        np.testing.assert_allclose(factor * applied(solver, x), before, atol=1e-4 * np.abs(before).max(initial=0))

    heated = sparse.csr_array(whole + sparse.diags_array(whole.diagonal() * np.linspace(0, 1, whole.shape[0]) ** 4))
    A.update(heated[mine])
    solver.refresh()
    result = solver.solve(x)
    assert result.iterations <= parcg.solve(A, x, preconditioner=choice).iterations + 2
    b = everywhere(x, comm)
    assert np.linalg.norm(b - heated @ everywhere(result.x, comm)) <= 1e-8 * np.linalg.norm(b)
