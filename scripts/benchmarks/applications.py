"""`preconditioner: auto` on systems like those of applications: against rivals, fixed choices and other row orders.

Entrants run in processes of their own, so that one that hangs or runs out of memory loses only its own race. This
process never starts MPI.
"""

import json
import math
import os
import subprocess
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from benchmarks import commands, systems
from benchmarks.table import Table

RTOL = 1e-8
TITLE = f"Seconds (iterations) to a relative residual of {RTOL:g}, set-up included"
FIXED = ("amg", "block-jacobi", "chebyshev", "jacobi")
_GOOD_AND_BAD_ORDERS = (
    ("quadratic", "banded", "given"), ("quadratic", "banded", "random"), ("modal", "banded", "given"),
    ("porous", "given", "random"), ("topology", "given", "random"),
)  # fmt: skip
MARK, END = "@@", "end"  # around a report, whose line other output may share; the last report on a system


class Selection(NamedTuple):
    wanted: list[str]
    shrink: float
    quick: bool  # auto alone
    baseline: str | None = None  # the folder of another checkout, whose auto is then the only rival

    def among(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if any(part in name for part in self.wanted)]


class Outcome(NamedTuple):
    seconds: float  # infinite unless the recomputed residual met the tolerance
    text: str
    megabytes: float = math.nan  # the ranks' peaks above what they held before


def run(selection: Selection) -> None:
    scale = selection.shrink ** (-1 / 3)
    names = selection.among([*systems.CASES, "mass"])
    names += systems.public_names(least_bytes=500_000) if "public" in selection.wanted else []
    if selection.baseline:
        return _against_baseline([*names, *selection.among(["poisson", "tetrahedra"])], scale, selection.baseline)
    if selection.quick:
        table = Table(TITLE, "System", "auto")
        for name, outcomes in race(names, scale):
            table.add(name, outcomes["auto"].text)
        return

    table, results = Table(TITLE, "System", "auto", "GAMG", "hypre", "approx-chol", "Best rival over auto"), {}
    for name in names:
        rivals = ("GAMG", "hypre", *["approx-chol"] * (name == "network")) if name in systems.CASES else ()
        results |= race([name], scale, entrants=(*FIXED, *rivals))
        if rivals:
            cells = (best(results[name], rival).text for rival in ("GAMG", "hypre", "approx-chol"))
            table.add(name, results[name]["auto"].text, *cells, results[name]["rival over auto"].text)

    table = Table("auto against the fixed choices", "System", "auto", "Fastest", "Its seconds", "auto over it")
    for name, outcomes in results.items():
        fixed = min(FIXED, key=outcomes.__getitem__)
        table.add(name, outcomes["auto"].text, fixed, outcomes[fixed].text, outcomes["auto over fixed"].text)

    table = Table("auto with the rows in a good and a bad order", "System", "Orders", "Good", "Bad", "Bad over good")
    for name, good, bad in (row for row in _GOOD_AND_BAD_ORDERS if row[0] in results):
        for _, outcomes in race([name], scale, orders=(good, bad)):
            table.add(name, f"{good}, {bad}", *(outcomes[column].text for column in (good, bad, f"{bad} over {good}")))


def _against_baseline(names: list[str], scale: float, baseline: str) -> None:
    table = Table(TITLE, "System", "auto", "The baseline's", "auto over it")
    before = dict(race(names, scale, checkout=os.path.abspath(baseline)))
    for name, outcomes in race(names, scale):
        ours, theirs = outcomes["auto"], before[name]["auto"]
        table.add(name, ours.text, theirs.text, ours.seconds / theirs.seconds)


def race(
    names: Sequence[str],
    scale: float,
    entrants: Sequence[str] = (),
    orders: Sequence[str] = (),
    patience: float = 4.0,
    checkout: str | None = None,
) -> Iterator[tuple[str, dict[str, Outcome]]]:
    """`auto` against the entrants, or against itself in several orders of the rows. Yields each system as it ends.

    A rival is cut off at `patience` times the best time so far.
    It launches again and again until every entrant has finished or been ended.
    """
    for name in names:
        systems.cached(name, scale)  # made here, once, and not by every rank
    waiting, outcomes = list(names), {}
    while waiting:
        plan = json.dumps([waiting, scale, entrants, orders, patience, outcomes])
        # `python -m` imports parcg from the folder in which it runs, if it is there.
        command = [*commands.launcher(2), sys.executable, "-m", "mpi4py", "-m", "benchmarks.entrants", plan]
        others, entrant = [], None
        with subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, cwd=checkout
        ) as ranks:
            for line in ranks.stdout:
                if MARK not in line:
                    others.append(line)
                    continue
                entrant, outcome = json.loads(line.split(MARK)[1])
                outcomes[entrant] = Outcome(*outcome)
                if entrant == END:
                    yield waiting.pop(0), outcomes
                    outcomes = {}
        if waiting and entrant in (None, END):
            raise SystemExit(f"The race on {waiting[0]} did not go on:\n{''.join(others)}")
        if waiting and entrant in ("auto", *FIXED):
            print(f"{entrant} did not finish on {waiting[0]}:\n{''.join(others)}", file=sys.stderr)


def best(outcomes: dict[str, Outcome], rival: str) -> Outcome:
    """Of a rival's settings."""
    tried = [outcome for entrant, outcome in outcomes.items() if entrant.startswith(rival)]
    return min(tried, key=lambda outcome: outcome.seconds, default=Outcome(math.inf, "-"))
