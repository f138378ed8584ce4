"""The multigrid finds nodes and near-null vectors from the matrix alone."""

import functools

import numpy as np
import pytest
from scipy import sparse

import parcg
from benchmarks import structure_models
from parcg.api.solver import engine_of
from parcg.gallery.matrices import build_model
from parcg.gallery.options import Elasticity3d
from parcg.linalg.operator import backend_of
from parcg.parallel.team import Team
from parcg.preconditioners.amg.finest import Finest
from parcg.preconditioners.amg.node_matrix import NodeMatrix
from parcg.preconditioners.amg.nodes import find_nodes
from support import distribute, everywhere, laplacian, uneven_range


def line(points):
    """The stiffness, mass and slope matrices of linear elements with free ends."""
    step = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(points - 1, points))
    mean = abs(step) / 2
    return step.T @ step, mean.T @ mean + step.T @ step / 12, step.T @ mean


def plane_strain(nx, ny):
    """Bilinear squares, with y counted fastest; and the nodes' positions."""
    (Kx, Mx, Sx), (Ky, My, Sy) = line(nx), line(ny)
    xx, yy, xy = sparse.kron(Kx, My), sparse.kron(Mx, Ky), sparse.kron(Sx, Sy.T)
    terms = (xx, [[3.5, 0], [0, 1]]), (yy, [[1, 0], [0, 3.5]]), (xy, [[0, 1.5], [1, 0]]), (xy.T, [[0, 1], [1.5, 0]])
    whole = sum(sparse.kron(term, np.array(moduli)) for term, moduli in terms) / 2.6
    return sparse.csr_array(whole), np.indices((nx, ny)).reshape(2, -1).T * 1.0


@functools.cache
def exported(axes, order):
    """Elasticity with zeros dropped and a few unknowns removed; and each row's node."""
    whole = build_model(Elasticity3d(size=10), Team.alone()).rows if axes == 3 else plane_strain(90, 20)[0][40:, 40:]
    node, axis = np.divmod(np.arange(whole.shape[0]), axes)
    rows = np.flatnonzero((axis > 0) | (node < node[-1] - 15))
    if order == "by axis":
        rows = rows[np.argsort(axis[rows], kind="stable")]
    elif order == "random":
        rows = np.random.default_rng(0).permutation(rows)
    whole = sparse.csr_array(whole[rows][:, rows]).sorted_indices()
    whole.data[np.abs(whole.data) < 1e-12 * whole.max()] = 0.0
    whole.eliminate_zeros()
    return whole, node[rows]


def nodes_of(whole, comm):
    backend = backend_of(distribute(whole, comm))
    return find_nodes(NodeMatrix(Finest(backend.map, backend.numbering, None).parts()), backend.numbering), backend


def set_up(whole, comm, **options):
    A = distribute(whole, comm)
    return A, parcg.Solver(A, method="classic", preconditioner={"type": "amg", **options})


def iterations(whole, A, solver, comm):
    """Of a solve whose residual SciPy confirms."""
    b = whole @ np.random.default_rng(0).normal(size=whole.shape[0]) / np.sqrt(whole.diagonal())
    result = solver.solve(b[A.owned.start : A.owned.stop])
    assert np.linalg.norm(b - whole @ everywhere(result.x, comm)) <= 1e-8 * np.linalg.norm(b)
    return result.iterations


@pytest.mark.parametrize("order", ["by node", "by axis", "random"])
@pytest.mark.parametrize("axes", [2, 3])
def test_nodes_are_found_in_any_order(comm, axes, order):
    whole, node = exported(axes, order)
    found, backend = nodes_of(whole, comm)
    firsts = everywhere(backend.numbering.to_user(found.firsts), comm).astype(int)
    assert found.size == axes
    assert np.mean(node[firsts] == node) > 0.99
    assert len(set(firsts)) < 1.02 * len(set(node))


def test_scalar_elements_have_no_nodes(comm):
    cubic = np.array([[148, -189, 54, -13], [-189, 432, -297, 54], [54, -297, 432, -189], [-13, 54, -189, 148.0]])
    K = sum(sparse.block_diag([np.zeros((k, k)), cubic, np.zeros((45 - k, 45 - k))]) for k in range(0, 48, 3))
    assert nodes_of(sparse.csr_array(sparse.kron(K, abs(K)) + sparse.kron(abs(K), K)), comm)[0] is None
    assert nodes_of(laplacian(40, 40), comm)[0] is None


@pytest.mark.parametrize("order", ["by node", "by axis", "random"])
def test_elasticity_from_the_matrix_alone(comm, order):
    whole = exported(2, order)[0]
    A, solver = set_up(whole, comm)
    assert engine_of(solver).M.rounds >= 1 and "search" in str(solver)
    assert iterations(whole, A, solver, comm) <= 28


def test_a_fine_mesh_whose_nodes_have_their_unknowns_in_varying_order(comm):
    skfem = pytest.importorskip("skfem")
    from skfem.models.elasticity import linear_elasticity

    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 10, 241), np.linspace(0, 1, 37))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP1()))
    free = np.random.default_rng(0).permutation(np.flatnonzero(basis.doflocs[0] > 0))
    whole = sparse.csr_array(linear_elasticity(0.6, 0.4).assemble(basis))[free][:, free]
    assert iterations(whole, *set_up(whole, comm), comm) <= 45


def test_a_shell_from_the_matrix_alone(comm):
    whole = sparse.csr_array(structure_models.plate(32)[0])
    A, solver = set_up(whole, comm)
    assert engine_of(solver).M.sizes[0].block_size == 6
    assert iterations(whole, A, solver, comm) <= iterations(whole, *set_up(whole, comm, block_size=1), comm) / 4


@pytest.mark.parametrize("declared", [False, True])
def test_a_floating_body(comm, declared):
    whole, points = plane_strain(60, 30)
    modes = np.column_stack([np.tile(np.eye(2), (1800, 1)), (points[:, ::-1] * [-1, 1]).ravel()])
    A, b = distribute(whole, comm), whole @ np.random.default_rng(0).normal(size=3600)
    nullspace = modes[uneven_range(3600, comm)] if declared else None
    result = parcg.solve(A, b[A.owned.start : A.owned.stop], preconditioner="amg", nullspace=nullspace)
    assert np.linalg.norm(b - whole @ everywhere(result.x, comm)) <= 1e-8 * np.linalg.norm(b)
    assert result.iterations <= 25


def test_padded_nodes_follow_new_values_and_are_built_anew(comm):
    whole = exported(2, "by axis")[0]
    A, solver = set_up(whole, comm)
    M, before = engine_of(solver).M, iterations(whole, A, solver, comm)
    A.update(sparse.csr_array(1e4 * whole[list(uneven_range(whole.shape[0], comm))]))
    solver.refresh()
    assert abs(iterations(1e4 * whole, A, solver, comm) - before) <= 2
    version = M.version
    M.rebuild()
    assert M.version > version and abs(iterations(1e4 * whole, A, solver, comm) - before) <= 3


def test_too_few_hints_are_a_start(comm):
    whole = plane_strain(90, 20)[0][40:, 40:]
    translations = np.tile(np.eye(2), (whole.shape[0] // 2, 1))[uneven_range(whole.shape[0], comm)]
    A, solver = set_up(whole, comm, near_nullspace=translations)
    assert [size.block_size for size in engine_of(solver).M.sizes[:2]] == [2, 4]
    assert iterations(whole, A, solver, comm) <= 22


def test_a_good_cycle_is_not_searched_and_the_search_comes_to_an_end(comm):
    whole = sparse.csr_array(plane_strain(40, 30)[0] + sparse.eye_array(2400))
    A, solver = set_up(whole, comm)
    M, before = engine_of(solver).M, iterations(whole, A, solver, comm)
    assert M.sizes[0].block_size == 2 and M._modes is None
    assert not all(M.improve() for _ in range(6)) and M._modes is not None
    assert iterations(whole, A, solver, comm) <= before


@pytest.mark.parametrize("normal", [(1.0, 0.0), (0.8, 0.6)])
@pytest.mark.parametrize("stiffness", [1e2, 1e6])
def test_contact_springs(comm, stiffness, normal):
    block, points = plane_strain(50, 50)
    nodes = sparse.eye_array(2500, format="csr")
    gap = sparse.kron(sparse.hstack([nodes[-50:], -nodes[:50]]), np.array([normal]))
    whole = sparse.csr_array(sparse.block_diag([block, block]) + stiffness * gap.T @ gap)[100:-100, 100:-100]
    points = np.vstack([points, points + np.array([49, 0])])[50:-50]
    A, solver = set_up(whole, comm, coordinates=points[uneven_range(len(points), comm)])
    assert iterations(whole, A, solver, comm) <= 40


@pytest.mark.parametrize("side", [64, 128])
def test_complex_phases(comm, side):
    phases = sparse.diags_array(np.exp(2j * np.pi * np.random.default_rng(0).random(side**2)))
    whole = sparse.csr_array(phases @ laplacian(side, side) @ phases.conj())
    whole = sparse.csr_array(whole + whole.conj().T) / 2
    assert iterations(whole, *set_up(whole, comm), comm) <= 25
