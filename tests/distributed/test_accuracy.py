"""Public matrices, against an extended-precision residual and Chen and Carson's published figures.

These are the small ones; scripts/accuracy runs them all.
"""

import csv
import math

import numpy as np
import pytest

import parcg
from benchmarks.accuracy import PUBLISHED_AS, System, error_curve
from support import data_folder

SMALL = ["494_bus", "bcsstk03", "bcsstk14", "model_48_8_3", "nos3", "nos4", "nos7"]

pytestmark = pytest.mark.filterwarnings("ignore::parcg.ConvergenceWarning")


@pytest.fixture(params=SMALL)
def name(request):
    return request.param


@pytest.fixture
def system(name):
    return System(data_folder("matrices") / f"{name}.mtx")


def test_convergence_is_reached_and_never_claimed_falsely(name, system):
    for method in PUBLISHED_AS:
        for rtol in (1e-8, 1e-12, 1e-17):
            result = parcg.solve(system.A, system.b, method=method, rtol=rtol)
            residual = system.relative_residual(result.x.local)
            assert result.relative_residual == pytest.approx(residual, rel=0.02, abs=0)
            if result.converged:
                assert residual <= rtol
            else:  # rounding stops nos7 at about 1e-8
                assert result.status == "stagnated" and (rtol == 1e-17 or name == "nos7")


@pytest.mark.parametrize("method", ["classic", "pipelined-pr"])
def test_iterations_and_accuracy_match_the_published_table(name, system, method):
    table = csv.DictReader(data_folder("chen-carson.tsv").read_text().splitlines(), delimiter="\t")
    row = next(row for row in table if (row["matrix"], row["preconditioner"]) == (name, "jacobi"))
    errors = error_curve(system, method, "jacobi", int(row["max_iter"]))
    assert math.log10(errors.min()) <= float(row[f"log10_min_err_{PUBLISHED_AS[method]}"]) + 1
    assert np.argmax(errors <= 1e-5) <= 1.1 * int(row[f"iters_{PUBLISHED_AS[method]}"]) + 2
