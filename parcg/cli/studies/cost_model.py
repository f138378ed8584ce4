"""The seconds of one iteration: local work, fitted to measured runs, and whatever communication it cannot hide.

work      = overhead + messaging (on more than one rank) + load × cost
cost      = per_nonzero + sharing × other ranks on the node + cache × √(load / 10⁶)      load: the nonzeros of a rank
halo      = neighbours × latency + bytes received / bandwidth          hidden behind the product
inner     = the same for each exchange that the preconditioner was seen to make; hidden behind it only by chebyshev
reduction = ⌈log₂ ranks⌉ × latency           hidden, if pipelined, behind the product and the preconditioner
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from parcg.cli.timing.files import Halo, Measurement


@dataclass(frozen=True)
class Run:
    """`size` is 1 for the study's own runs, and less for those that only serve the model."""

    method: str
    ranks: int
    size: float
    measured: Measurement


@dataclass(frozen=True)
class Pattern:
    """How a method communicates in one iteration."""

    reductions: int
    pipelined: bool = False


PATTERNS = {
    "classic": Pattern(2),
    "steepest-descent": Pattern(2),
    "single-reduction": Pattern(1),
    "pipelined-gv": Pattern(1, pipelined=True),
    "pipelined-pr": Pattern(1, pipelined=True),
}


@dataclass(frozen=True)
class Inner:
    """The preconditioner's halo exchanges in one iteration. `volume` is all their values, over the product's ghosts."""

    exchanges: int = 0
    volume: float = 0.0
    is_overlapped: bool = False

    @staticmethod
    def of(measured: Measurement) -> "Inner":
        traffic, ghosts = measured.traffic, measured.halo.ghosts
        if traffic.exchanges <= 1 or not ghosts:
            return Inner()
        volume = traffic.values / ghosts - 1
        return Inner(traffic.exchanges - 1, max(volume, 0.0), traffic.is_overlapped)


@dataclass(frozen=True)
class Case:
    """A problem on a machine."""

    nonzeros: float
    halo: Halo
    ranks_per_node: int
    latency: float
    bandwidth: float
    inner: Inner | None = None  # where it was not measured, the model's own

    @staticmethod
    def of(run: Run, bandwidth: float) -> "Case":
        """With the latency that the run itself found, so that the latency setting cannot bend the fit."""
        measured = run.measured
        latency = measured.machine.reduction_seconds / max(1, _stages(run.ranks))
        per_node = measured.machine.ranks_per_node
        return Case(measured.nonzeros, measured.halo, per_node, latency, bandwidth, Inner.of(measured))

    def halo_seconds(self, exchanges: int, vectors: float) -> float:
        return exchanges * self.halo.neighbours * self.latency + 8 * vectors * self.halo.ghosts / self.bandwidth

    def work_terms(self) -> np.ndarray:
        load = self.nonzeros / self.halo.ranks
        is_parallel, sharers = self.halo.ranks > 1, self.ranks_per_node - 1
        return np.array([1.0, load, load * sharers, is_parallel, load * math.sqrt(load / 1e6)])


@dataclass(frozen=True)
class CostModel:
    pattern: Pattern
    product_share: float  # of the local work
    overlap_share: float  # the product's and the preconditioner's
    constants: Sequence[float] = ()  # overhead, per_nonzero, sharing, messaging, cache
    is_determined: bool = True  # False if the runs could not tell the overhead from the other constants
    inner: Inner = Inner()

    def seconds(self, case: Case) -> float:
        work = float(case.work_terms() @ self.constants)
        return max(share * work + waiting for share, waiting in self._paths(case))

    def work_behind(self, seconds: float, case: Case) -> float:
        """The inverse of `seconds`: the local work that explains a measured time."""
        return min((seconds - waiting) / share for share, waiting in self._paths(case))

    def _paths(self, case: Case) -> list[tuple[float, float]]:
        """What runs one after another: a share of the work, and seconds of communication. The longest path counts."""
        inner = case.inner or self.inner
        rest, own_share = 1 - self.overlap_share, self.overlap_share - self.product_share
        halo = case.halo_seconds(1, 1)
        exchanges = case.halo_seconds(inner.exchanges, inner.volume)
        product = [(self.product_share, 0.0), (0.0, halo)]
        preconditioner = [(own_share, 0.0), (0.0, exchanges)] if inner.is_overlapped else [(own_share, exchanges)]
        paths = [(rest + first + second, wait + more) for first, wait in product for second, more in preconditioner]
        reductions = self.pattern.reductions * _stages(case.halo.ranks) * case.latency
        if self.pattern.pipelined:
            return [*paths, (rest, reductions)]
        return [(share, wait + reductions) for share, wait in paths]


def fit(runs: Sequence[Run], bandwidth: float) -> CostModel:
    """Least squares on the relative error, for runs of one method. No constant may be negative."""
    # Communication starts to show when a rank has little to do, so the shares are those of the lightest run.
    shares = _shares(min(runs, key=lambda run: (run.ranks == 1, run.measured.nonzeros / run.ranks)).measured)
    shape = CostModel(PATTERNS[runs[0].measured.method], *shares)

    cases = [Case.of(run, bandwidth) for run in runs]
    times = np.array([run.measured.iteration_seconds for run in runs])
    terms = np.array([case.work_terms() for case in cases]) / times[:, None]
    targets = np.array([shape.work_behind(time, case) for time, case in zip(times, cases, strict=True)]) / times
    scales = np.linalg.norm(terms, axis=0)
    used: list[int] = []
    for term in (1, 0, 2, 3, 4):  # most needed first; one that these runs cannot tell from the earlier ones stays 0
        trial = [*used, term]
        if scales[term] and np.linalg.matrix_rank(terms[:, trial] / scales[trial], tol=0.02) == len(trial):
            used = trial
    constants = np.zeros(len(scales))
    constants[used] = nnls(terms[:, used] / scales[used], np.maximum(targets, 0.01))[0] / scales[used]
    inner = Inner.of(max(runs, key=lambda run: (run.ranks, run.size)).measured)
    return CostModel(shape.pattern, *shares, constants.tolist(), 0 in used and (2 in used or not scales[2]), inner)


def _shares(measured: Measurement) -> tuple[float, float]:
    """The product's share of an iteration's local work, and that of the product with the preconditioner."""
    phases = measured.phases
    hiding = phases["product"] + phases["preconditioner"]
    outside_the_loop = measured.seconds - measured.iterations * measured.iteration_seconds
    work = hiding + max(phases["vector_work"] - max(outside_the_loop, 0.0), 0.05 * hiding)
    return phases["product"] / work, hiding / work


def _stages(ranks: int) -> int:
    """The rounds of messages in a reduction by recursive doubling."""
    return math.ceil(math.log2(ranks))
