"""The cost model put to use: tested on runs that it has not seen, then carried to rank counts that were not run."""

from collections.abc import Sequence
from dataclasses import replace
from statistics import median

from parcg.cli.report.summary import Check, Curve, Payoff, Projection
from parcg.cli.studies.cost_model import PATTERNS, Case, CostModel, Run, fit
from parcg.cli.studies.halo_growth import HaloGrowth
from parcg.cli.timing.files import MOST_PROJECTED_RANKS, STAND_IN

_LATENCY_FACTORS = (1, 0.1, 10)  # the setting first; the others show how much hangs on it
_TOLERABLE_ERROR = 0.3
_LEAST_GROUPS = 3  # with one held out, two remain to show a trend


def project(
    runs: Sequence[Run], *, weak: bool, graph: bool, preconditioner: str, latency: float, bandwidth: float
) -> Projection | None:
    """None if no run is fit to learn from."""
    usable: dict[str, list[Run]] = {}
    for run in runs:
        measured = run.measured
        modelled = measured.method in PATTERNS and run.method != "auto"  # which may choose anew in each run
        if modelled and measured.iteration_seconds and not measured.machine.oversubscribed:
            usable.setdefault(run.method, []).append(run)
    usable = {method: own for method, own in usable.items() if any(run.size == 1 for run in own)}
    if not usable:
        return None
    models = {method: fit(own, bandwidth) for method, own in usable.items()}
    checks = [check for own in usable.values() for check in _checks(own, bandwidth)]
    fitted = [run for own in usable.values() for run in own]
    per_node = max(run.measured.machine.ranks_per_node for run in fitted)

    halos, base = HaloGrowth(runs, weak, graph), min((run for run in runs if run.size == 1), key=lambda run: run.ranks)
    most = max(MOST_PROJECTED_RANKS, *(run.ranks for run in runs))
    counts = [base.ranks, *(2**k for k in range(most.bit_length()) if 2**k > base.ranks)]
    rows, cases = [], []
    for ranks in counts:
        growth = ranks / base.ranks if weak else 1
        size, nonzeros = round(base.measured.rows * growth), base.measured.nonzeros * growth
        rows.append(size)
        cases.append(Case(nonzeros, halos.at(ranks, size, nonzeros), min(ranks, per_node), latency, bandwidth))

    curves = [
        Curve(method, len(usable[method]), *model.constants, [model.seconds(case) for case in cases])  # type: ignore
        for method, model in models.items()
    ]
    pipelined = next((method for method, model in models.items() if model.pattern.pipelined), None)
    payoffs = []
    if pipelined and "classic" in models:
        payoffs = [_payoff(models["classic"], models[pipelined], cases, factor) for factor in _LATENCY_FACTORS]
    assumptions = _assumptions(fitted, halos, per_node)
    if exchanges := max(model.inner.exchanges for model in models.values()):
        assumptions.append(
            f"The preconditioner makes up to {exchanges} halo exchanges an iteration, as on the most ranks measured, "
            "each with the product's neighbours."
        )
    elif preconditioner in ("amg", "chebyshev"):
        assumptions.append(f"No run showed the messages inside {preconditioner}, which flatters large rank counts.")
    if not all(model.is_determined for model in models.values()):
        assumptions.append("The runs are too few or too alike to tell the fixed cost of an iteration from the rest.")
    return Projection(
        latency, bandwidth, per_node, counts, rows, [case.halo.ghosts for case in cases],
        [case.halo.neighbours for case in cases], curves, checks, pipelined, payoffs,
        _verdict(payoffs, counts, checks), _accuracy(checks), assumptions,
    )  # fmt: skip


def _checks(runs: Sequence[Run], bandwidth: float) -> list[Check]:
    """Hold out each problem size in turn, and then the largest rank count."""
    sizes, counts = sorted({run.size for run in runs}), {run.ranks for run in runs}
    groups = [("size", size) for size in sizes if len(sizes) >= _LEAST_GROUPS]
    if len(counts) >= _LEAST_GROUPS:
        groups.append(("ranks", max(counts)))
    checks = []
    for key, value in groups:
        model = fit([run for run in runs if getattr(run, key) != value], bandwidth)
        for run in runs:
            if getattr(run, key) == value and run.size != STAND_IN:
                times = run.measured.iteration_seconds, model.seconds(Case.of(run, bandwidth))
                checks.append(Check(key, run.method, run.ranks, run.measured.rows, *times))  # type: ignore[arg-type]
    return checks


def _payoff(classic: CostModel, pipelined: CostModel, cases: Sequence[Case], factor: float) -> Payoff:
    cases = [replace(case, latency=case.latency * factor) for case in cases]
    ratios = [classic.seconds(case) / pipelined.seconds(case) for case in cases]
    return Payoff(cases[0].latency, ratios, _above_from(1.0, ratios, [case.halo.ranks for case in cases]))


def _above_from(level: float, ratios: Sequence[float], counts: Sequence[int]) -> int | None:
    return next((ranks for k, ranks in enumerate(counts) if min(ratios[k:]) > level), None)


def _verdict(payoffs: Sequence[Payoff], counts: Sequence[int], checks: Sequence[Check]) -> str:
    if not payoffs:
        return "To see where pipelining starts to pay, put both classic and pipelined among the study's methods."
    payoff, slower = payoffs[0], payoffs[-1]
    start = f"Projection, for a latency of {1e6 * payoff.latency:g} µs: pipelining"
    end = f"on {counts[-1]:,} ranks it runs at {payoff.ratios[-1]:.2f} times classic CG's speed."
    if payoff.from_ranks is None:
        otherwise = f" At {1e6 * slower.latency:g} µs it pays {_where(slower, counts)}." if slower.from_ranks else ""
        verdict = f"{start} has no lasting lead; {end}{otherwise}"
    else:
        verdict = f"{start} pays {_where(payoff, counts)}; {end}"
    error = median(abs(check.error) for check in checks) if checks else None
    if error is not None and error > _TOLERABLE_ERROR:
        return f"{verdict} Do not rely on this: the model's median error is {error:.0%}."
    if error is None or (clear := _above_from(1 + error, payoff.ratios, counts)) == payoff.from_ranks:
        return verdict
    if clear is None:
        return f"{verdict} That lead is within the model's median error."
    return f"{verdict} The lead exceeds the model's median error from {clear:,} ranks on."


def _where(payoff: Payoff, counts: Sequence[int]) -> str:
    return "on every rank count" if payoff.from_ranks == counts[0] else f"from {payoff.from_ranks:,} ranks on"


def _accuracy(checks: Sequence[Check]) -> list[str]:
    if not checks:
        return [
            "No run could be held out of the fit, so the model's error is unknown. That takes three rank counts "
            "that are not oversubscribed, or three sizes of a gallery matrix."
        ]
    sentences = []
    for held_out, what, how in (("size", "each problem size", " in turn"), ("ranks", "the largest rank count", "")):
        if errors := [abs(check.error) for check in checks if check.held_out == held_out]:
            figures = f"median {median(errors):.0%}, worst {max(errors):.0%}, in {len(errors)} run(s)"
            sentences.append(f"Error on {what}, held out of the fit{how}: {figures}.")
    if not any(check.held_out == "ranks" for check in checks):
        sentences.append(
            "No rank count could be held out, which takes three that are not oversubscribed. So that error tests the "
            "model's local work only, and its network part is untested."
        )
    return sentences


def _assumptions(fitted: Sequence[Run], halos: HaloGrowth, per_node: int) -> list[str]:
    notes = [
        "Only the time of one iteration is projected. The number of iterations is not.",
        f"Each node runs {per_node} rank(s), the most that were measured without oversubscription.",
        "Every message crosses the network, with no congestion or system noise, and the load is balanced.",
        halos.describe(),
    ]
    if all(run.measured.machine.nodes == 1 for run in fitted):
        notes.append("Every run was on one node: latency and bandwidth are settings, and no network was measured.")
    else:
        widest = max(fitted, key=lambda run: run.ranks)
        found = Case.of(widest, bandwidth=1.0).latency
        notes.append(f"Reductions on {widest.ranks} ranks took {found:.2g} s a stage: a guide for the latency setting.")
    return notes
