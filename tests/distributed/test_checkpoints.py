import errno
import json
import math
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.io import mmwrite
from scipy.sparse.linalg import spsolve

import parcg
from parcg.api.solver import engine_of
from parcg.cli.checkpoints import format as checkpoint_format
from parcg.cli.checkpoints import signals
from parcg.cli.checkpoints.checkpointer import Checkpointer
from parcg.cli.checkpoints.identity import fingerprint_rows, fingerprint_vectors
from parcg.cli.config.problem_file import load_problem
from parcg.cli.config.settings import CheckpointSettings
from parcg.cli.job.system import build_system
from parcg.parallel.ownership import Ownership
from parcg.parallel.team import Team
from parcg.solvers.control.supervision import Snapshot
from parcg.solvers.options import METHODS
from support import distribute, everywhere, laplacian, part, uneven_range, with_fixed_rows, with_random_values

WHOLE = with_random_values(laplacian(13, 11))
B = np.random.default_rng(1).standard_normal(WHOLE.shape[0])
LARGER = with_random_values(laplacian(48, 45))  # enough for multigrid to have a coarse level
LARGER_B = np.random.default_rng(2).standard_normal(LARGER.shape[0])
SINGULAR = sparse.csr_array(LARGER - sparse.diags_array(LARGER.sum(axis=1)))
FIXED_METHODS = [method for method in METHODS if method != "auto"]  # auto picks one of these by a timing


class Job:
    """A fresh matrix, solver and checkpointer, as a new process would make them."""

    def __init__(self, comm, folder, every=None, whole=WHOLE, b=B, x0=None, partition="rows", **options):
        A = distribute(whole, comm, partition=partition)
        ownership = Ownership.from_local_size(Team.of(comm), len(A.owned))
        self.comm, self.b, self.x0 = comm, part(A, b), None if x0 is None else part(A, x0)
        identity = {
            "matrix": fingerprint_rows(whole[A.owned.start : A.owned.stop], ownership),
            "right-hand side": fingerprint_vectors(self.b, ownership),
        }
        self.checkpointer = Checkpointer(folder, every and CheckpointSettings(**every), ownership, identity)
        self.solver = parcg.Solver(A, **{"rtol": 1e-10} | options)

    def run(self, resume=False, signal_at=None, callback=None):
        def signal_one_rank(state):
            if state.iteration == signal_at and self.comm.rank == self.comm.size - 1:
                signal.raise_signal(signal.SIGUSR1)

        snapshot = self.checkpointer.load() if resume else None
        assert (snapshot is not None) == resume
        try:
            return engine_of(self.solver).run(self.b, self.x0, callback or signal_one_rank, self.checkpointer, snapshot)
        finally:
            signals._received.clear()


@pytest.fixture(autouse=True)
def caught_signals():
    before = {number: signal.getsignal(number) for number in (signal.SIGUSR1, signal.SIGTERM)}
    signals.catch_signals()
    yield
    for number, handler in before.items():
        signal.signal(number, handler or signal.SIG_DFL)


def on_root(comm, action):
    comm.Barrier()
    if comm.rank == 0:
        action()
    comm.Barrier()


def assert_identical(result, expected):
    assert (result.status, result.iterations) == (expected.status, expected.iterations)
    assert np.array_equal(result.x.local, expected.x.local)
    assert np.array_equal(result.history, expected.history)


@pytest.mark.parametrize(
    "options",
    [
        *({"method": method} for method in FIXED_METHODS),
        *({"preconditioner": name} for name in ("none", "block-jacobi", "chebyshev", "amg")),
        {"method": "pipelined-gv", "rtol": 1e-17},  # residual replacement, restarts and stagnation
        {"error_rtol": 1e-12},
        {"partition": "graph"},
        {"nullspace": "constant", "whole": SINGULAR, "b": LARGER_B - LARGER_B.mean()},
        {"x0": LARGER_B[::-1]},
        {"whole": with_fixed_rows(-LARGER, np.arange(0, 2160, 48))},
    ],
    ids=lambda options: "-".join(v if isinstance(v, str) else k for k, v in options.items()),
)
def test_a_run_stopped_again_and_again_ends_bit_for_bit_the_same(comm, shared_path, options):
    options = {"max_iterations": 200, "whole": LARGER, "b": LARGER_B} | options
    expected = Job(comm, shared_path / "unused", **options).run()
    assert not (shared_path / "unused").exists()
    for resume, stop in ((False, expected.iterations // 5), (True, expected.iterations * 2 // 3)):
        stopped = Job(comm, shared_path, **options).run(resume, signal_at=stop)
        assert (stopped.status, stopped.iterations) == ("interrupted", stop + 1)
    assert_identical(Job(comm, shared_path, **options).run(resume=True), expected)


@pytest.mark.parametrize("method", ["classic", "single-reduction", "pipelined-pr", "pipelined-gv"])
@pytest.mark.parametrize("shrink", [True, False])
def test_the_krylov_iteration_goes_on_with_another_number_of_ranks(comm, shared_path, method, shrink):
    expected = Job(comm, shared_path, method=method).run()
    few = comm.Split(comm.rank < (comm.size + 1) // 2)
    in_few = comm.rank < (comm.size + 1) // 2
    if shrink or in_few:
        Job(comm if shrink else few, shared_path, method=method).run(signal_at=20)
    comm.Barrier()
    if in_few or not shrink:
        result = Job(few if shrink else comm, shared_path, method=method).run(resume=True)
        assert result.converged and abs(result.iterations - expected.iterations) <= 1
        # A restart from x would leave this curve at its second step.
        np.testing.assert_allclose(result.history[:35], expected.history[:35], rtol=1e-6)
    few.Free()


def test_a_preconditioner_that_depends_on_the_partition_restarts_from_x(comm, shared_path):
    stopped = Job(comm, shared_path, preconditioner="block-jacobi").run(signal_at=5)
    alone = comm.Split(comm.rank)
    if comm.rank == 0:
        result = Job(alone, shared_path, preconditioner="block-jacobi").run(resume=True)
        assert result.converged and np.array_equal(result.history[:7], stopped.history)
        assert result.history[7] < 0.1 * result.history[0]
        np.testing.assert_allclose(result.x.local, spsolve(WHOLE.tocsc(), B), atol=1e-7)
    alone.Free()


def test_periodic_checkpoints_keep_the_last_two_and_change_nothing(comm, shared_path):
    expected, folder = Job(comm, shared_path).run(), shared_path / "checkpoint"
    for every, last in (({"every_iterations": 10}, 10), ({"every_seconds": 1e-9}, 1)):
        job = Job(comm, folder, every, max_iterations=15 if last > 1 else 2)
        job.run()
        assert job.checkpointer.load().iteration == last
    job = Job(comm, folder, {"every_iterations": 10})
    assert_identical(job.run(resume=True), expected)
    assert job.checkpointer.saved_iteration == (expected.iterations - 1) // 10 * 10
    assert len(os.listdir(folder)) == 2
    comm.Barrier()
    job.checkpointer.discard()
    assert not folder.exists() and job.checkpointer.load() is None


def test_watching_for_a_signal_costs_no_message(comm, shared_path, monkeypatch):
    def messages(iterations):
        job, calls = Job(comm, shared_path, {"every_seconds": 1e6}, max_iterations=iterations), []
        with monkeypatch.context() as patch:
            for name in ("_reduce", "broadcast", "allgather", "barrier"):
                original = getattr(Team, name)
                patch.setattr(Team, name, lambda *a, _call=original, **k: calls.append(1) or _call(*a, **k))
            job.run()
        return len(calls)

    assert messages(30) == messages(3) > 0


def test_a_full_disk_on_one_rank_costs_only_the_checkpoints(comm, shared_path, monkeypatch, capsys):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def fill_the_disk(state):
        if state.iteration == 25 and comm.rank == comm.size - 1:
            monkeypatch.setattr(os, "fsync", full)

    expected = Job(comm, shared_path).run()
    assert_identical(Job(comm, shared_path, {"every_iterations": 10}).run(callback=fill_the_disk), expected)
    warnings = capsys.readouterr().err
    if comm.rank == 0:
        assert "No checkpoint of iteration 30" in warnings and "No space left" in warnings
        assert "iteration 20 is kept" in warnings
        assert os.listdir(shared_path) == ["000002"]
    else:
        assert not warnings
    assert_identical(Job(comm, shared_path).run(resume=True), expected)


def test_a_checkpoint_that_fails_leaves_no_empty_folder(comm, shared_path, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(checkpoint_format, "write_synced", full)
    Job(comm, shared_path / "checkpoint").run(signal_at=3)
    comm.Barrier()
    assert not os.listdir(shared_path)


def test_checkpoints_are_whole_on_a_stand_in_for_nfs_that_remembers_what_a_name_stood_for(
    comm, shared_path, monkeypatch, capsys
):
    looked_up, write = {}, checkpoint_format.write_synced

    def write_as_a_client(path, buffers):
        folder = looked_up.setdefault(path.parent, os.open(path.parent, os.O_RDONLY))
        write(Path(f"/proc/self/fd/{folder}", path.name), buffers)

    if comm.rank > 0 and os.path.isdir("/proc/self/fd"):  # rank 0's client sees its own renames
        monkeypatch.setattr(checkpoint_format, "write_synced", write_as_a_client)
    job = Job(comm, shared_path, {"every_iterations": 5}, max_iterations=17)
    job.run()
    assert job.checkpointer.load().iteration == 15
    on_root(comm, lambda: shutil.rmtree(shared_path / "000003"))
    assert job.checkpointer.load().iteration == 10
    assert not capsys.readouterr().err


def test_another_problems_checkpoint_is_never_deleted(comm, shared_path, capsys):
    folder = shared_path / "checkpoint"
    Job(comm, folder).run(signal_at=3)
    other = Job(comm, folder, b=-B)
    other.checkpointer.discard()
    assert Job(comm, folder).checkpointer.load().iteration == 4
    other.run(signal_at=7)
    assert ("checkpoint.kept-1" in capsys.readouterr().err) == (comm.rank == 0)
    assert other.checkpointer.load().iteration == 8
    assert Job(comm, shared_path / "checkpoint.kept-1").run(resume=True).converged


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


DAMAGE = {
    "flipped": flip_a_bit,
    "cut": lambda path: path.write_bytes(path.read_bytes()[:-3]),
    "zeroed": lambda path: path.write_bytes(bytes(path.stat().st_size)),
    "missing": lambda path: path.unlink(),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("file", ["manifest.json", "series.f64", "rank-{}.f64"])
def test_damage_falls_back_on_the_checkpoint_before_and_then_is_refused(comm, shared_path, capsys, damage, file):
    file = file.format(comm.size - 1)
    expected = Job(comm, shared_path, {"every_iterations": 10}, max_iterations=25).run()
    on_root(comm, lambda: DAMAGE[damage](shared_path / "000002" / file))
    job = Job(comm, shared_path, max_iterations=25)
    assert_identical(job.run(resume=True), expected)
    assert job.checkpointer.saved_iteration == 10
    assert ("000002 is damaged" in capsys.readouterr().err) == (comm.rank == 0)

    on_root(comm, lambda: DAMAGE[damage](shared_path / "000001" / file))
    with pytest.raises(parcg.InputError, match=r"000001 is damaged.*without --resume"):
        job.checkpointer.load()


def test_a_later_format_is_refused(comm, shared_path):
    job = Job(comm, shared_path)
    job.run(signal_at=3)
    on_root(comm, lambda: (shared_path / "000001/manifest.json").write_text(json.dumps({"format_version": 4})))
    with pytest.raises(parcg.InputError, match="format version 4"):
        job.checkpointer.load()


def test_another_matrix_or_right_hand_side_is_refused(comm, shared_path):
    Job(comm, shared_path).run(signal_at=3)
    matrix, b = WHOLE.copy(), B.copy()
    matrix[140, 140] = np.nextafter(matrix[140, 140], np.inf)
    b[[0, 141]] = b[[141, 0]]
    for changed, cause in (({"whole": matrix}, "matrix"), ({"b": b}, "right-hand side"), ({"b": -B}, "right-hand")):
        with pytest.raises(parcg.InputError, match=f"different {cause}"):
            Job(comm, shared_path, **changed).run(resume=True)
    assert Job(comm, shared_path).run(resume=True).converged


def test_fingerprints_do_not_depend_on_the_ranks(comm):
    whole = with_random_values(laplacian(150, 140))  # several chunks on a rank
    columns, owned = np.random.default_rng(0).random((whole.shape[0], 4)), uneven_range(whole.shape[0], comm)
    spread, alone = Ownership.from_local_size(Team.of(comm), len(owned)), Ownership.even(Team.alone(), len(columns))
    assert fingerprint_rows(whole[owned.start : owned.stop], spread) == fingerprint_rows(whole, alone)
    assert fingerprint_vectors(columns[owned.start : owned.stop], spread) == fingerprint_vectors(columns, alone)
    assert fingerprint_vectors(columns[:, ::-1], alone) != fingerprint_vectors(columns, alone)


def test_fingerprints_stay_those_of_format_version_1():
    def by_hand(position, value):
        mixed = position * 0x9E3779B97F4A7C15 % 2**64 ^ int(np.float64(value).view(np.uint64))
        for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            mixed = (mixed ^ mixed >> 32) * multiplier % 2**64
        return mixed ^ mixed >> 32

    alone, entries, n = Ownership.even(Team.alone(), len(B)), WHOLE.todok().items(), len(B)
    assert fingerprint_vectors(B, alone) == f"{n}:{sum(map(by_hand, range(n), B)) % 2**64:016x}"
    total = sum(by_hand(int(i * n + j), value) for (i, j), value in entries)
    assert fingerprint_rows(WHOLE, alone) == f"{n}:{total % 2**64:016x}"


@pytest.mark.parametrize("rhs", ["manufactured", "random"])
@pytest.mark.parametrize("matrix", ["{gallery: diffusion3d, size: 6}", "{gallery: elasticity3d, size: 4}", "A.mtx"])
def test_a_problem_file_has_one_identity_on_any_ranks_and_partition(comm, shared_path, matrix, rhs):
    def write_files():
        mmwrite(shared_path / "A.mtx", WHOLE, symmetry="symmetric")
        (shared_path / "problem.yaml").write_text(f"matrix: {matrix}\nrhs: {rhs}")

    def identity(team, *overrides):
        return build_system(load_problem(shared_path / "problem.yaml", overrides), team, keep_rows=False).identity

    on_root(comm, write_files)
    assert identity(Team.of(comm)) == identity(Team.of(comm), "partition=graph") == identity(Team.alone())


def test_a_snapshot_comes_back_as_it_was_even_with_more_ranks_than_rows(comm, shared_path):
    team, x = Team.of(comm), np.array([math.pi, -0.0, math.nan])
    writers, readers = Ownership.from_local_size(team, len(uneven_range(3, comm))), Ownership.even(team, 3)
    scalars = {"best": math.inf, "nested": [{"é\n": 0.1 + 0.2, "none": None}], "count": np.int64(2**60 + 1)}
    series = {"empty": np.empty(0), "norms": np.array([5e-324, math.inf])}
    Checkpointer(shared_path, None, writers, {}).save(Snapshot(7, scalars, series, {"x": x[list(writers.owned)]}))
    loaded = Checkpointer(shared_path, None, readers, {}).load()
    assert (loaded.iteration, loaded.scalars) == (7, scalars)
    np.testing.assert_equal(loaded.series, series)
    assert everywhere(loaded.vectors["x"], comm).tobytes() == x.tobytes()
