"""Time to solution with multigrid and with incomplete Cholesky, beside PETSc's."""

from collections.abc import Callable
from functools import partial

from petsc4py import PETSc

from benchmarks.cases import Case, Selection, gallery
from benchmarks.solution import Race
from benchmarks.table import Table
from benchmarks.timing import medians, team
from parcg.gallery.options import Poisson3d
from parcg.reference.petsc_solver import NEAREST_PRECONDITIONER

_RTOL = 1e-8
_HYPRE = {
    "pc_type": "hypre",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
}
_AGGRESSIVE = _HYPRE | {"pc_hypre_boomeramg_agg_nl": 1}
_ONE_WAY_SWEEPS = {
    "pc_hypre_boomeramg_relax_type_down": "l1-Gauss-Seidel",
    "pc_hypre_boomeramg_relax_type_up": "backward-l1-Gauss-Seidel",
    "pc_hypre_boomeramg_no_CF": None,
}
_WITH_ROTATIONS = _HYPRE | {"pc_hypre_boomeramg_nodal_coarsen": 6, "pc_hypre_boomeramg_vec_interp_variant": 3}
# Each rival's settings are all tried once, and its fastest is the one that races.
_SETTINGS = {
    "GAMG": [{}, {"pc_gamg_threshold": 0.01}, {"mg_levels_ksp_max_it": 1}],
    "hypre": [_AGGRESSIVE, _AGGRESSIVE | _ONE_WAY_SWEEPS, _HYPRE | _ONE_WAY_SWEEPS],
    "MUMPS": [{"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}],
    "Block ICC": [NEAREST_PRECONDITIONER["block-jacobi"]],
}


def run(selection: Selection) -> None:
    table = Table(
        f"Seconds (iterations) to a relative residual of {_RTOL:g}, set-up included",
        "Matrix", "Rows", "amg", "amg, classic", "GAMG", "hypre", "Ratio", "block-jacobi", "block-jacobi, classic",
        "Block ICC", "Ratio", visible=team.is_root,
    )  # fmt: skip
    for case in selection.cases("Poisson", "tetrahedra", "elasticity"):
        race, model = Race(case, _RTOL), case.model
        amg = {"type": "amg", "block_size": model.block_size, "coordinates": model.coordinates}
        trials: dict[str, Callable[..., float]] = {
            f"{name} {method}": partial(race.ours, f"{name} {method}", method=method, preconditioner=choice)
            for name, choice in (("amg", amg), ("block-jacobi", "block-jacobi"))
            for method in ("pipelined", "classic")
        }
        for trial in trials.values():
            trial(limit=1)  # loads the kernels
        rivals = [name for name in ("GAMG", "hypre") if settings_of(name, False)]
        trials |= {name: _fastest_setting(race, case, name) for name in rivals}
        trials["icc"] = partial(race.petsc, "icc", preconditioner="block-jacobi")
        seconds = medians(trials, repeats=3, warm_up=False)
        cells = {name: race.cell(name, seconds) for name in trials}
        table.add(
            case.name, case.rows, cells["amg pipelined"], cells["amg classic"], cells["GAMG"], cells.get("hypre", "-"),
            seconds.ratio(min(rivals, key=seconds.__getitem__), "amg pipelined"),
            cells["block-jacobi pipelined"], cells["block-jacobi classic"], cells["icc"],
            seconds.ratio("icc", "block-jacobi pipelined"),
        )  # fmt: skip
    if selection.wanted == [""] or "growth" in selection.wanted:
        _growth(selection.shrink)


def settings_of(rival: str, has_coordinates: bool) -> list[dict]:
    """None, if this PETSc lacks the rival."""
    if rival in ("hypre", "MUMPS") and not PETSc.Sys.hasExternalPackage(rival.lower()):
        return []
    return _SETTINGS[rival] + [_WITH_ROTATIONS] * (rival == "hypre" and has_coordinates)


def _fastest_setting(race: Race, case: Case, rival: str) -> Callable[[], float]:
    model = case.model
    settings = settings_of(rival, model.coordinates is not None)
    common = {"preconditioner": "amg", "block_size": model.block_size, "coordinates": model.coordinates}
    trials = [partial(race.petsc, rival, options=options, max_iterations=200, **common) for options in settings]
    return min(trials, key=lambda trial: trial())


def _growth(shrink: float) -> None:
    table = Table("amg on poisson3d", "Size", "Seconds (iterations)", "Microseconds a row", visible=team.is_root)
    for size in (32, 64, 100, 128, 160):
        race = Race(case := Case("", gallery(Poisson3d(size=size), shrink), large=True), _RTOL)
        seconds = medians({"amg": partial(race.ours, "amg", preconditioner="amg")}, repeats=3, warm_up=size == 32)
        table.add(round(case.rows ** (1 / 3)), race.cell("amg", seconds), 1e6 * seconds["amg"] / case.rows)
