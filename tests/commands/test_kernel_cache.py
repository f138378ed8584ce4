"""Compiled kernels are shared between ranks and runs, and never outlive their source."""

import os

import pytest

from launching import run_python

KERNELS = """
from parcg.compiled import kernel

@kernel
def factor():
    return {factor}

@kernel
def scaled(x):
    return factor() * x
"""
SCRIPT = """
import os, sys
from mpi4py import MPI
import kernels

MPI.COMM_WORLD.Barrier()
values = MPI.COMM_WORLD.gather(kernels.scaled(1.0))
compiled = [MPI.COMM_WORLD.reduce(sum(k.stats.cache_misses.values())) for k in (kernels.factor, kernels.scaled)]
if values:
    print(*set(values), *compiled)
"""


@pytest.fixture
def call(tmp_path):
    """Returns the kernel's value, and how often each of the two kernels was compiled."""
    (tmp_path / "script.py").write_text(SCRIPT)

    def call(factor, ranks=None, **env):
        (source := tmp_path / "kernels.py").write_text(KERNELS.format(factor=factor))
        os.utime(source, (0, 0))  # as an installer may: then neither the time nor the size shows an edit
        done = run_python("-B", "script.py", ranks=ranks, cwd=tmp_path, env=env)
        assert done.returncode == 0, done.stderr
        return [float(word) for word in done.stdout.split()]

    return call


def test_one_rank_compiles_for_the_others_and_an_edit_is_never_missed(call, tmp_path):
    cache = str(tmp_path / "cache")
    assert call(2.0, ranks=5, PARCG_CACHE_DIR=cache) == [2.0, 1, 1]
    assert call(3.0, PARCG_CACHE_DIR=cache) == [3.0, 1, 1]


def test_a_home_that_cannot_be_written_still_gets_a_cache(call, tmp_path):
    # A file in a folder's place refuses even root, whom permissions do not stop.
    for name in ("home", "__pycache__"):
        (tmp_path / name).touch()
    (tmp_path / "tmp").mkdir()
    env = {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path / "tmp"), "PARCG_CACHE_DIR": "", "XDG_CACHE_HOME": ""}
    assert call(2.0, **env) == [2.0, 1, 1]
    assert call(2.0, **env) == [2.0, 0, 0]
    assert list(tmp_path.glob("tmp/parcg-*/kernels-*"))
