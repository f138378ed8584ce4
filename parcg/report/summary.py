"""study.json: all that a study's page shows. A study writes it, and the report needs nothing else."""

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
