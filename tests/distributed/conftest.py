"""These tests run on 1, 2, 3 and 5 ranks. A failure on one rank ends them all, since the others may be waiting."""

import sys

import pytest
from mpi4py import MPI

# Long, and about numerics more than messages. Three ranks are already uneven, and one of them is empty.
ON_ONE_AND_THREE_RANKS = (
    "accuracy", "diagnostics", "hard_numbers", "minimize", "minimize_hard", "public_files", "recycling", "theory",
    "verdicts", "as_assembled", "singular", "error_estimate", "auto",
)  # fmt: skip
RANK_COUNTS = dict.fromkeys(ON_ONE_AND_THREE_RANKS, (1, 3)) | {"properties": (1, 2, 3)}


@pytest.fixture
def comm():
    return MPI.COMM_WORLD


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.parent.name == "distributed":
            item.add_marker(pytest.mark.mpi)
            counts = RANK_COUNTS.get(item.path.stem.removeprefix("test_"))
            if counts and MPI.COMM_WORLD.size not in counts:
                item.add_marker(pytest.mark.skip(reason=f"runs on {' and '.join(map(str, counts))} ranks"))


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


@pytest.fixture
def save(comm, shared_path):
    """Writes text or bytes to a file that all ranks see. Its usual name never tells the format."""

    def write(content, name="input.dat"):
        comm.Barrier()
        if comm.rank == 0:
            (shared_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        comm.Barrier()
        return shared_path / name

    return write
