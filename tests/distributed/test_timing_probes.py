import numpy as np
import pytest

from parcg.cli.timing import probes as timing_probes
from parcg.cli.timing.files import Machine
from parcg.cli.timing.solves import Bench
from parcg.parallel.ownership import Ownership
from parcg.parallel.team import Team
from support import laplacian, uneven_range


def test_counted_halos_are_those_of_a_dense_count(comm):
    whole = laplacian(8, 8, 8)
    owned = uneven_range(512, comm)
    ownership = Ownership.from_local_size(Team.of(comm), len(owned))
    counted = {halo.ranks: halo for halo in timing_probes.count_halos(whole[owned.start : owned.stop], ownership)}
    assert max(counted) == 512
    for ranks in (16, 32, 512):
        share = 512 // ranks
        needs = (whole.toarray() != 0).reshape(ranks, share, ranks, share).any(axis=1)
        needs[np.arange(ranks), np.arange(ranks)] = False
        assert counted[ranks].ghosts == needs.sum(axis=(1, 2)).max()
        assert counted[ranks].neighbours == needs.any(axis=2).sum(axis=1).max()


@pytest.mark.parametrize(
    ("processors", "quota", "cores"),
    [(lambda rank: {rank}, np.inf, np.inf), (lambda rank: {0, 1}, np.inf, 2), (lambda rank: set(range(64)), 1.5, 1.5)],
    ids=["each bound to its own", "sharing two", "a container's quota"],
)
def test_oversubscription(comm, monkeypatch, processors, quota, cores):
    monkeypatch.setattr(timing_probes.platform, "node", lambda: "one")
    monkeypatch.setattr(timing_probes, "_allowed_processors", lambda: processors(comm.rank))
    monkeypatch.setattr(timing_probes, "_processor_quota", lambda: quota)
    machine = timing_probes.describe_machine(Team.of(comm))
    assert (machine.nodes, machine.ranks_per_node, machine.oversubscribed) == (1, comm.size, comm.size > cores)


@pytest.mark.parametrize(("preconditioner", "exchanges"), [("jacobi", 1), ("{type: chebyshev, degree: 3}", 1 + 3)])
def test_an_iterations_halo_exchanges_are_counted(comm, tmp_path, preconditioner, exchanges):
    problem = tmp_path / "problem.yaml"
    problem.write_text(f"matrix: {{gallery: poisson2d, size: 30}}\nsolver: {{preconditioner: {preconditioner}}}")
    measured = Bench(problem, Team.of(comm), Machine("", 1, 1, False, 0.0)).measure("classic", 1).measurement
    neighbours = min(comm.size - 1, 2)  # each sends a line of the grid
    assert (measured.traffic.exchanges, measured.traffic.values) == (
        exchanges * bool(neighbours),
        exchanges * 30 * neighbours,
    )
