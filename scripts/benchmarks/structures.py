"""`auto` with nothing but the matrix, on structures and other hard systems. This process never starts MPI."""

import math
import os

from benchmarks import systems
from benchmarks.applications import TITLE, Outcome, Selection, best, race
from benchmarks.table import Table

_RIVALS = ("MUMPS", "Block ICC", "hypre", "GAMG")
_SHELLS = ("thinwall", "plate")


def run(selection: Selection) -> None:
    """`--cases` gives systems, or exported, larger, growth, tetrahedra, poisson, rubber, public."""
    scale = selection.shrink ** (-1 / 3)
    if names := list(systems.STRUCTURES) if "exported" in selection.wanted else selection.among(systems.STRUCTURES):
        _against("Exported systems", names, scale, () if selection.quick else _RIVALS)
    for name in selection.among(_TABLES):
        _TABLES[name](scale)


def _against(title: str, names: list[str], scale: float, rivals: tuple[str, ...], patience: float = 1.2) -> None:
    memory = [f"{name}'s MB" for name in ("auto", *rivals[:1])]
    table = Table(f"{title}. {TITLE}", "System", "auto", *rivals, "Best rival over auto", *memory)
    for name, outcomes in race(names, scale, rivals, patience=patience):
        row = [best(outcomes, entrant) for entrant in ("auto", *rivals)]
        table.add(name, *(one.text for one in row), outcomes["rival over auto"].text, *map(_memory, row[:2]))


def _memory(outcome: Outcome) -> str:
    return "-" if math.isnan(outcome.megabytes) else f"{outcome.megabytes:,.0f}"


def _growth(scale: float) -> None:
    table = Table(f"auto as the rows grow. {TITLE}", "System", "Rows", "auto", "Microseconds a row", "Bytes a row")
    for size in (scale, scale * 10 ** (1 / 3)):
        for name, outcomes in race(_SHELLS, size):
            rows, (seconds, text, megabytes) = len(systems.cached(name, size).b), outcomes["auto"]
            table.add(name, rows, text, 1e6 * seconds / rows, 1e6 * megabytes / rows)


def _tetrahedra(scale: float) -> None:
    table = Table(f"Elasticity on tetrahedra. {TITLE}", "Unknowns", "auto", "Over that with coordinates")
    orders = ("given", "by node", "by direction")
    for _, outcomes in race(["tetrahedra"], scale, orders=orders):
        for order in orders:
            label = order.replace("given", "by node, with coordinates")
            table.add(label, outcomes[order].text, outcomes[f"{order} over given"].text)


def _public(scale: float) -> None:
    if os.environ.get("PARCG_TEST_DATA"):
        _against("Public matrices with a random load", systems.public_names(), scale, _RIVALS)
    else:
        print("\nThe public matrices are left out: PARCG_TEST_DATA does not name their folder.")


_TABLES = {
    "larger": lambda scale: _against("Four times the rows", list(_SHELLS), scale * 4 ** (1 / 3), ("MUMPS",)),
    "growth": _growth,
    "tetrahedra": _tetrahedra,
    "poisson": lambda scale: _against("Poisson", ["poisson"], scale, ("hypre",), patience=8.0),
    "rubber": lambda scale: _against("Nearly incompressible", list(systems.RUBBERS), scale, ("MUMPS",)),
    "public": _public,
}
