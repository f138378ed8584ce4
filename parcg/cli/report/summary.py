"""study.json: all that a study's page shows. A study writes it, and the report needs nothing else."""

import re
from typing import Any, Literal

import msgspec

SUMMARY_FILE = "study.json"


class Point(msgspec.Struct, kw_only=True):
    """One row of scaling.csv, in the order of its columns. A run that failed has no figures."""

    method: str
    ranks: int
    rows: int | None = None
    iterations: int | None = None
    seconds: float | None = None
    speedup: float | None = None
    efficiency: float | None = None
    status: str
    oversubscribed: bool | None = None
    seconds_min: float | None = None
    seconds_max: float | None = None
    seconds_per_iteration: float | None = None
    efficiency_per_iteration: float | None = None
    setup: float | None = None
    product: float | None = None
    halo_wait: float | None = None
    reduction_wait: float | None = None
    preconditioner: float | None = None
    vector_work: float | None = None
    relative_residual: float | None = None
    nodes: int | None = None
    ghosts: int | None = None
    processor_share: float | None = None
    note: str = ""

    @property
    def is_disturbed(self) -> bool:
        """Whether other work took much of the run's processors."""
        return self.processor_share is not None and self.processor_share < 0.8 and not self.oversubscribed

    @property
    def timing(self) -> str:
        """What spoils the times, if anything does. It says nothing about the solve."""
        return "oversubscribed" if self.oversubscribed else "disturbed" if self.is_disturbed else ""

    @property
    def trouble(self) -> str:
        """`note`, without its sentence on the timing."""
        return re.sub(r"^(Oversubscribed|Disturbed): [^.]*\. ?", "", self.note)


class Check(msgspec.Struct):
    """Seconds an iteration of a measured run, and what a fit that never saw the run predicts."""

    held_out: Literal["size", "ranks"]
    method: str
    ranks: int
    rows: int
    measured: float
    predicted: float

    @property
    def error(self) -> float:
        return self.predicted / self.measured - 1


class Curve(msgspec.Struct):
    """One method's fitted constants, in seconds, and its projected seconds an iteration."""

    method: str
    fitted_runs: int
    overhead: float
    per_nonzero: float
    sharing: float
    messaging: float
    cache: float
    seconds: list[float]


class Payoff(msgspec.Struct):
    """Classic CG's projected time an iteration over the pipelined method's, at one latency."""

    latency: float
    ratios: list[float]
    from_ranks: int | None  # from here on the ratio stays above 1


class Projection(msgspec.Struct):
    """`rows`, `ghosts`, `neighbours` and the lists of each curve and payoff have an item for each of `ranks`."""

    latency: float
    bandwidth: float
    ranks_per_node: int
    ranks: list[int]
    rows: list[int]
    ghosts: list[int]
    neighbours: list[int]
    curves: list[Curve]
    checks: list[Check]
    pipelined_method: str | None
    payoffs: list[Payoff]
    verdict: str  # on where pipelining pays
    accuracy: list[str]
    assumptions: list[str]


class Summary(msgspec.Struct):
    kind: Literal["strong", "weak"]
    problem: str
    repeats: int
    launcher: str
    processors: list[str]
    versions: dict[str, str]
    settings: dict[str, Any]
    points: list[Point]
    projection: Projection | None
    format_version: Literal[1] = 1

    @property
    def contenders(self) -> list[Point]:
        """The comparable runs on the most ranks, by their median time."""
        timed = [p for p in self.points if p.speedup and not p.oversubscribed and p.status != "inaccurate"]
        widest = [point for point in timed if point.ranks == max(other.ranks for other in timed)]
        converged = [point for point in widest if point.status == "converged"]
        return sorted(converged or widest, key=lambda point: point.seconds or 0.0)

    @property
    def why_no_fastest(self) -> str | None:
        """None if every repeat of the first contender beat every repeat of the others."""
        first, *others = self.contenders
        if not others:
            return "no other method has a comparable run"
        if self.repeats < 2:
            return "one solve each does not show how much the times vary"
        if any(point.is_disturbed for point in self.contenders):
            return "other work disturbed the runs"
        close = [other.method for other in others if (other.seconds_min or 0.0) <= (first.seconds_max or 0.0)]
        return f"the times of {first.method} overlap those of {' and '.join(close)}" if close else None

    @property
    def used_settings(self) -> dict[str, Any]:
        unused = ["checkpoint"] + ["slurm"] * (self.launcher != "slurm") + ["network"] * (self.projection is None)
        return {key: value for key, value in self.settings.items() if key not in unused}
