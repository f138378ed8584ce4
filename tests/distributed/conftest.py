"""These tests run on 1, 2, 3 and 5 ranks. A failure on one rank ends them all, since the others may be waiting."""

import sys

import pytest
from mpi4py import MPI


@pytest.fixture
def comm():
    return MPI.COMM_WORLD


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.parent.name == "distributed":
            item.add_marker(pytest.mark.mpi)


def pytest_runtest_logreport(report):
    world = MPI.COMM_WORLD
    if report.failed and world.size > 1:
        print(f"\nFAILED {report.nodeid} on rank {world.rank}\n{report.longreprtext}", file=sys.__stderr__, flush=True)
        world.Abort(1)


@pytest.fixture
def shared_path(comm, tmp_path):
    """A temporary folder that is the same on every rank."""
    yield comm.bcast(tmp_path)
    comm.Barrier()
