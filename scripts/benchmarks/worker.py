"""One part of the benchmark, under MPI: `worker PART CASES SHRINK [--quick]`."""

import importlib
import sys
import warnings

import parcg
from benchmarks.cases import Selection

warnings.simplefilter("ignore", parcg.ConvergenceWarning)  # runs of a fixed length never converge
part, names, shrink, *flags = sys.argv[1:]
importlib.import_module(f"benchmarks.{'against_scipy' if part == 'scipy' else part.replace('-', '_')}").run(
    Selection(names.split(","), float(shrink), quick="--quick" in flags)
)
