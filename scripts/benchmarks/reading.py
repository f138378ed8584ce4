"""From a Matrix Market file to a distributed Matrix, beside SciPy's reader on one thread."""

import tempfile
from functools import partial
from pathlib import Path

import scipy.io
import scipy.io._fast_matrix_market
from scipy import sparse

import parcg
from benchmarks.cases import Selection
from benchmarks.table import Table
from benchmarks.timing import medians, team, timed
from parcg.gallery.matrices import build_model
from parcg.gallery.options import Diffusion3d
from parcg.parallel.team import Team


def run(selection: Selection) -> None:
    scipy.io._fast_matrix_market.PARALLELISM = 1
    table = Table("Seconds to read Matrix Market", "Entries", "Header", "parcg", "SciPy", "Ratio", visible=team.is_root)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(team.broadcast(folder), "matrix.mtx")
        for size, header in ((71, "general"), (113, "general"), (136, "symmetric")):
            entries = team.from_root(partial(_write, path, Diffusion3d(size=size).scaled(1 / selection.shrink), header))
            trials = {
                "parcg": lambda: timed(parcg.read_matrix, path)[0],
                "scipy": lambda: timed(lambda: team.is_root and scipy.io.mmread(path).tocsr())[0],
            }
            seconds = medians(trials, repeats=3)
            table.add(entries, header, seconds["parcg"], seconds["scipy"], seconds["scipy"] / seconds["parcg"])


def _write(path: Path, options: Diffusion3d, header: str) -> int:
    matrix = build_model(options, Team.alone()).rows
    scipy.io.mmwrite(path, matrix, symmetry=header)
    return (matrix if header == "general" else sparse.tril(matrix)).nnz
