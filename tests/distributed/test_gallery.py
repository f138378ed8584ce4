import numpy as np
import pytest
from scipy import sparse

from parcg.errors import InputError
from parcg.gallery import options
from parcg.gallery.matrices import build_model
from parcg.gallery.random import uniform
from parcg.parallel.team import Team
from support import laplacian


def whole(comm, choice):
    return sparse.vstack(comm.allgather(build_model(choice, Team.of(comm)).rows)).toarray()


@pytest.mark.parametrize(
    ("choice", "sides"),
    [
        (options.Poisson1d(size=3), [3]),
        (options.Poisson2d(size=5), [5, 5]),
        (options.Poisson3d(size=4), [4, 4, 4]),
        (options.Poisson3d(size=1), [1, 1, 1]),
        (options.Diffusion3d(size=4, contrast=1), [4, 4, 4]),
        (options.Anisotropic2d(size=5, epsilon=1, angle=30), [5, 5]),
    ],
)
def test_uniform_problems_are_the_laplacian(comm, choice, sides):
    np.testing.assert_allclose(whole(comm, choice), laplacian(*sides).toarray(), atol=1e-15)


@pytest.mark.parametrize(
    "choice",
    [
        options.Diffusion3d(size=4),
        options.Diffusion3d(size=4, points=27, contrast=1e4),
        options.Anisotropic2d(size=6, angle=30),
        options.Elasticity3d(size=3),
        options.Spectrum(eigenvalues=[1, 5, 9], size=23),
    ],
)
def test_matrices_are_spd_and_the_same_on_any_ranks(comm, choice):
    matrix = whole(comm, choice)
    np.testing.assert_allclose(matrix, build_model(choice, Team.alone()).rows.toarray(), rtol=1e-14, atol=1e-15)
    np.testing.assert_array_equal(matrix, matrix.T)
    assert np.linalg.eigvalsh(matrix)[0] > 1e-6


@pytest.mark.parametrize("eigenvalues", [[4.0], [1.0, 2.0], list(np.arange(1.0, 18))])
def test_spectrum_has_its_eigenvalues(comm, eigenvalues):
    np.testing.assert_allclose(np.linalg.eigvalsh(whole(comm, options.Spectrum(eigenvalues=eigenvalues))), eigenvalues)


def test_elasticity_matches_scikit_fem():
    skfem = pytest.importorskip("skfem")
    from skfem.models.elasticity import lame_parameters, linear_elasticity

    model = build_model(options.Elasticity3d(size=3, contrast=1), Team.alone())
    mesh = skfem.MeshHex.init_tensor(np.arange(3.0), np.arange(3.0), np.arange(-1.0, 3))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementHex1()))
    nodes = [np.flatnonzero((point == mesh.p.T).all(axis=1))[0] for point in model.coordinates]
    free = basis.nodal_dofs[:, nodes].T.ravel()
    expected = linear_elasticity(*lame_parameters(1.0, 0.3)).assemble(basis).toarray()[np.ix_(free, free)]
    np.testing.assert_allclose(model.rows.toarray(), expected, atol=1e-13)


def test_a_size_that_cannot_fit_is_refused(comm):
    with pytest.raises(InputError, match="points on one side"):
        build_model(options.Poisson3d(size=1_000_000), Team.of(comm))


def test_random_values_are_uniform_and_follow_the_seed():
    first, second = uniform(np.arange(20000), 0), uniform(np.arange(20000), 1)
    assert np.histogram(first, bins=10, range=(0, 1))[0].min() > 1850
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.03 and abs(np.corrcoef(first[1:], first[:-1])[0, 1]) < 0.03
