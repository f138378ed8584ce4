"""TAO's verdict on a minimum."""

import numpy as np
import pytest

import parcg
from objectives import bowl, shared_out
from parcg.parallel.team import Team
from parcg.reference.availability import petsc_problem
from support import everywhere, random_spd, uneven_range

H, B = random_spd(20), np.linspace(-1, 2, 20)


@pytest.fixture
def team(comm):
    if (problem := petsc_problem(Team.of(comm))) is not None:
        pytest.skip(problem)
    return Team.of(comm)


@pytest.fixture
def tao(team):
    from parcg.reference import tao

    return tao


def local_problem(fun, start, comm):
    return shared_out(fun, len(start), comm), np.asarray(start, float)[uneven_range(len(start), comm)]


@pytest.mark.parametrize("method", ["cg", "bncg", "lmvm"])
def test_tao_stops_at_the_first_iterate_within_gtol(comm, team, tao, method):
    problem = local_problem(bowl(H, B, 1.0), np.zeros(20), comm)
    quick, recorded = (tao.tao_minimize(team, *problem, method, 1e-5, keep_history=keep) for keep in (False, True))
    assert quick.converged and quick.iterations == recorded.iterations
    assert np.abs(bowl(H, B, 1.0)(everywhere(quick.x, comm))[1]).max() == recorded.history[-1]
    assert recorded.history[-1] <= 1e-5 < min(recorded.history[:-1])


def test_a_true_minimum_passes_and_a_spoiled_one_fails(comm, team, tao):
    problem = local_problem(bowl(H, B, 1.0), np.zeros(20), comm)
    result = parcg.minimize(*problem, comm)
    assert tao.validate_minimum(team, *problem, result, 1e-6, 1000).status == "passed"
    assert tao.validate_minimum(team, *problem, result, 1e-6, 2).status == "inconclusive"
    result.x.local[-1:] += 1e-5 * (comm.rank == comm.size - 1)
    assert tao.validate_minimum(team, *problem, result, 1e-6, 1000).status == "failed"


def test_another_local_minimum_is_inconclusive(comm, team, tao):
    def tilted_wells(x):
        return (x * x - 1) ** 2 + 0.3 * x, 4 * x * (x * x - 1) + 0.3

    fun, x0 = local_problem(tilted_wells, [-1.1, -0.9], comm)
    verdict = tao.validate_minimum(team, fun, x0, parcg.minimize(fun, -x0, comm), 1e-6, 1000)
    assert verdict.status == "inconclusive" and "lower stationary point" in verdict.message
