"""Results on a file system that is shared, or full. Both are stand-ins; test_hosts.py fills a real one."""

import errno
import fcntl
import os
import shutil
from types import SimpleNamespace

import numpy as np
import pytest

import parcg
from parcg.cli.config.settings import OutputSettings, Settings
from parcg.cli.output.results import require_room, write_results
from parcg.gallery.options import Poisson1d
from parcg.io.writers import write_vectors
from parcg.parallel.ownership import Ownership
from parcg.parallel.team import Team
from support import uneven_range

X = np.random.default_rng(0).random(1001)
PAGE = 4096


@pytest.fixture
def ownership(comm):
    return Ownership.from_local_size(Team.of(comm), len(uneven_range(len(X), comm)))


def mine(ownership):
    return X[ownership.owned.start : ownership.owned.stop]


@pytest.mark.parametrize("format", ["npy", "mtx", "petsc"])
def test_every_value_arrives_on_a_stand_in_for_nfs(comm, shared_path, ownership, monkeypatch, format):
    """Each rank is a client as in Linux's nfs_can_extend_write: it sends its own copy of a page from the start."""
    cached, pwrite = bytearray(30 * len(X)), os.pwrite

    def write_as_a_client(descriptor, data, offset):
        cached[offset : offset + len(data)] = bytes(data)
        start = offset if fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_DSYNC else offset // PAGE * PAGE
        pwrite(descriptor, cached[start : offset + len(data)], start)
        return len(data)

    write_vectors(whole := shared_path / f"whole-{comm.rank}", X, Ownership.even(Team.alone(), len(X)), format)
    monkeypatch.setattr(os, "pwrite", write_as_a_client)
    write_vectors(shared_path / "x", mine(ownership), ownership, format)
    assert (shared_path / "x").read_bytes() == whole.read_bytes()


def test_a_disk_without_room_for_the_solution_is_refused(comm, shared_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(total=2**30, free=10 * 2**20))
    require_room(OutputSettings(directory=shared_path / "a/b"), Team.of(comm), 2**20 // comm.size)
    with pytest.raises(parcg.InputError, match=r"need 33.1 MiB.*has 10.0 MiB free"):
        require_room(OutputSettings(directory=shared_path, format="mtx"), Team.of(comm), 2**20 // comm.size)


def test_results_that_one_rank_cannot_write_are_saved_elsewhere(comm, shared_path, ownership, monkeypatch):
    def full_unless_at_home(path, flags, *rest, os_open=os.open, **options):
        if flags & os.O_DSYNC and comm.rank == comm.size - 1 and "/home/parcg-results" not in str(path):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return os_open(path, flags, *rest, **options)

    (shared_path / "home").mkdir(exist_ok=True)
    monkeypatch.chdir(shared_path)
    monkeypatch.delenv("SCRATCH", raising=False)
    monkeypatch.setenv("HOME", str(shared_path / "home"))
    monkeypatch.setattr(os, "open", full_unless_at_home)
    settings = Settings(matrix=Poisson1d(size=len(X)), output=OutputSettings(directory=shared_path / "results"))
    with pytest.raises(parcg.InputError, match=r"(?s)No space left.*Converged.*saved in") as refusal:
        write_results(settings, ownership, mine(ownership), {"iteration": [0]}, {"message": "Converged", "seconds": {}})
    (refuge,) = shared_path.glob("**/parcg-results-*")
    assert str(refuge) in str(refusal.value) and np.array_equal(np.load(refuge / "solution.npy"), X)
    assert not os.listdir(shared_path / "results")
