"""The estimates from CG's coefficients, against dense eigenvalues and the true error."""

import numpy as np
import pytest
from scipy import linalg, sparse

import parcg
from parcg.gallery.matrices import build_model
from parcg.gallery.options import Anisotropic2d, Diffusion3d, Elasticity3d
from parcg.parallel.team import Team
from support import distribute, everywhere, laplacian, part, random_spd

every_cg = pytest.mark.parametrize("method", ["classic", "single-reduction", "pipelined-pr", "pipelined-gv"])


@pytest.fixture(scope="module")
def matrices():
    models = Diffusion3d(size=6, contrast=1e3), Anisotropic2d(size=14, angle=30), Elasticity3d(size=4)
    wholes = [laplacian(120), laplacian(15, 12), random_spd(150), *(build_model(m, Team.alone()).rows for m in models)]
    return [sparse.csr_array(whole) for whole in wholes]


def energy(whole, x):
    return np.sqrt(x @ (whole @ x))


@every_cg
@pytest.mark.parametrize("preconditioner", ["none", "jacobi"])
def test_the_condition_number_is_within_five_per_cent(comm, matrices, method, preconditioner):
    for whole in matrices:
        A, b = distribute(whole, comm), np.random.default_rng(0).normal(size=whole.shape[0])
        result = parcg.solve(A, part(A, b), method=method, preconditioner=preconditioner)
        weights = np.diag(whole.diagonal()) if preconditioner == "jacobi" else None
        extremes = linalg.eigvalsh(whole.toarray(), weights)[[0, -1]]
        assert result.converged
        assert result.eigenvalue_range == pytest.approx(extremes, rel=0.05)
        assert result.condition_number == pytest.approx(extremes[1] / extremes[0], rel=0.05)


@every_cg
@pytest.mark.parametrize("with_start", [False, True])
def test_the_error_estimate_tracks_the_true_error(comm, matrices, method, with_start):
    for whole in matrices[1:]:
        A, (exact, start) = distribute(whole, comm), np.random.default_rng(0).normal(size=(2, whole.shape[0]))
        path = [part(A, with_start * start)]
        result = parcg.solve(
            A, part(A, whole @ exact), path[0] if with_start else None, method,
            callback=lambda state, path=path: path.append(state.x.local),
        )  # fmt: skip
        errors = [energy(whole, x - exact) for x in np.hstack(comm.allgather(np.array(path)))]
        ratios = result.error_history / errors * energy(whole, exact)
        assert ratios[: len(ratios) // 2] == pytest.approx(1, rel=0.01)
        assert 0.9 < ratios.min() <= ratios.max() < 10


@every_cg
@pytest.mark.parametrize("error_rtol", [1e-4, 1e-9])
def test_error_rtol_delivers_what_the_residual_does_not(comm, matrices, method, error_rtol):
    for whole in matrices:
        A, exact = distribute(whole, comm), 3 + np.random.default_rng(0).normal(size=whole.shape[0])
        loose, tight = (
            parcg.solve(A, part(A, whole @ exact), method=method, rtol=1e-2, error_rtol=wanted)
            for wanted in (None, error_rtol)
        )
        errors = [energy(whole, everywhere(result.x, comm) - exact) / energy(whole, exact) for result in (loose, tight)]
        assert tight.converged and tight.error_history[-1] <= error_rtol
        assert errors[1] <= error_rtol < errors[0]


def test_an_error_rtol_below_rounding_is_not_claimed(comm):
    A = distribute(laplacian(60), comm)
    with pytest.warns(parcg.ConvergenceWarning, match="error_rtol"):
        result = parcg.solve(A, part(A, 1 / np.arange(1, 61)), error_rtol=1e-20)
    assert result.converged and result.relative_residual <= 1e-8 and result.error_history[-1] > 1e-20
