"""The examples in which parcg serves another library. Each prints how far it is from that library's direct solver."""

import importlib.util
import re

import pytest

from launching import ROOT, run_python


def outcomes(client, *arguments, **keywords):
    if not importlib.util.find_spec(client):
        pytest.skip(f"{client} is not installed" + "; .ci/clients runs this" * (client == "dolfinx"))
    done = run_python(*arguments, **keywords)
    assert done.returncode == 0 and "ConvergenceWarning" not in done.stderr, done.stdout + done.stderr
    return [(int(steps), float(gap)) for steps, gap in re.findall(r"(\d+) iterations, difference (\S+)", done.stdout)]


@pytest.mark.parametrize(("problem", "most"), [("poisson", 25), ("elasticity", 45), ("nonlinear", 80), ("stokes", 200)])
def test_dolfinx(problem, most, tmp_path):
    example = ROOT / f"examples/clients/dolfinx_{problem}.py"
    [(iterations, difference)] = outcomes("dolfinx", "-m", "mpi4py", example, ranks=2, cwd=tmp_path)
    assert 0 < iterations <= most and difference < 1e-6
