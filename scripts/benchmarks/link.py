"""Whether pipelining pays between two test hosts, whose link holds every frame back. The link is emulated."""

import os
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import parcg
from benchmarks.cases import Case, Selection
from benchmarks.iteration import parcg_trial, petsc_trial
from benchmarks.table import Table
from benchmarks.timing import medians, team, timed
from parcg.cli.studies import cost_model
from parcg.cli.timing.probes import describe_machine
from parcg.cli.timing.solves import Bench
from parcg.compiled.calls import Program
from parcg.linalg.operator import backend_of

_DELAYS = (0.0, 0.5, 2.0)  # in products
_RIVALS = ("cg", "pipecg", "pipelcg")
_ITERATIONS = 12
_BANDWIDTH = 1e9  # a study's default


def run(selection: Selection) -> None:
    processors = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {processors[team.rank % len(processors)]})
    is_tuned = "OMPI_MCA_btl_tcp_eager_limit" in os.environ
    for case in selection.cases("7-point diffusion"):
        A, x = parcg.Matrix.from_local_rows(case.model.rows), case.right_hand_side()
        multiply = Program(backend_of(A).map.bind(x, x.copy()))
        product = medians({"product": lambda multiply=multiply: timed(multiply)[0]}, 21)["product"]  # type: ignore[misc]
        _race(case, A, product, "tuned for PETSc" if is_tuned else "with its defaults")
        if not is_tuned:
            _test_the_cost_model(round(case.rows ** (1 / 3)), product)


def _race(case: Case, A: parcg.Matrix, product: float, setting: str) -> None:
    title = f"Milliseconds a step over an emulated link: {case.name}, {case.rows:,} rows, Open MPI {setting}"
    heading = (
        "Preconditioner",
        "Delay, ms",
        "In products",
        "classic",
        "pipelined",
        *(f"PETSc {name}" for name in _RIVALS),
    )
    table = Table(title, *heading, "Best pipelined rival over pipelined", visible=team.is_root)
    for name in ("jacobi", "chebyshev"):
        trials = {m: parcg_trial(case, A, m, _ITERATIONS, preconditioner=name) for m in ("classic", "pipelined")}
        trials |= {method: petsc_trial(case, method, "aij", "natural", _ITERATIONS, name) for method in _RIVALS}
        medians(trials, repeats=1, warm_up=False)
        for share in _DELAYS:
            _set_delay(share * product)
            seconds = medians(trials, repeats=3, warm_up=False)
            ratio = seconds.ratio(min(_RIVALS[1:], key=seconds.__getitem__), "pipelined")
            table.add(name, 1e3 * share * product, f"{share:g}", *(1e3 * each for each in seconds.values()), ratio)
        _set_delay(0.0)


def _test_the_cost_model(size: int, product: float) -> None:
    table = Table(
        "The cost model, fitted without delay, on the emulated link: milliseconds per iteration, measured / predicted",
        "Preconditioner", "Rows", "Method", "Halo exchanges",
        *(f"Delay {1e3 * share * product:.3g} ms" for share in _DELAYS),
        visible=team.is_root,
    )  # fmt: skip
    for preconditioner, side in (("jacobi", size), ("chebyshev", size // 2), ("amg", size // 2)):
        measure = _bench(side, preconditioner)
        for method in ("classic", "pipelined") if preconditioner == "jacobi" else ("pipelined",):
            runs = [measure(method, share * product) for share in _DELAYS]
            model, base = cost_model.fit(runs[:1], _BANDWIDTH), cost_model.Case.of(runs[0], _BANDWIDTH)
            predicted = [model.seconds(replace(base, latency=base.latency + share * product)) for share in _DELAYS]
            cells = (
                f"{1e3 * run.measured.iteration_seconds:.3g} / {1e3 * seconds:.3g}"
                for run, seconds in zip(runs, predicted, strict=True)
            )
            table.add(preconditioner, side**3, method, runs[0].measured.traffic.exchanges, *cells)


def _bench(size: int, preconditioner: str) -> Callable[[str, float], cost_model.Run]:
    """Measures as a study does, at a given delay."""
    with tempfile.NamedTemporaryFile("w", suffix=".yaml") as problem:
        solver = f"{{preconditioner: {preconditioner}, rtol: 0, max_iterations: {_ITERATIONS}}}"
        print(f"matrix: {{gallery: diffusion3d, size: {size}}}\nsolver: {solver}", file=problem, flush=True)
        bench = Bench(Path(problem.name), team, describe_machine(team))

    def measure(method: str, delay: float) -> cost_model.Run:
        _set_delay(delay)
        measurement = bench.measure(method, repeats=1).measurement
        _set_delay(0.0)
        assert measurement is not None
        return cost_model.Run(method, team.size, 1, measurement)

    return measure


def _set_delay(seconds: float) -> None:
    team.from_root(lambda: Path(os.environ["PARCG_LINK_DELAY"]).write_text(repr(seconds)))
