"""`parcg.cg` beside `scipy.sparse.linalg.cg`, in one process."""

from functools import partial

from scipy import sparse
from scipy.sparse import linalg

import parcg
from benchmarks.cases import Case, Selection, gallery
from benchmarks.table import Table
from benchmarks.timing import medians, timed
from parcg.gallery.options import Diffusion3d


def run(selection: Selection) -> None:
    table = Table("Seconds for cg(A, b) on one core, set-up included", "Rows", "M", "parcg", "SciPy", "Ratio")
    case = Case("", gallery(Diffusion3d(size=100), selection.shrink), "rows", large=True)
    A, b = case.model.rows, case.right_hand_side()
    for name, M in (("none", None), ("inverse diagonal", sparse.diags_array(1 / A.diagonal()))):
        parcg.cg(A, b, M=M, maxiter=1)  # loads the kernels
        seconds = medians({cg: partial(_seconds, cg, A, b, M=M) for cg in (parcg.cg, linalg.cg)}, 3, warm_up=False)
        table.add(case.rows, name, seconds[parcg.cg], seconds[linalg.cg], seconds[linalg.cg] / seconds[parcg.cg])


def _seconds(*arguments: object, **keywords: object) -> float:
    seconds, (_, info) = timed(*arguments, **keywords)
    return seconds if info == 0 else float("inf")
