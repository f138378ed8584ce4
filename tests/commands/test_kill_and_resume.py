import contextlib
import os
import random
import re
import signal
import subprocess
import sys
import time

import pytest

from launching import launcher, run_python
from long_solve import assert_identical, assert_solved, wait_for, write_problem

KILLS = 20


def newest(checkpoints):
    names = os.listdir(checkpoints) if checkpoints.exists() else []
    return max((int(name) for name in names if name.isdigit()), default=0)


def signal_all(pids, number):
    for pid in pids:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, number)


def run_and_kill(problem, chance, during_a_checkpoint):
    folder, checkpoints = problem.parent, problem.parent / "results/checkpoint"
    target = newest(checkpoints) + chance.randint(1, 3)
    job = subprocess.Popen(
        [*launcher(2), sys.executable, "-m", "parcg.run", problem, "--resume"], stdin=subprocess.DEVNULL
    )

    def once(condition):
        wait_for(lambda: condition() or job.poll() is not None, "the moment to kill", pause=0.001)
        assert job.poll() is None, "the run ended before it could be killed"

    try:
        once(lambda: newest(checkpoints) >= target)
        pids = [int(file.read_text()) for file in folder.glob("pid-*")]
        time.sleep(chance.uniform(0, 0.005))
        while during_a_checkpoint:  # freeze the ranks to see whether the moment has been caught
            once((checkpoints / "partial").exists)
            signal_all(pids, signal.SIGSTOP)
            if (checkpoints / "partial").exists():
                break
            signal_all(pids, signal.SIGCONT)
        signal_all(pids, signal.SIGKILL)
        assert job.wait(60) != 0
    finally:
        job.terminate()
    return (checkpoints / "partial").exists()


@pytest.mark.timeout(900)
def test_a_solve_killed_at_random_moments_ends_as_if_it_never_was(tmp_path):
    undisturbed = write_problem(tmp_path / "undisturbed")
    assert run_python("-m", "parcg.run", undisturbed, ranks=2).returncode == 0
    assert_solved(undisturbed.parent)

    problem = write_problem(tmp_path / "killed", checkpoint={"every_iterations": 2})
    chance = random.Random(0)
    half_written = [run_and_kill(problem, chance, during_a_checkpoint=kill % 3 == 0) for kill in range(KILLS)]
    assert any(half_written)

    done = run_python("-m", "parcg.run", problem, "--resume", "--set", "checkpoint.every_iterations=500", ranks=2)
    assert done.returncode == 0, done.stderr
    assert "damaged" not in done.stderr
    assert int(re.search(r"Resuming from the checkpoint at iteration (\d+)", done.stdout)[1]) >= 2 * KILLS
    assert_identical(problem.parent, undisturbed.parent)
