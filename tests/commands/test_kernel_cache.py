"""Compiled kernels are shared between ranks and runs, and never outlive their source.

No cluster file system runs here. Its stand-in is a folder on another device than the nodes' temporary folders, with
`flock` made to fail or to exclude nobody, as mount.lustre(8) describes for noflock and localflock.
"""

import json
import os
import shutil
import tempfile
from pathlib import Path
from pkgutil import resolve_name

import pytest

from benchmarks import usual_runs
from launching import run_python
from parcg.compiled import forecast
from parcg.compiled.cache import NOTICE, cache_root

OTHER = """
from parcg.compiled import kernel
OFFSET = {offset}

@kernel
def factor():
    return {factor}
"""
KERNELS = """
import other
from parcg.compiled import kernel

@kernel
def scaled(x):
    return other.factor() * x + other.OFFSET

def adding(step):
    @kernel
    def add(x):
        return x + step
    return add
"""
SCRIPT = """
import fcntl, json, os, sys
from mpi4py import MPI
world, cache, calls = MPI.COMM_WORLD, os.environ.get("PARCG_CACHE_DIR") or "none", []
import kernels, other

def watch(event, arguments):
    if event == "fcntl.flock":
        calls.append("shared lock" if cache in os.readlink(f"/proc/self/fd/{{arguments[0]}}") else "lock")
    elif event in ("open", "os.mkdir", "os.rename", "os.remove") and cache in str(arguments[0]):
        calls.append("read" if event == "open" and arguments[1] == "r" else "write")

sys.addaudithook(watch)
argument = 1.0
{prelude}
world.Barrier()
values = world.gather(kernels.scaled(argument))
compiled = [world.reduce(sum(k.stats.cache_misses.values())) for k in (other.factor, kernels.scaled)]
calls = world.reduce(calls)
if values:
    with open("outcome.json", "w") as file:
        json.dump([values, compiled, calls], file)
"""


@pytest.fixture
def call(tmp_path):
    """Returns each rank's value, how often each of the two kernels was compiled, and all ranks' calls on the cache."""
    (tmp_path / "kernels.py").write_text(KERNELS)

    def call(factor=2.0, offset=0.0, prelude="", ranks=None, **env):
        (tmp_path / "script.py").write_text(SCRIPT.format(prelude=prelude))
        (source := tmp_path / "other.py").write_text(OTHER.format(factor=factor, offset=offset))
        os.utime(source, (0, 0))  # as an installer may: then neither the time nor the size shows an edit
        env = {"PARCG_CACHE_DIR": str(tmp_path / "cache")} | env
        done = run_python("-B", "script.py", ranks=ranks, cwd=tmp_path, env=env)
        assert done.returncode == 0, done.stderr
        call.errors = done.stderr
        return json.loads((tmp_path / "outcome.json").read_text())

    return call


@pytest.fixture
def on_nodes(tmp_path):
    """A prelude that gives each pair of ranks a temporary folder of its own, on another device than the cache."""
    if not os.access("/dev/shm", os.W_OK) or os.stat("/dev/shm").st_dev == tmp_path.stat().st_dev:
        pytest.skip("needs /dev/shm as a second file system")
    with tempfile.TemporaryDirectory(dir="/dev/shm") as nodes:
        yield lambda job: f"os.environ['TMPDIR'] = f'{Path(nodes, job)}-{{world.rank // 2}}'"


def test_one_rank_compiles_for_the_others_and_an_edit_in_any_file_is_never_missed(call):
    assert call(ranks=3)[:2] == [[2.0] * 3, [1, 1]]
    assert call() == [[2.0], [0, 0], ["read"]]
    assert call(factor=3.0)[:2] == [[3.0], [1, 1]]
    assert call(factor=3.0, offset=1.0)[:2] == [[4.0], [0, 1]]


def test_each_node_compiles_or_reads_the_shared_cache_once_and_never_locks_it(call, on_nodes):
    _, compiled, calls = call(prelude=on_nodes("cold"), ranks=4)
    assert 1 <= compiled[1] <= 2 and "shared lock" not in calls
    values, compiled, calls = call(prelude=on_nodes("warm"), ranks=4)
    assert (values, compiled) == ([2.0] * 4, [0, 0])
    assert [name for name in calls if name != "lock"] == ["read"] * 2
    assert call(prelude=on_nodes("warm"), ranks=2) == [[2.0] * 2, [0, 0], []]


@pytest.mark.parametrize("flock", ["os.close(-1)", "None"], ids=["noflock", "localflock"])
def test_without_working_locks_ranks_that_need_different_signatures_get_their_own_code(call, flock):
    prelude = f"fcntl.flock = lambda *arguments: {flock}\nargument = [1.5, 7][(world.rank + %d) %% 2]"
    assert call(prelude=prelude % 0, ranks=2)[0] == [3.0, 14.0]
    assert call(prelude=prelude % 1, ranks=2)[:2] == [[14.0, 3.0], [0, 0]]


def test_a_file_that_is_cut_off_or_under_the_wrong_name_is_compiled_again(call, tmp_path):
    call()
    factor, scaled = (next(tmp_path.glob(f"cache/*/{name}.*.kernel")) for name in ("factor", "scaled"))
    scaled.write_bytes(factor.read_bytes())
    factor.write_bytes(factor.read_bytes()[:-100])
    assert call()[:2] == [[2.0], [1, 1]]
    assert call()[:2] == [[2.0], [0, 0]]


def test_another_processor_or_compiler_setting_gets_code_of_its_own(call):
    for env in ({}, {"NUMBA_CPU_NAME": "generic"}, {"NUMBA_BOUNDSCHECK": "1"}):
        assert call(**env)[:2] == [[2.0], [1, 1]]


def test_kernels_from_one_factory_are_told_apart(call):
    for steps, expected in (([1], 2.0), ([10], 20.0), ([1, 10], 22.0)):
        prelude = f"adders = [kernels.adding(step) for step in {steps}]\n[add(0.0) for add in adders]"
        assert call(prelude=f"{prelude}\nargument = sum(add(0.0) for add in adders)")[0] == [expected]


@pytest.mark.parametrize("name", ["_rebuild", "_reduce"])
def test_a_numba_without_the_private_names_still_runs(call, name):
    if name == "_rebuild":
        call()
    values, compiled, _ = call(prelude=f"from numba.core.compiler import CompileResult\ndel CompileResult.{name}")
    assert (values, compiled) == ([2.0], [1, 1]) and call.errors.count("does not work with this Numba") == 1


def test_a_job_compiles_nothing_after_parcg_compile(tmp_path):
    """The cache is the usual one, less the kernels of one file: compiling them all would take long."""
    shutil.copytree(cache_root(), tmp_path / "cache", ignore=shutil.ignore_patterns("classic-*", "*.npz"))
    problem, env = tmp_path / "problem.yaml", {"PARCG_CACHE_DIR": str(tmp_path / "cache")}
    problem.write_text("matrix: {gallery: poisson2d, size: 60}\nsolver: {method: classic}\nvalidate: none")

    def parcg(*words):
        done = run_python("-m", "parcg.cli", *words, ranks=2, env=env)
        assert done.returncode == 0, done.stderr
        return done.stdout

    assert env["PARCG_CACHE_DIR"] in parcg("compile", problem, "--set", "matrix.size=30")
    assert sorted(os.listdir(tmp_path)) == ["cache", "problem.yaml"]
    assert NOTICE not in parcg("run", problem)
    shutil.rmtree(next(tmp_path.glob("cache/classic-*")))
    assert parcg("run", problem).count(NOTICE) == 1


def test_a_home_that_cannot_be_written_still_gets_a_cache(call, tmp_path):
    # A file in a folder's place refuses even root, whom permissions do not stop.
    for name in ("home", "__pycache__"):
        (tmp_path / name).touch()
    (tmp_path / "tmp").mkdir()
    env = {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path / "tmp"), "PARCG_CACHE_DIR": "", "XDG_CACHE_HOME": ""}
    assert call(**env)[:2] == [[2.0], [1, 1]]
    assert call(**env)[:2] == [[2.0], [0, 0]]
    assert list(tmp_path.glob("tmp/parcg-*/kernels-*"))


@pytest.mark.parametrize("run", ["stencil amg", "solid amg"])
def test_the_forecast_knows_most_kernels_of_a_usual_run(run, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(usual_runs.__file__).parent.parent), prepend=os.pathsep)
    called, (first, *later) = usual_runs.recorded(run), json.loads(forecast.RUNS.read_text())[run]
    assert sum(entry in later for entry in called) >= 0.8 * len(called), "run scripts/record-kernels"
    name, *kinds = next(entry for entry in [first, *later] if ".amg." in entry[0])
    followers = forecast.followers(resolve_name(name), tuple(map(forecast._decoded, kinds)))
    assert len(followers) > 5 and all(json.loads(forecast.entry(*follower)) in later for follower in followers)
