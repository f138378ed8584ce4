"""Ways to build a Matrix, and the messages behind them."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse

import parcg
from parcg.linalg.checks import Origin, require_symmetry
from parcg.linalg.distributed import DistributedMatrix
from parcg.linalg.operator import backend_of
from parcg.linalg.split import split_rows
from parcg.parallel import exchange
from parcg.parallel.halo import Halo
from parcg.parallel.ownership import Ownership
from parcg.parallel.team import Team
from support import distribute, everywhere, laplacian, part, random_spd, tridiagonal

MATRIX = random_spd(200)
X = np.sin(np.arange(200.0))


def assert_is_the_matrix(A, comm):
    np.testing.assert_allclose(everywhere(A @ part(A, X), comm), MATRIX @ X, atol=1e-13)


def test_from_global_balances_nonzeros_and_ignores_other_ranks(comm):
    heavy = sparse.block_diag([np.ones((40, 40)) + np.eye(40), sparse.eye_array(1600)], format="csr")
    A = parcg.Matrix.from_global(heavy if comm.rank == 0 else None, comm=comm)
    assert abs(heavy[A.owned.start : A.owned.stop].nnz - 3200 / comm.size) <= 40
    assert_is_the_matrix(parcg.Matrix.from_global(MATRIX.toarray(), comm=comm), comm)


@pytest.mark.parametrize("choose_sizes", [False, True])
def test_triples_from_any_rank_are_summed_at_their_owners(comm, choose_sizes):
    entries = MATRIX.tocoo()
    i, j, values = np.tile(entries.row, 2), np.tile(entries.col, 2), np.tile(entries.data / 2, 2)
    mine = np.random.default_rng(0).integers(0, max(comm.size - 1, 1), len(i)) == comm.rank
    local_size = 200 * (comm.rank == comm.size - 1) if choose_sizes else None
    A = parcg.Matrix.from_triples(i[mine], j[mine], values[mine], 200, comm=comm, local_size=local_size)
    assert_is_the_matrix(A, comm)
    assert not choose_sizes or len(A.owned) == local_size


def test_a_bad_triple_on_one_rank_is_refused_on_all(comm):
    with pytest.raises(parcg.InputError, match=r"columns\[0\] is 7, outside 0 to 2"):
        parcg.Matrix.from_triples([0], [7 * (comm.rank == comm.size - 1)], [1.0], 3, comm=comm)


def test_vectors(comm):
    A = distribute(MATRIX, comm)
    x = A.vector(part(A, X))
    assert x.dot(A @ x) == pytest.approx(X @ MATRIX @ X)
    for scale in (1e-200, 1.0, 1e200):
        assert A.vector(part(A, scale * X)).norm() == pytest.approx(scale * np.linalg.norm(X), rel=1e-12, abs=0)
    whole = x.gather()
    assert whole is None if comm.rank else np.array_equal(whole, X)


def test_sub_communicators_solve_different_systems_at_once(comm):
    half = comm.Split(comm.rank % 2)
    whole = tridiagonal(20 + 7 * (comm.rank % 2))
    A = distribute(whole, half)
    half.Free()  # the matrix outlives the caller's communicator
    x = parcg.solve(A, np.ones(len(A.owned)), rtol=1e-12).x.gather()
    assert x is None or np.allclose(whole @ x, 1)


def test_the_callers_messages_are_left_alone(comm):
    inbox = np.zeros(1)
    pending = comm.Irecv(inbox, MPI.ANY_SOURCE, MPI.ANY_TAG)
    A = distribute(MATRIX, comm)
    assert parcg.solve(A, part(A, X)).converged and not pending.Test()
    comm.Barrier()
    comm.Send(np.array([7.0]), (comm.rank + 1) % comm.size)
    pending.Wait()
    assert inbox[0] == 7


def test_long_messages_go_in_pieces(comm, monkeypatch):
    monkeypatch.setattr(exchange, "MESSAGE_LIMIT", 20)
    assert [len(piece) for piece in exchange.pieces(np.zeros(6))] == [20, 20, 8]
    assert_is_the_matrix(parcg.Matrix.from_global(MATRIX, comm=comm), comm)


def test_a_rank_talks_only_to_its_neighbours(comm):
    halo = backend_of(parcg.Matrix.from_global(laplacian(10, 50), comm=comm)).map.halo
    neighbours = {comm.rank - 1, comm.rank + 1} & set(range(comm.size))
    assert set(halo.sources) == set(halo.targets) == neighbours
    assert len(halo.ghosts) == 10 * len(neighbours)


def test_global_indices_beyond_32_bits(comm):
    """The ranks own the last rows of a matrix of 2^40; the rows before them belong to nobody and are never touched."""
    team, offset = Team.of(comm), 2**40
    ownership = Ownership(team, offset + Ownership.even(team, 200).starts)
    mine = slice(ownership.owned.start - offset, ownership.owned.stop - offset)
    rows = MATRIX[mine]
    rows = sparse.csr_array((rows.data, rows.indices + np.array([offset]), rows.indptr), (rows.shape[0], offset + 200))
    y = np.empty(ownership.local_size)
    split = split_rows(rows, ownership.owned.start)
    halo = Halo(ownership, split.ghosts)
    DistributedMatrix(require_symmetry(rows, split, halo, Origin()), halo).apply(X[mine], y)
    np.testing.assert_allclose(y, (MATRIX @ X)[mine], atol=1e-13)
    assert Halo(ownership, np.array([offset + 199])).fetch(X[mine])[0] == X[199]
