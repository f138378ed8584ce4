"""A model for problem files, whose solve a test can hold back so that a signal finds it at work on any machine."""

import os
import time
from pathlib import Path

from scipy import sparse

SIDE = 60


def matrix():
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(SIDE, SIDE))
    return sparse.csr_array(sparse.kronsum(line, 0.01 * line))


def build(comm, folder):
    """Runs on the ranks. While the file `hold` is in the folder, they wait for a signal at iteration 10.

    With the file `slow` there, each iteration lasts as long as a large problem's would.
    """
    from parcg.cli.checkpoints.checkpointer import Checkpointer
    from parcg.cli.checkpoints.signals import stop_requested
    from parcg.solvers.control import loop

    request, hold = Checkpointer.request, Path(folder, "hold")

    def request_after_a_wait(self, iteration):
        if iteration >= 10 and hold.exists():
            Path(folder, f"held-{comm.rank}").touch()
            while hold.exists() and not stop_requested():
                time.sleep(0.02)
        if Path(folder, "slow").exists():
            time.sleep(0.03)
        return request(self, iteration)

    loop._LONGEST_RUN = 0  # so that it is asked before every step
    Checkpointer.request = request_after_a_wait
    Path(folder, f"pid-{comm.rank}").write_text(str(os.getpid()))
    whole = matrix()
    return whole[whole.shape[0] * comm.rank // comm.size : whole.shape[0] * (comm.rank + 1) // comm.size]
