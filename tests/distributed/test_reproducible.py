import math

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse

import parcg
from parcg.cli.config.problem_file import load_problem
from parcg.cli.job.linear import run_linear
from parcg.linalg.arrays import dot
from parcg.parallel.team import Team
from support import distribute, everywhere, laplacian, part, random_spd, with_random_values


def rounded_differently():
    whole = with_random_values(abs(laplacian(25, 41)) + abs(random_spd(1025, entries_a_row=1)))
    whole.data *= 1 + 1e-15 * np.random.default_rng(0).normal(size=whole.nnz)
    return whole


WHOLE = rounded_differently()
B = np.random.default_rng(1).normal(size=1025)


def bits(result, comm):
    return everywhere(result.x, comm).tobytes(), result.history.tobytes(), result.relative_residual, result.message


@pytest.mark.parametrize("preconditioner", ["none", "jacobi", "chebyshev"])
@pytest.mark.parametrize("method", ["classic", "pipelined"])
def test_any_ranks_and_partition_give_the_bits_of_one_rank(comm, method, preconditioner):
    outcomes = []
    for ranks, partition in ((MPI.COMM_SELF, "rows"), (comm, "rows"), (comm, "graph")):
        A = distribute(WHOLE, ranks, partition=partition)
        solver = parcg.Solver(A, method=method, preconditioner=preconditioner, rtol=2e-15, reproducible=True)
        outcomes.append(bits(result := solver.solve(part(A, B), part(A, B[::-1])), ranks))
    assert outcomes[0] == outcomes[1] == outcomes[2]
    np.testing.assert_allclose(everywhere(result.x, comm), np.linalg.solve(WHOLE.toarray(), B), atol=1e-12)


def test_so_do_a_null_space_an_update_and_complex_values(comm):
    singular, outcomes = WHOLE - sparse.diags_array(WHOLE.sum(axis=1)), []
    b = singular @ (B + 1j * B[::-1])
    for ranks in (MPI.COMM_SELF, comm):
        A = distribute(2 * singular, ranks)
        solver = parcg.Solver(A, nullspace="constant", reproducible=True)
        A.update(singular[A.owned.start : A.owned.stop])
        results = [solver.solve(part(A, b.real)), solver.solve(b[A.owned.start : A.owned.stop])]
        outcomes.append([bits(result, ranks) for result in results])
    assert outcomes[0] == outcomes[1]
    np.testing.assert_allclose(everywhere(results[0].x, comm), B - B.mean(), atol=1e-6)


def test_sums_of_blocks_are_exact(comm):
    team = Team.of(comm).duplicate()
    team.sum_block = 1
    rng = np.random.default_rng(0)
    wide = rng.normal(size=300) * 10.0 ** rng.integers(-320, 300, 300)
    for values in (np.r_[wide, 3e-310, -wide], wide, np.r_[wide, np.inf], np.array([np.finfo(float).max])):
        own = values[comm.rank :: comm.size]
        assert dot(team, own, np.ones(len(own))) == pytest.approx(math.fsum(values), rel=3e-16, abs=0)


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"preconditioner": "amg"}, "changes with the partition"),
        ({"preconditioner": "block-jacobi"}, "changes with the partition"),
        ({"method": "auto"}, "chooses by timing"),
        ({"method": "single-reduction"}, "fixed order"),
    ],
)
def test_the_rest_is_refused_with_the_reason(comm, settings, reason):
    with pytest.raises(parcg.InputError, match=reason):
        parcg.Solver(distribute(WHOLE, comm), reproducible=True, **settings)
    with pytest.raises(parcg.InputError, match="needs a Matrix"):
        parcg.Solver(parcg.Operator(np.negative, 3, comm=comm), reproducible=True)


@pytest.mark.parametrize(("method", "preconditioner"), [("classic", "chebyshev"), ("pipelined", "jacobi")])
def test_a_job_resumed_on_other_ranks_has_the_same_bits(comm, shared_path, method, preconditioner):
    def run(ranks, folder, *overrides, resume=False):
        if ranks is comm or comm.rank == 0:
            settings = load_problem(
                shared_path / "problem.yaml", [f"output.directory={shared_path / folder}", *overrides]
            )
            run_linear(settings, Team.of(ranks), resume)
        comm.Barrier()
        return [(shared_path / folder / name).read_bytes() for name in ("solution.npy", "history.csv")]

    if comm.rank == 0:
        solver = f"{{method: {method}, preconditioner: {preconditioner}, reproducible: true}}"
        text = f"matrix: {{gallery: diffusion3d, size: 11}}\nvalidate: none\nsolver: {solver}"
        (shared_path / "problem.yaml").write_text(text)
    comm.Barrier()
    whole = run(comm, "whole")
    assert run(comm, "resumed", "solver.max_iterations=7", "checkpoint.every_iterations=5") != whole
    comm.Barrier()
    assert run(MPI.COMM_SELF, "resumed", resume=True) == whole
