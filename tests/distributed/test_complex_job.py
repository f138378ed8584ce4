"""Complex values in every format, and the whole job on complex systems, against dense solves."""

import functools
import json
import sys

import numpy as np
import pytest
import scipy.io
from scipy import sparse

import parcg
import sample_files as files
from parcg.cli.checkpoints import checkpointer
from parcg.cli.config.problem_file import load_problem
from parcg.cli.job.linear import run_linear
from parcg.io.formats import SUFFIXES
from parcg.io.matrices import read_system
from parcg.io.vectors import read_vectors
from parcg.io.writers import write_vectors
from parcg.parallel.ownership import Ownership
from parcg.parallel.team import Team
from parcg.reference.availability import petsc_problem
from support import everywhere, laplacian, random_spd, uneven_range


def with_phases(real):
    """U A Uᴴ for a diagonal unitary U, exactly Hermitian; and U's diagonal."""
    phases = np.exp(1j * np.random.default_rng(1).uniform(0, 6, real.shape[0]))
    lower = sparse.tril(sparse.diags_array(phases) @ real @ sparse.diags_array(phases.conj()), -1)
    return sparse.csr_array(lower + lower.T.conj() + sparse.diags_array(real.diagonal())), phases


H, B = with_phases(files.A)[0], files.B[:, :1] + 1j * files.B[:, 1:]


def entries(form, listed):
    return "".join(form.format(i + 1, j + 1, complex(v)) for i, j, v in zip(*sparse.find(listed), strict=True)).encode()


MATRICES = {
    "mtx general": lambda: files.matrix_market(H, symmetry="general"),
    "mtx hermitian": lambda: files.matrix_market(H, symmetry="hermitian"),
    "mtx hermitian array": lambda: files.matrix_market(H.toarray(), symmetry="hermitian"),
    "petsc": lambda: files.petsc(H, B[:, 0], scalar=">c16"),
    "cha": lambda: files.harwell_boeing(sparse.tril(H), "CHA", B),
    "mat5": lambda: files.mat5(A=H, b=B),
    "mat73": lambda: files.mat73(A=H, b=B),
    "npy": lambda: files.npy(H.toarray()),
    "npz": lambda: files.npz(H),
    "entries": lambda: entries("{},{},{}\n", H),
    "upper entries": lambda: b"% hermitian\n" + entries("{0} {1} {2.real} {2.imag}\n", sparse.triu(H)),
}


@pytest.mark.parametrize("name", MATRICES)
def test_complex_matrices(comm, save, name):
    system = read_system(save(MATRICES[name]()), Team.of(comm))
    np.testing.assert_array_equal(everywhere(system.rows.toarray(), comm), H.toarray())
    if name in ("petsc", "cha", "mat5", "mat73"):
        np.testing.assert_array_equal(everywhere(system.rhs, comm), B)


def test_complex_vectors(comm, save):
    ownership, b = Ownership.from_local_size(Team.of(comm), len(uneven_range(12, comm))), B[:, 0].tolist()
    contents = [files.VECTORS[name](B) for name in ("npy", "npz", "mtx array", "mtx coordinate", "text")]
    contents += ["".join(f"{z.real} {'+-'[z.imag < 0]} {abs(z.imag)}i\n" for z in b), str(b)]
    for content in (*contents, "Re(b),Im(b)\n" + "".join(f"{z.real},{z.imag}\n" for z in b)):
        np.testing.assert_array_equal(everywhere(read_vectors(save(content), ownership), comm), B)


@pytest.mark.parametrize("format", SUFFIXES)
def test_complex_solutions_read_back(comm, shared_path, format):
    ownership, values = Ownership.from_local_size(Team.of(comm), len(uneven_range(12, comm))), B * [1, 2j]
    write_vectors(path := shared_path / "x", values[ownership.owned], ownership, format)
    np.testing.assert_array_equal(everywhere(read_vectors(path, ownership), comm), values)
    if format == "petsc":
        assert path.read_bytes() == files.petsc(*values.T, scalar=">c16")
    else:
        with path.open("rb") as file:
            np.testing.assert_array_equal((np.load if format == "npy" else scipy.io.mmread)(file), values)


def test_a_complex_symmetric_file_is_refused(comm, save):
    content = files.matrix_market(H, symmetry="hermitian").replace(b"hermitian", b"symmetric")
    with pytest.raises(parcg.InputError, match=r"input\.dat.*complex symmetric"):
        parcg.read_matrix(save(content), comm=comm)


REAL = random_spd(40)
HERMITIAN = with_phases(REAL)[0]
COLUMNS = np.random.default_rng(2).normal(size=(40, 4)).view(complex)


@pytest.fixture
def job(comm, save, shared_path):
    def run(matrix, *overrides, resume=False, **vectors):
        save(files.matrix_market(matrix), "A.mtx")
        keys = "".join(f"{key}: {save(files.npy(values), f'{key}.npy')}\n" for key, values in vectors.items())
        problem = save(f"matrix: A.mtx\nvalidate: none\nsolver: {{rtol: 1e-11}}\n{keys}", "problem.yaml")
        run_linear(load_problem(problem, overrides), Team.of(comm), resume)
        comm.Barrier()
        results = shared_path / "results"
        return np.load(results / "solution.npy"), json.loads((results / "result.json").read_text())

    return run


def assert_solves(matrix, x, b):
    assert x.dtype == np.complex128
    np.testing.assert_allclose(x, np.linalg.solve(matrix.toarray(), b), atol=1e-8)


@pytest.mark.parametrize("preconditioner", ["jacobi", "block-jacobi", "amg"])
@pytest.mark.parametrize(
    ("matrix", "b"), [(HERMITIAN, COLUMNS), (HERMITIAN, COLUMNS.real[:, 0]), (REAL, COLUMNS[:, 0])], ids=range(3)
)
def test_the_job_solves_and_petsc_validates(comm, job, matrix, b, preconditioner):
    x, record = job(matrix, f"solver.preconditioner={preconditioner}", "validate=auto", rhs=b)
    assert_solves(matrix, x, b)
    assert (record["status"], record["rows"], record["nonzeros"]) == ("converged", 40, matrix.nnz)
    assert record["validation"]["status"] == ("skipped" if petsc_problem(Team.of(comm)) else "passed")


def test_right_hand_sides_that_the_job_makes(job, shared_path):
    x, record = job(HERMITIAN, "partition=graph")
    np.testing.assert_allclose(x, np.full(40, 40**-0.5), atol=1e-9)
    assert record["relative_error"] == pytest.approx(np.linalg.norm(x - 40**-0.5), rel=1e-3)
    assert_solves(HERMITIAN, job(HERMITIAN, "rhs=ones", "output.format=mtx")[0], np.ones(40))
    assert_solves(HERMITIAN, scipy.io.mmread(shared_path / "results/solution.mtx")[:, 0], np.ones(40))
    random = REAL @ job(REAL, "rhs=random")[0]
    assert_solves(HERMITIAN, job(HERMITIAN, "rhs=random")[0], random)


MODEL = """
import numpy as np, parcg, scipy.io
from support import uneven_range

def build(comm, form):
    owned = uneven_range(40, comm)
    rows, b = scipy.io.mmread("A.mtx").tocsr()[owned.start : owned.stop], np.load("b.npy")[owned.start : owned.stop]
    def apply(x, out):
        out[:] = rows @ np.concatenate(comm.allgather(x))
    if form == "rows":
        return (rows, b) if owned else None
    return parcg.Operator(apply, len(owned), comm=comm, dtype=rows.dtype), b
"""


@pytest.mark.parametrize("form", ["rows", "operator"])
def test_complex_systems_from_python(job, save, monkeypatch, form):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delitem(sys.modules, "complex_model", raising=False)
    save(MODEL, "complex_model.py"), save(files.npy(COLUMNS), "b.npy")
    source = f"matrix={{python: 'complex_model:build', form: {form}}}"
    for matrix in (HERMITIAN, REAL):
        assert_solves(matrix, job(matrix, source)[0], COLUMNS)
    assert job(HERMITIAN, source, "rhs=manufactured")[1]["relative_error"] < 1e-9


def test_initial_guesses(job):
    exact = np.linalg.solve(HERMITIAN.toarray(), COLUMNS)
    assert job(HERMITIAN, rhs=COLUMNS, initial_guess=exact)[1]["iterations"] == 0
    assert_solves(HERMITIAN, job(HERMITIAN, rhs=COLUMNS, initial_guess=np.ones(40))[0], COLUMNS)
    assert_solves(REAL, job(REAL, "rhs=ones", initial_guess=COLUMNS[:, 0])[0], np.ones(40))


def test_null_spaces(job):
    neumann = laplacian(5, 8) - sparse.diags_array(laplacian(5, 8).sum(axis=1))
    matrix, phases = with_phases(sparse.csr_array(neumann))
    for whole, options, vectors in ((matrix, (), {"nullspace": phases}), (neumann, ("nullspace=constant",), {})):
        b = whole @ COLUMNS[:, 0]
        x, record = job(whole, *options, "validate=auto", rhs=b, **vectors)
        np.testing.assert_allclose(x, np.linalg.pinv(whole.toarray(), 1e-10) @ b, atol=1e-8)
        assert record["validation"]["status"] in ("passed", "skipped")
    assert job(matrix, nullspace=phases)[1]["relative_error"] < 1e-8


@pytest.mark.parametrize(
    ("matrix", "method"), [(HERMITIAN, "pipelined-pr"), (REAL, "classic")], ids=["in turn", "together"]
)
def test_an_interrupted_job_resumes(job, monkeypatch, matrix, method):
    job = functools.partial(job, matrix, f"solver.method={method}")
    whole, uninterrupted = job(rhs=COLUMNS)
    save = checkpointer.Checkpointer.save

    def die_after_saving(self, snapshot):
        save(self, snapshot)
        if method == "classic" or "column_0" in snapshot.vectors:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpointer.Checkpointer, "save", die_after_saving)
        job("checkpoint.every_iterations=8", rhs=COLUMNS)
    with pytest.raises(parcg.InputError, match="right-hand side"):
        job(rhs=COLUMNS.conj(), resume=True)
    x, record = job(rhs=COLUMNS, resume=True)
    np.testing.assert_allclose(x, whole, atol=1e-10)
    assert abs(record["iterations"] - uninterrupted["iterations"]) <= 1
