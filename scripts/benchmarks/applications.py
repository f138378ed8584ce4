"""`preconditioner: auto` on systems like those of applications: against rivals, fixed choices and other row orders.

Entrants run in processes of their own, so that one that hangs or runs out of memory loses only its own race. This
process never starts MPI.
"""

import json
import math
import re
import subprocess
import sys
from typing import NamedTuple

from benchmarks import commands, systems
from benchmarks.table import Table

RTOL = 1e-8
FIXED = ("amg", "block-jacobi", "chebyshev", "jacobi")
_GOOD_AND_BAD_ORDERS = (
    ("quadratic", "banded", "given"), ("quadratic", "banded", "random"), ("modal", "banded", "given"),
    ("porous", "given", "random"), ("topology", "given", "random"),
)  # fmt: skip
_LONGEST_LAUNCH = 900  # seconds; each entrant also has an alarm of its own


class Selection(NamedTuple):
    wanted: list[str]
    shrink: float


class Outcome(NamedTuple):
    seconds: float  # infinite unless the recomputed residual met the tolerance
    text: str


def run(selection: Selection) -> None:
    scale = selection.shrink ** (-1 / 3)
    names = [name for name in (*systems.CASES, "mass") if any(part in name for part in selection.wanted)]
    names += systems.public_names() if "public" in selection.wanted else []

    title = f"Seconds (iterations) to a relative residual of {RTOL:g}, set-up included"
    table, results = Table(title, "System", "auto", "GAMG", "hypre", "approx-chol", "Best rival over auto"), {}
    for name in names:
        systems.cached(name, scale)  # made here, once, and not by every rank
        results[name] = outcomes = _race(name, scale)
        if name in systems.CASES:
            rivals = (_best(outcomes, rival).text for rival in ("GAMG", "hypre", "approx-chol"))
            table.add(name, outcomes["auto"].text, *rivals, outcomes["rival over auto"].text)

    table = Table("auto against the fixed choices", "System", "auto", "Fastest", "Its seconds", "auto over it")
    for name, outcomes in results.items():
        best = min(FIXED, key=outcomes.__getitem__)
        table.add(name, outcomes["auto"].text, best, outcomes[best].text, outcomes["auto over fixed"].text)

    table = Table("auto with the rows in a good and a bad order", "System", "Orders", "Good", "Bad", "Bad over good")
    for name, *orders in (row for row in _GOOD_AND_BAD_ORDERS if row[0] in results):
        outcomes = _race(name, scale, ",".join(orders))
        table.add(name, ", ".join(orders), *(outcomes[column].text for column in (*orders, "bad over good")))


def _race(name: str, scale: float, orders: str = "") -> dict[str, Outcome]:
    """Launch again and again until every entrant has finished or been ended."""
    outcomes: dict[str, Outcome] = {}
    while True:
        arguments = [name, repr(scale), orders, json.dumps(outcomes)]
        command = [*commands.launcher(2), sys.executable, "-m", "mpi4py", "-m", "benchmarks.entrants", *arguments]
        with subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
        ) as ranks:
            try:
                output, errors = ranks.communicate(timeout=_LONGEST_LAUNCH)
            except subprocess.TimeoutExpired:
                ranks.terminate()  # lets the launcher end its ranks
                output, errors = ranks.communicate()
        reports = [json.loads(report) for report in re.findall(r'\[".*?"\]\]', output)]  # other output may share a line
        outcomes |= {entrant: Outcome(*outcome) for entrant, outcome in reports}
        if ranks.returncode == 0:
            return outcomes
        if not reports:
            raise SystemExit(f"The race on {name} did not start:\n{output}{errors}")
        if reports[-1][0] in ("auto", *FIXED):
            print(f"{reports[-1][0]} did not finish on {name}:\n{errors}", file=sys.stderr)


def _best(outcomes: dict[str, Outcome], rival: str) -> Outcome:
    """Of a rival's settings."""
    tried = [outcome for entrant, outcome in outcomes.items() if entrant.startswith(rival)]
    return min(tried, key=lambda outcome: outcome.seconds, default=Outcome(math.inf, "-"))
