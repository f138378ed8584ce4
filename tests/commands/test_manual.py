"""The manual's examples run, and its links lead somewhere."""

import re

import pytest

from launching import ROOT, run_python
from parcg.cli.config.problem_file import load_problem

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def output_of(example, ranks):
    finished = run_python("-m", "mpi4py", ROOT / "examples" / example, ranks=ranks)
    assert finished.returncode == 0, finished.stderr
    return finished.stdout


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_examples_run(page, tmp_path):
    code = "\n".join(blocks(page, "python"))
    if "petsc4py" in code and run_python("-c", "from petsc4py import PETSc").returncode:
        pytest.skip("petsc4py is not installed")
    (tmp_path / "page.py").write_text(code)
    finished = run_python("-m", "mpi4py", "page.py", ranks=2, cwd=tmp_path)
    assert finished.returncode == 0, finished.stderr
    assert "ConvergenceWarning" not in finished.stderr


def test_problem_files_load(tmp_path):
    texts = [text for page in PAGES for text in blocks(page, "yaml") if re.search("^(matrix|minimize):", text, re.M)]
    assert texts
    for text in texts:
        (tmp_path / "problem.yaml").write_text(text)
        settings = load_problem(tmp_path / "problem.yaml")
        assert settings.matrix or settings.minimize


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall("^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_cantilever_bends_as_beam_theory_says():
    computed, theory = re.search(r"deflection (\S+), beam theory (\S+)", output_of("elasticity.py", 3)).groups()
    assert float(computed) == pytest.approx(float(theory), rel=0.05)


def test_the_matrix_free_example_finds_the_known_solution():
    assert float(re.search(r"largest error (\S+)", output_of("matrix_free.py", 3))[1]) < 1e-6
