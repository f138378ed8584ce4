"""The cost model and the study's table, on runs made up from known constants."""

import csv
import io
import math
from dataclasses import replace

import pytest

from parcg.cli.studies.cost_model import PATTERNS, Case, CostModel, Run, fit
from parcg.cli.studies.halo_growth import HaloGrowth
from parcg.cli.studies.projection import project
from parcg.cli.studies.table import scaling_csv, scaling_points
from parcg.cli.timing.files import STAND_IN, Halo, Machine, Measurement, Record, Repeat, Traffic

PER_NONZERO = {"classic": 1e-9, "pipelined-pr": 1.25e-9}
STAGE = 1e-6  # the latency of the made-up machine


def made_up(method, ranks, size=1, *, slowdown=1.0, crowded=False, rows=10**6, counted=()):
    """100 iterations on one node: 20 µs fixed, 8 µs of messaging, and nonzeros that cost 10% more a sharer."""
    rows = round(rows * size)
    work = 20e-6 + 8e-6 * (ranks > 1) + 7 * rows / ranks * PER_NONZERO[method] * (1 + 0.1 * (ranks - 1))
    reduction = STAGE * math.ceil(math.log2(ranks))
    wait = 2 * reduction if method == "classic" else 0.0
    phases = {"product": work / 2, "halo_wait": 0, "reduction_wait": wait, "preconditioner": 0, "vector_work": work / 2}
    neighbours, iteration = min(ranks - 1, 2), slowdown * (work + wait)
    measured = Measurement(
        method, rows, 7 * rows, 100, 1e-9, [Repeat(0.1, 100 * iteration, phases, iteration)],
        Halo(ranks, neighbours * round(rows ** (2 / 3)), neighbours), list(counted),
        Machine("none", 1, ranks, crowded, reduction), {},
    )  # fmt: skip
    return Run(method, ranks, size, measured)


def grid(counts=(1, 2, 4), sizes=(1, 1 / 8, 1 / 64)):
    return [made_up(method, ranks, size) for method in PER_NONZERO for ranks in counts for size in sizes]


def projected(runs, latency=5e-6, weak=False):
    return project(runs, weak=weak, graph=False, preconditioner="jacobi", latency=latency, bandwidth=1e12)


@pytest.mark.parametrize("method", PER_NONZERO)
def test_the_fit_recovers_the_constants(method):
    model = fit([run for run in grid() if run.method == method], bandwidth=1e12)
    assert model.constants == pytest.approx([20e-6, PER_NONZERO[method], 0.1 * PER_NONZERO[method], 8e-6, 0], abs=1e-15)


@pytest.mark.parametrize(
    ("method", "latency", "ghosts", "microseconds"),
    [
        ("classic", 1e-6, 0, 100 + 2 * 10),  # 1,024 ranks reduce in 10 stages
        ("single-reduction", 1e-6, 0, 100 + 10),
        ("pipelined-gv", 1e-6, 0, 100),
        ("pipelined-gv", 1e-5, 0, 40 + 100),  # the reduction outlasts the 60 µs that can hide it
        ("classic", 1e-6, 10_000, 50 + (2 + 80) + 20),  # the halo outlasts the product's 50 µs
        ("pipelined-pr", 1e-6, 10_000, 50 + (2 + 80)),  # and hides the reduction
    ],
)
def test_an_iteration_worked_by_hand(method, latency, ghosts, microseconds):
    model = CostModel(PATTERNS[method], product_share=0.5, overlap_share=0.6, constants=(100e-6, 0, 0, 0, 0))
    case = Case(1e6, Halo(1024, ghosts, 2), 1, latency, bandwidth=1e9)
    assert model.seconds(case) == pytest.approx(1e-6 * microseconds)
    assert model.work_behind(1e-6 * microseconds, case) == pytest.approx(100e-6)


@pytest.mark.parametrize(("is_overlapped", "microseconds"), [(False, 100 + 8 + 24 + 20), (True, 90 + 8 + 24 + 20)])
def test_a_preconditioners_exchanges_worked_by_hand(is_overlapped, microseconds):
    """Four exchanges with two neighbours, which together carry three times the product's 1,000 ghosts."""
    measured = made_up("classic", 2).measured
    measured.halo, measured.traffic = Halo(2, 50, 1), Traffic(5, 200, is_overlapped)
    model = replace(fit([Run("classic", 2, 1, measured)], 1e9), product_share=0.5, overlap_share=0.6)
    model = replace(model, constants=(100e-6, 0, 0, 0, 0))
    assert model.seconds(Case(1e6, Halo(1024, 1000, 2), 1, 1e-6, bandwidth=1e9)) == pytest.approx(1e-6 * microseconds)


def test_pipelining_pays_sooner_on_a_slower_network():
    projection = projected(grid())
    assert projection.ranks[-1] == 4096
    # Pipelining costs 7e6 · 0.25e-9 · 1.3 / ranks seconds more, and saves 2 · log2(ranks) · latency.
    setting, faster, slower = (payoff.from_ranks for payoff in projection.payoffs)
    assert (slower, setting, faster) == (8, 64, 512)
    assert projection.verdict.startswith("Projection") and "from 64 ranks" in projection.verdict


def test_the_fit_follows_a_problem_out_of_the_cache():
    runs = [
        made_up("classic", 1, size, slowdown=slow) for size, slow in ((1, 2), (1 / 8, 1.3), (1 / 64, 1.1), (1 / 512, 1))
    ]
    model = fit(runs, bandwidth=1e12)
    measured = [run.measured.iteration_seconds for run in runs]
    assert [model.seconds(Case.of(run, 1e12)) for run in runs] == pytest.approx(measured, rel=0.05)


def test_a_model_that_misses_says_so():
    erratic = [made_up(run.method, run.ranks, run.size, slowdown=5 if run.size == 1 / 8 else 1) for run in grid()]
    assert "Do not rely" in projected(erratic).verdict and "Do not rely" not in projected(grid()).verdict


def test_the_latency_setting_does_not_bend_the_fit():
    assert projected(grid(), latency=1e-2).curves[0].overhead == projected(grid(), latency=1e-7).curves[0].overhead


@pytest.mark.parametrize(
    ("held_out", "odd"), [("ranks", lambda run: run.ranks == 4), ("size", lambda run: run.size == 1)]
)
def test_a_held_out_run_has_no_say_in_its_own_prediction(held_out, odd):
    runs = [made_up(run.method, run.ranks, run.size, slowdown=2) if odd(run) else run for run in grid()]
    spoiled = {(run.ranks, run.measured.rows) for run in runs if odd(run)}
    errors = [c.error for c in projected(runs).checks if c.held_out == held_out and (c.ranks, c.rows) in spoiled]
    assert errors == pytest.approx([-0.5] * 6)


def test_oversubscribed_times_are_left_out_and_what_could_not_be_tested_is_said():
    crowded = [made_up(method, 4, slowdown=50, crowded=True) for method in PER_NONZERO]
    projection = projected(grid(counts=(1, 2)) + crowded)
    assert projection.curves[0].per_nonzero == pytest.approx(1e-9) and projection.ranks_per_node == 2
    assert {check.held_out for check in projection.checks} == {"size"}
    assert "No rank count could be held out" in projection.accuracy[-1]
    assert "error is unknown" in projected(grid(counts=(1, 2), sizes=(1,))).accuracy[0]
    assert projected(crowded) is None


def test_one_size_on_one_node_cannot_tell_overhead_from_sharing_without_a_stand_in():
    own = grid(sizes=(1,))
    assert "too alike" in projected(own).assumptions[-1]
    tiny = [replace(made_up(run.method, run.ranks, rows=256 * run.ranks), size=STAND_IN) for run in own]
    projection = projected(own + tiny)
    assert projection.curves[0].overhead == pytest.approx(20e-6)
    assert [(check.held_out, check.rows) for check in projection.checks] == [("ranks", 10**6)] * 2


def test_a_busy_machine_is_noted():
    busy = record([1])
    busy.measurement.processor_share = 0.4
    assert [point.note[:9] for point in scaling_points({("a", 1): record([1]), ("a", 2): busy})] == ["", "Disturbed"]


def test_halos_are_measured_else_counted_else_scaled():
    runs = [*grid(), made_up("classic", 1, counted=[Halo(4, 1, 1), Halo(512, 4106, 6)])]
    strong = HaloGrowth(runs, weak=False, graph=False)
    assert (strong.at(4, 10**6, 7e6), strong.at(512, 10**6, 7e6)) == (Halo(4, 20_000, 2), Halo(512, 4106, 6))
    assert HaloGrowth(runs, weak=True, graph=False).at(32, 8e6, 56e6).ghosts == pytest.approx(80_000, rel=0.01)
    for run in runs:  # square parts of a 2-D mesh
        run.measured.halo.ghosts = run.measured.halo.neighbours * round(math.sqrt(run.measured.rows / run.ranks))
    assert HaloGrowth(runs, weak=False, graph=True).at(64, 1e6, 7e6).ghosts == pytest.approx(250, rel=0.01)


def record(seconds, rows=1000, iterations=10, status="converged"):
    measured = made_up("classic", 1, rows=rows).measured
    measured.iterations, measured.repeats = iterations, [Repeat(0.0, time, {}) for time in seconds]
    return Record(status, "", measured)


def test_speedup_is_against_the_fewest_ranks_that_ran():
    records = {
        ("a", 1): Record("failed", "=1+1\nsecond line"),
        ("a", 2): record([8, 100, 7]),
        ("a", 8): record([4]),
        ("a", 16): record([1], status="max_iterations"),
        ("weak", 1): record([1]),
        ("weak", 4): record([2], rows=4000, iterations=20),
    }
    rows = list(csv.DictReader(io.StringIO(scaling_csv(scaling_points(records)).decode())))
    assert [(row["seconds"], row["speedup"], row["efficiency"]) for row in rows] == [
        ("", "", ""), ("8", "1", "1"), ("4", "2", "0.5"), ("1", "", ""), ("1", "1", "1"), ("2", "2", "0.5"),
    ]  # fmt: skip
    assert rows[-1]["efficiency_per_iteration"] == "1"
    assert rows[0]["note"] == "'=1+1 second line"
