"""The trial run of `parcg doctor`. It reports after each step, so that a crash shows where it happened."""

import os
import socket
import sys
from typing import TYPE_CHECKING

from parcg.cli.commands.doctor_finding import Finding
from parcg.parallel.launch import use_one_thread

if TYPE_CHECKING:
    from parcg.parallel.team import Team

TOPICS = ("launcher", "threads", "kernel cache", "solve", "PETSc")


def main(tasks: int) -> None:
    use_one_thread()
    from parcg.parallel.team import Team

    team = Team.world()
    if team.size != tasks:
        Finding(
            "launcher", "FAILED", f"it started {tasks} tasks, but MPI sees {team.size}: it belongs to another MPI",
            "put the mpirun of the library above first in PATH, or set MPI4PY_LIBMPI to the launcher's libmpi.",
        ).send()  # fmt: skip
        return
    for check in (_ranks, _threads, _kernel_cache, _solve, _petsc):
        finding = check(team)
        if team.is_root:
            finding.send()


def _ranks(team: "Team") -> Finding:
    hosts = sorted(set(team.allgather(socket.gethostname())))
    return Finding("launcher", "ok", f"{team.size} ranks on {', '.join(hosts)} reach each other")


def _threads(team: "Team") -> Finding:
    import scipy.linalg  # noqa: F401  (loads the BLAS libraries that a run would)
    import threadpoolctl

    threads = team.max(max((pool["num_threads"] for pool in threadpoolctl.threadpool_info()), default=1))
    if threads == 1:
        return Finding("threads", "ok", "one BLAS thread a rank")
    chosen = " ".join(
        f"{name}={value}" for name, value in os.environ.items() if name.endswith("_THREADS") and value != "1"
    )
    return Finding(
        "threads", "warning", f"{threads} BLAS threads a rank ({chosen}); they compete with other ranks for cores",
        "unset those variables, and start one rank a core.",
    )  # fmt: skip


def _kernel_cache(team: "Team") -> Finding:
    from parcg.compiled.cache import cache_root

    root, wanted = cache_root(), os.environ.get("PARCG_CACHE_DIR")
    remedy = "set PARCG_CACHE_DIR to a folder that you can write to and that all nodes share."
    if team.any(root is None):
        return Finding("kernel cache", "warning", "no writable folder, so every rank compiles in every run", remedy)
    if wanted and os.path.realpath(wanted) != os.path.realpath(str(root)):
        return Finding("kernel cache", "warning", f"{wanted} cannot be written, so it is in {root}", remedy)
    if not wanted and root is not None and root.name != "parcg":
        return Finding("kernel cache", "warning", f"the home folder cannot be written, so it is in {root}", remedy)
    return Finding("kernel cache", "ok", str(root))


def _solve(team: "Team") -> Finding:
    import numpy as np
    from scipy import sparse

    import parcg

    size = 50 * team.size
    whole = sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(size, size)).tocsr()
    A = parcg.Matrix.from_global(whole, comm=team.comm)
    result = parcg.solve(A, whole.sum(axis=1)[A.owned.start : A.owned.stop])
    error = team.max(float(np.abs(result.x.local - 1).max(initial=0)))
    if result.converged and error < 1e-6:
        return Finding("solve", "ok", f"a system of {size} rows, to its known solution")
    return Finding("solve", "FAILED", f"{result.status}, off by {error:.1e}", "delete the kernel cache, and try again.")


def _petsc(team: "Team") -> Finding:
    from parcg.reference.availability import petsc_problem, petsc_version

    if (problem := petsc_problem(team)) is None:
        return Finding("PETSc", "ok", f"version {petsc_version()}, on the same MPI")
    return Finding(
        "PETSc", "warning", f"{problem}; solves will run without validation",
        "install a petsc4py built for this MPI and this NumPy: a cluster's module, conda-forge's, or Debian's.",
    )  # fmt: skip


if __name__ == "__main__":
    main(int(sys.argv[1]))
