import numpy as np
import pytest

from parcg.compiled.calls import Program
from parcg.parallel import reduction
from parcg.parallel.team import Team


@pytest.mark.parametrize("most_direct", [0, 100], ids=["by-mpi", "direct"])
def test_a_sum_in_flight_gives_every_rank_the_same_bits(comm, monkeypatch, most_direct):
    monkeypatch.setattr(reduction, "_MOST_DIRECT", most_direct)
    sums, values = reduction.Reduction(Team.of(comm), 3), np.random.default_rng(0).normal(size=(4, comm.size, 4))
    for step in values:
        *sums.local[:], sums.own_flags[0] = step[comm.rank]
        Program(sums.start() + sums.test())()
        while not sums.is_done[0]:
            Program(sums.test())()
        Program(sums.wait())()
        totals = [*sums.totals, *sums.flags]
        np.testing.assert_allclose(totals, step.sum(axis=0), atol=1e-14)
        assert comm.allgather(totals) == [totals] * comm.size
