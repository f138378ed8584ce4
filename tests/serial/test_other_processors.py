"""The product's and the sweep's kernels, shaped for NEON's registers and compiled to ARM code, on any machine."""

import re

import llvmlite.binding as llvm
import numba
import numpy as np
import pytest
from scipy import sparse

import parcg
from parcg.compiled import calls
from parcg.linalg.storage import diagonals
from parcg.parallel.team import Team
from support import laplacian, random_spd, with_random_values

PATTERNS = {
    "diagonals": lambda: laplacian(9, 31),
    "blocks": lambda: sparse.kron(random_spd(90), np.ones((3, 3))),
    "half CSR": lambda: random_spd(200),
}


def arm_assembly(function, signature):
    fresh = numba.jit(**function.targetoptions)(function.py_func)  # cached code cannot be inspected
    fresh.compile(signature)
    module = llvm.parse_assembly(re.sub(r"(?m)^target .*", "", fresh.inspect_llvm(signature)))
    module.triple = "aarch64-unknown-linux-gnu"
    return llvm.Target.from_triple(module.triple).create_target_machine(cpu="neoverse-n1").emit_assembly(module)


@pytest.mark.parametrize("pattern", PATTERNS)
def test_kernels_for_narrow_registers_solve_and_compile_for_arm(monkeypatch, pattern):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    if not llvm.get_default_triple().startswith("x86"):
        pytest.skip("the other tests run ARM's own code here")
    bound, link = {}, calls._link

    def spy(blocks):
        for block in blocks:
            is_pass = pattern == "diagonals" and block.function.__name__ == "_update_pointwise"
            if is_pass or (block.has_range and re.search(r"storage\.(?!ghost)", block.function.__module__)):
                bound[block.function] = block.signature()
        link(blocks)

    monkeypatch.setattr(diagonals, "_STRIP_LANES", 8)
    monkeypatch.setattr(calls, "_link", spy)
    whole = with_random_values(PATTERNS[pattern]())
    b = np.ones(whole.shape[0])
    result = parcg.solve(parcg.Matrix.from_global(whole, comm=Team.alone()), b, rtol=1e-11)
    np.testing.assert_allclose(result.x.local, np.linalg.solve(whole.toarray(), b), rtol=1e-8)
    assert bound and all(re.search(r"fmla\s+v\d+\.2d", arm_assembly(*given)) for given in bound.items())
