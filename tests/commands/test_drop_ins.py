"""Whole programs in which parcg stands in for SciPy's cg or PETSc's."""

import re

import numpy as np
import pytest

from launching import needs_petsc, run_python

SCIPY_PROGRAM = """
import subprocess, sys
import numpy as np
from scipy import sparse
import parcg
from parcg.parallel.launch import chosen_launcher

for n in (10, 10_000):
    A = sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    order = np.random.default_rng(0).permutation(n)
    assert parcg.cg(A, np.ones(n))[1] == parcg.cg(A[order][:, order], np.ones(n), M=A)[1] == 0
assert parcg.cg(A, np.ones(n), M="amg")[1] == parcg.cg(A, np.ones(n), M="cholesky")[1] == 0
assert "mpi4py.MPI" not in sys.modules
subprocess.run([*chosen_launcher(), "-n", "1", "echo", "the child ran"], check=True)
"""
PETSC_PROGRAM = """
import sys, petsc4py
petsc4py.init(sys.argv)
from petsc4py import PETSc

A = PETSc.Mat().createAIJ((60, 60), nnz=(3, 2))
for i in range(*A.getOwnershipRange()):
    for j in range(max(i - 1, 0), min(i + 2, 60)):
        A[i, j] = 3 + i / 10 if i == j else -1
A.assemble()
x, b = A.createVecs()
b.set(1)
kept = []
for prefix in ("ours_", "theirs_"):
    ksp = PETSc.KSP().create()
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(A)
    ksp.setFromOptions()
    ksp.solve(b, x)
    kept.append(ksp)
"""


def test_cg_starts_no_mpi_so_the_program_can_run_a_launcher():
    done = run_python("-c", SCIPY_PROGRAM)
    assert done.stdout == "the child ran\n", done.stderr


@needs_petsc
@pytest.mark.parametrize("ranks", [None, 2])
def test_a_petsc_program_prints_cgs_monitors_and_ends_well_without_destroying_its_ksp(ranks, tmp_path):
    options = "-ours_ksp_type python -ours_ksp_python_type parcg.PetscKSP -theirs_ksp_type cg"
    for who in ("ours", "theirs"):
        options += f" -{who}_ksp_norm_type unpreconditioned -{who}_pc_type jacobi"
        options += f" -{who}_ksp_monitor_true_residual :{who}-residuals -{who}_ksp_monitor_solution :{who}-iterates"
    done = run_python("-c", PETSC_PROGRAM, *options.split(), ranks=ranks, cwd=tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    for kind in ("residuals", "iterates"):
        ours, theirs = (
            np.array(re.findall(r"\b\d+\.\d*(?:e[-+]\d+)?", (tmp_path / f"{who}-{kind}").read_text()), float)
            for who in ("ours", "theirs")
        )
        assert len(theirs) > 8
        np.testing.assert_allclose(ours, theirs, rtol=1e-5)


SNES_PROGRAM = """
import sys, petsc4py
petsc4py.init(sys.argv)
from petsc4py import PETSc

A = PETSc.Mat().createAIJ(2, csr=([0, 2, 4], [0, 1, 0, 1], [2.0, -1.0, -1.0, 2.0]))
(x, f), snes = A.createVecs(), PETSc.SNES().create()
snes.setFunction(lambda snes, x, f: A.mult(x, f), f)
snes.setJacobian(lambda *_: None, A)
snes.setFromOptions()
x.set(1.0)
snes.solve(None, x)
assert snes.getConvergedReason() > 0
"""


@needs_petsc
def test_a_program_ends_well_without_destroying_its_snes():
    options = "-ksp_type python -ksp_python_type parcg.PetscKSP -pc_type python -pc_python_type parcg.PetscPC"
    done = run_python("-c", SNES_PROGRAM, *options.split(), "-pc_parcg_type", "jacobi")
    assert done.returncode == 0, done.stdout + done.stderr
