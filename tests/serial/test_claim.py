"""One job at a time in an output directory. Other hosts, and Lustre's and NFS's locks, are stand-ins here."""

import errno
import fcntl
import json
import os
import platform

import pytest

from parcg.cli.output import claim
from parcg.cli.output.claim import CLAIM, claimed
from parcg.errors import InputError


def no_locks(*arguments):
    raise OSError(errno.ENOSYS, "Function not implemented")


@pytest.fixture(autouse=True)
def short_beats(monkeypatch):
    monkeypatch.setattr(claim, "BEAT", 0.002)
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)


@pytest.mark.parametrize(
    ("host", "flock"),
    [(platform.node(), fcntl.flock), ("other", fcntl.flock), ("other", lambda *_: None), ("other", no_locks)],
    ids=["same-host", "flock", "localflock", "noflock"],
)
def test_a_second_job_is_refused_while_the_first_runs(tmp_path, monkeypatch, host, flock):
    directory = tmp_path / "new/results"
    monkeypatch.setattr(claim, "PATIENCE", 100_000)
    monkeypatch.setattr(fcntl, "flock", flock)
    with claimed(directory, print):
        monkeypatch.setattr(platform, "node", lambda: host)
        with pytest.raises(InputError, match=f"Another job.*process {os.getpid()}"), claimed(directory, print):
            pass
        assert (directory / CLAIM).exists()
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize(
    ("left", "still_locked", "waits"),
    [
        ({"host": platform.node()}, False, False),
        ({"host": "other"}, False, True),
        ({"host": "other"}, True, True),  # NFS keeps the lock of a node that has died
        ({"host": "other", "job": "7", "restarts": None}, True, False),  # requeued
        ({"host": "other", "job": "7", "restarts": "1"}, False, True),  # another step of the same job
        ("cut off", False, True),
    ],
)
def test_a_job_that_has_died_or_been_requeued_keeps_nobody_out(tmp_path, monkeypatch, left, still_locked, waits):
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    (tmp_path / CLAIM).write_text(json.dumps(left))
    said = []
    with (tmp_path / CLAIM).open() as old:
        if still_locked:
            fcntl.flock(old, fcntl.LOCK_EX)
        with claimed(tmp_path, said.append):
            assert json.loads((tmp_path / CLAIM).read_text())["process"] == os.getpid()
    assert bool(said) == waits and not os.listdir(tmp_path)
