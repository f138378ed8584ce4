"""`parcg report` on the output of real jobs, and on damaged and hostile copies of it."""

import base64
import json
import shutil
import sys
from html.parser import HTMLParser

import numpy as np
import pytest

from launching import ROOT, run_python
from parcg.cli import main
from parcg.cli.report import build
from parcg.cli.report.outcome import Outcome, read_history, read_stored

solve_plots = pytest.importorskip("parcg.cli.report.solve_plots")

HOSTILE = '<script>alert(1)</script> $\\nosuch{$ "&'


class Page(HTMLParser):
    def __init__(self, directory):
        super().__init__()
        assert main(["report", str(directory)]) == 0
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed((directory / "report.html").read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def run_job(folder, problem, ranks=None):
    (folder / "problem.yaml").write_text(problem)
    done = run_python("-m", "parcg.run", folder / "problem.yaml", ranks=ranks)
    assert done.returncode == 0, done.stderr
    return folder / "results"


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    return run_job(tmp_path_factory.mktemp("solve"), "matrix: {gallery: poisson2d, size: 30}", ranks=2)


@pytest.fixture
def results(solved, tmp_path):
    return shutil.copytree(solved, tmp_path / "results")


def edit(results, **changes):
    (results / "result.json").write_text(json.dumps(json.loads((results / "result.json").read_text()) | changes))


def curves(results, name):
    figure = solve_plots.draw(read_stored(results / "result.json", Outcome), read_history(results))[name]
    return {line.get_label().split()[0]: line.get_xydata() for line in figure.axes[0].lines}


def test_the_page_is_self_contained_and_user_text_stays_text(results):
    edit(results, method=HOSTILE, message=HOSTILE, settings={HOSTILE: {"file": HOSTILE}})
    page = Page(results)
    assert "mpi4py.MPI" not in sys.modules
    assert "script" not in page.tags and page.text.count(HOSTILE) >= 4
    names = ["convergence", "error", "phases", "partition"]
    embedded = [base64.b64decode(address.removeprefix("data:image/svg+xml;base64,")) for address in page.addresses]
    assert embedded == [(results / "figures" / f"{name}.svg").read_bytes() for name in names]
    assert not any(b"<script" in svg for svg in embedded)
    assert all((results / "figures" / f"{name}.pdf").read_bytes().startswith(b"%PDF") for name in names)


def test_the_error_plot_against_the_known_spectrum(solved):
    lines = curves(solved, "error")
    # b excites only the modes that are odd in both directions, the highest of which is the 29th.
    root = np.sin(29 * np.pi / 62) / np.sin(np.pi / 62)
    steps, bound = lines["error"].T
    assert bound == pytest.approx(2 * ((root - 1) / (root + 1)) ** steps, rel=0.02)
    sampled, errors = lines["true"].T
    assert (errors <= bound[sampled.astype(int)]).all()
    assert lines["estimated"][sampled.astype(int), 1][:-5] == pytest.approx(errors[:-5], rel=0.2)


def test_petsc_is_drawn_on_the_same_scale(solved):
    lines = curves(solved, "convergence")
    if "PETSc" not in lines:
        pytest.skip("PETSc cannot be used")
    assert lines["PETSc"][:30] == pytest.approx(lines["parcg"][:30], rel=1e-4)


def test_a_solve_with_nothing_to_draw_leaves_no_stale_plot(results):
    (results / "figures").mkdir()
    (results / "figures/error.pdf").write_text("of an earlier run")
    (results / "history.csv").write_text("iteration,residual_norm,relative_residual,error_estimate,error\n0,inf,,,\n")
    edit(
        results, status="non_finite", iterations=0, relative_residual=None, condition_number=None, layout=None,
        eigenvalue_range=None, validation={"status": "skipped"}, seconds={},
    )  # fmt: skip
    assert "non finite" in Page(results).text
    assert not (results / "figures/error.pdf").exists()


def test_a_minimisation(tmp_path):
    results = run_job(tmp_path, "minimize: {gallery: rosenbrock, size: 10}")
    result = json.loads((results / "result.json").read_text())
    page = Page(results)
    assert "Minimisation" in page.text and f"{result['evaluations']:,}" in page.text
    assert (results / "figures/objective.pdf").exists()
    lines = curves(results, "convergence")
    assert lines["parcg"][-1, 0] == result["iterations"] and lines["parcg"][-1, 1] <= lines["tolerance"][0, 1]


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("result.json", None, "neither result.json nor study.json"),
        ("result.json", '{"format_version": 1, "sta', "is damaged"),
        ("result.json", '{"format_version": 1}', "is damaged"),
        ("result.json", '{"format_version": 2}', "Upgrade parcg"),
        ("result.json", "[]", "not written by parcg"),
        ("history.csv", "iteration,residual_norm\n0,1\n1,oops\n", "line 3"),
    ],
)
def test_a_damaged_directory_is_refused(results, capsys, name, content, words):
    (results / name).unlink()
    if content is not None:
        (results / name).write_text(content)
    assert main(["report", str(results)]) == 2
    assert words in capsys.readouterr().err


def test_a_missing_extra_is_named(results, monkeypatch, capsys):
    monkeypatch.setattr(build.importlib.util, "find_spec", lambda name: None if name == "matplotlib" else name)
    assert main(["report", str(results)]) == 2
    assert "pip install matplotlib" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("folder", "shown"),
    [("solved", "Converged after 29 iterations"), ("minimized", "24 evaluations"), ("studied", "classic")],
)
def test_what_format_version_1_stored_still_opens(tmp_path, folder, shown):
    page = Page(shutil.copytree(ROOT / "tests/stored/version-1" / folder, tmp_path / folder))
    assert shown in page.text and page.addresses


def study_page(tmp_path, slower, repeats=3):
    """The stored study, where `a` takes from 1 to 1.2 seconds, and `b` has the changes in `slower`."""
    study = json.loads((ROOT / "tests/stored/version-1/studied/study.json").read_text())
    times = {"seconds": 1.1, "seconds_min": 1.0, "seconds_max": 1.2, "processor_share": 1.0, "note": ""}
    a = study["points"][0] | times | {"method": "a"}
    b = a | {"method": "b", "seconds": 1.5, "seconds_min": 1.3, "seconds_max": 1.6} | slower
    (tmp_path / "study.json").write_text(json.dumps(study | {"points": [a, b], "repeats": repeats, "projection": None}))
    return " ".join(Page(tmp_path).text.split())


def test_a_method_is_the_fastest_only_if_the_spreads_are_apart(tmp_path):
    assert "Fastest on 1 ranka" in study_page(tmp_path, {})
    overlapping = study_page(tmp_path, {"seconds_min": 1.15})
    assert "Fastest" not in overlapping and "the times of a overlap those of b" in overlapping
    assert "Fastest" not in study_page(tmp_path, {}, repeats=1)


def test_a_disturbed_run_keeps_its_status(tmp_path):
    text = study_page(tmp_path, {"processor_share": 0.4, "note": "Disturbed: a rank had its core for only 40%."})
    assert "StatusTiming" in text and "converged disturbed" in text and "Fastest" not in text
    assert "solver.rtol" in text and not any(unused in text for unused in ("slurm.", "checkpoint.", "network."))


def test_norms_are_named_and_unused_settings_left_out(results, tmp_path):
    text = Page(results).text
    assert "Relative error, 2-norm" in text and "Relative residual, 2-norm" in text and "in the A-norm" in text
    text = Page(shutil.copytree(ROOT / "tests/stored/version-1/minimized", tmp_path / "minimized")).text
    assert "solver.beta" in text and not any(unused in text for unused in ("solver.memory", "nullspace", "partition"))
