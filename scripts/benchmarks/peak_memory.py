"""Runs a few iterations on diffusion3d and prints each rank's peak memory in MB: `peak_memory SOLVER SIZE`."""

import resource
import sys
import tempfile
from pathlib import Path

import numpy as np

from parcg.gallery.matrices import build_model
from parcg.gallery.options import Diffusion3d
from parcg.parallel.team import Team

_ITERATIONS = 10


def _parcg(team: Team, size: int) -> None:
    """The whole main job, output included."""
    from parcg.cli import main

    with tempfile.TemporaryDirectory() as folder:
        problem = Path(team.broadcast(folder), "problem.yaml")
        text = (
            f"matrix: {{gallery: diffusion3d, size: {size}}}\nvalidate: none\nsolver: {{max_iterations: {_ITERATIONS}}}"
        )
        team.from_root(lambda: problem.write_text(text))
        main(["run", str(problem)])
        team.barrier()


def _petsc(team: Team, size: int) -> None:
    """Only what KSP needs: the rows are freed before its vectors are made."""
    from petsc4py import PETSc

    from parcg.reference.petsc_solver import petsc_matrix

    matrix = petsc_matrix(team, build_model(Diffusion3d(size=size), team).rows)
    x, b = matrix.createVecs()
    b.set(1.0)
    ksp = PETSc.KSP().create(team.comm)
    ksp.setOperators(matrix)
    ksp.setType("pipecg")
    ksp.getPC().setType("jacobi")
    ksp.setTolerances(max_it=_ITERATIONS)
    ksp.solve(b, x)


world = Team.of()
{"parcg": _parcg, "petsc": _petsc}[sys.argv[1]](world, int(sys.argv[2]))
peaks = world.gather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6)
if world.is_root:
    print(*np.round(peaks))
