"""The problem file as people type and save it."""

import json
from pathlib import Path

import jsonschema
import pytest
from hypothesis import given, settings, strategies
from ruamel.yaml import YAML

from launching import ROOT
from parcg import InputError
from parcg.cli.config import yaml_tree
from parcg.cli.config.problem_file import dump_problem, load_problem
from write_schema import SCHEMA_FILE, schema_text

CLEAN = """\
# Wärmeleitung
matrix: A.mtx
solver:
  method: pipelined
  rtol: 1.0e-08  # tight
  max_iterations: 10000
"""
EVERY_KEY = """\
matrix: {file: data/K.mat, variable: K}
rhs: b.npy
initial_guess: ./zeros
nullspace: constant
partition: graph
solver:
  method: classic
  preconditioner: {type: amg, block_size: 3, coordinates: nodes.csv}
  rtol: 1e-10
  atol: 0
  max_iterations: 500
  error_rtol: 1e-6
validate: none
output: {directory: "it's $here: #1 é", format: mtx}
checkpoint: {every_seconds: 600}
slurm: {nodes: 2, tasks_per_node: 32, time: "01:00:00", account: 0123, modules: [gcc, "1.10"]}
"""


@pytest.fixture
def load(tmp_path):
    def load(text, *overrides):
        (tmp_path / "problem.yaml").write_bytes(text.encode() if isinstance(text, str) else text)
        return load_problem(tmp_path / "problem.yaml", overrides)

    return load


def test_only_the_matrix_is_required(load, tmp_path):
    problem = load("matrix: A.mtx")
    solver = problem.solver
    assert (problem.matrix.file, problem.output.directory) == (tmp_path / "A.mtx", tmp_path / "results")
    assert (solver.method, solver.rtol, solver.atol, solver.max_iterations) == ("pipelined", 1e-8, 0, 10000)
    assert (solver.preconditioner.__struct_config__.tag, problem.validate) == ("jacobi", "auto")


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace("1.0e-08", "1e-8"),
        CLEAN.replace("1.0e-08", "'1E−8'"),
        CLEAN.replace("1.0e-08", "1.0D-8"),
        CLEAN.replace("10000", "1e4"),
        CLEAN.replace("10000", "10_000"),
        CLEAN.replace("pipelined", "Pipelined"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\t\n\t\n"),
        CLEAN.replace(": ", ":\t").replace("  #", "\t#"),
        CLEAN.replace(": ", ": \t "),
        CLEAN.replace("  ", "\xa0\xa0"),
        f"---\n{CLEAN}output:\n...\n",
        CLEAN.replace("  method: pipelined", "  <<: {method: pipelined, rtol: 1}"),
        CLEAN.rstrip(),
        CLEAN.encode("cp1252"),
        b"# \xc2\x90\x94\x4d\n" + CLEAN.encode(),
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        f"\ufeff{CLEAN}".encode("utf-16-be"),
    ],
    ids=lambda text: "",
)
def test_other_spellings_are_read_as_meant(load, text):
    assert load(text) == load(CLEAN)


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("rtol:", "rtoll:", 5, "Did you mean 'rtol'"),
        ("method: pipelined", "rtol: 1", 5, "'rtol' is given twice, first at .* line 4"),
        ("1.0e-08", ".nan", 5, "rtol must be a finite number"),
        ("1.0e-08", "1e999", 5, "rtol must be a finite number"),
        ("1.0e-08", "-1", 5, "rtol must be a finite number >= 0"),
        ("1.0e-08", "1,5e-8", 5, "decimal point"),
        ("1.0e-08", "", 5, "rtol has no value"),
        ("10000", "yes", 6, "max_iterations must be a whole number"),
        ("10000", "2.5", 6, "max_iterations must be a whole number"),
        ("10000", "10,000", 6, "no commas"),
        ("  rtol", "\trtol", 5, "tab"),
        ("  rtol", "   rtol", 5, "indentation"),
        ("pipelined", "piplined", 4, "Did you mean 'pipelined'"),
        ("method: pipelined", "preconditioner: jacoby", 4, "Did you mean 'jacobi'"),
        ("method: pipelined", "preconditioner: {type: chebyshev, degre: 2}", 4, "Did you mean 'degree'"),
        ("method: pipelined", "preconditioner: {type: amg, coordinates: [1]}", 4, "must be a path or a mapping"),
        ("pipelined", "steepest-descent\n  error_rtol: 1e-3", 5, "needs CG's coefficients"),
        ("A.mtx", "{galery: poisson2d, size: 3}", 2, "Did you mean 'gallery'"),
        ("A.mtx", "{gallery: poison2d, size: 3}", 2, "Did you mean 'poisson2d'"),
        ("A.mtx", "{gallery: poisson2d}", 2, "'matrix.size' is missing"),
        ("A.mtx", "{gallery: poisson2d, size:3}", 2, "space after the colon"),
        ("A.mtx", "{python: model}", 2, "module:function"),
        ("A.mtx", "A.mtx\nrhs:", 3, "rhs has no value"),
        ("A.mtx", "[A.mtx]", 2, "not a list"),
        ("A.mtx", "*.mtx", 2, "Quote"),
        ("A.mtx", '"C:\\data\\A.mtx"', 2, "single quotes"),
        ("A.mtx", "!!python/object/apply:os.getcwd []", 2, "tag"),
        ("matrix: A.mtx", "minimize: {gallery: rosenbrock, size: 9}", 5, "Did you mean 'gtol'"),
        ("solver:", "---\nsolver:", 4, "second YAML document"),
    ],
)
def test_faults_are_refused_with_their_line(load, old, new, line, words):
    with pytest.raises(InputError, match=f"problem.yaml, line {line}: .*{words}"):
        load(CLEAN.replace(old, new))


def test_files_that_are_no_problem_files_are_refused(load, tmp_path):
    for text, words in [
        ("", "nothing to solve"),
        ("- 1", "must be a mapping"),
        ("%%MatrixMarket matrix coordinate real general\n", "is a matrix"),
        ("matrix: Wärme.mtx".encode("cp1252"), "line 1: .* UTF-8"),
        (b"\x93NUMPY\x01\x00", "not YAML text"),
    ]:
        with pytest.raises(InputError, match=words):
            load(text)
    for path in (tmp_path, tmp_path / "absent.yaml"):
        with pytest.raises(InputError, match="Cannot read"):
            load_problem(path)


def test_size_nesting_and_alias_expansion_are_limited(load):
    source = "matrix:\n  python: m:f\n  a0: &a0 [1, 2]\n"
    doubling = "".join(f"  a{k + 1}: &a{k + 1} [{f'*a{k}, ' * 9}]\n" for k in range(12))
    deepening = "".join(f"  a{k + 1}: &a{k + 1} [*a{k}]\n" for k in range(100))
    for text, words in [
        (CLEAN + "#" * yaml_tree.MAX_BYTES, "larger than"),
        ("matrix: " + "[" * 100_000, "nested deeper"),
        (source + deepening, "nested deeper"),
        (source + doubling, "more than 50,000 values"),
        ("matrix: &a [*a]", "nested deeper"),
    ]:
        with pytest.raises(InputError, match=words):
            load(text)
    assert load(source + "  b: *a0").matrix.arguments == {"a0": [1, 2], "b": [1, 2]}


@pytest.mark.parametrize("time", ["12:00:00", "1:30:00", "30:00", "90"])
def test_unquoted_slurm_times_stay_as_typed(load, time):
    assert load(f"{CLEAN}slurm:\n  time: {time}").slurm.time == time
    assert load(dump_problem(load(CLEAN, f"slurm.time={time}"))).slurm.time == time


def test_set_overrides_adds_and_refines_keys(load, tmp_path):
    problem = load(
        CLEAN, "solver.rtol=1", "solver.rtol=1e-10", "matrix.variable=K", "output.directory=run #2: a=b",
        "solver.preconditioner=chebyshev", "solver.preconditioner.degree=5", "checkpoint={every_iterations: 7}",
    )  # fmt: skip
    assert (problem.solver.rtol, problem.solver.preconditioner.degree) == (1e-10, 5)
    assert (problem.matrix.file.name, problem.matrix.variable) == ("A.mtx", "K")
    assert (problem.output.directory, problem.checkpoint.every_iterations) == (tmp_path / "run #2: a=b", 7)
    for assignment, words in [
        ("solver.rtoll=1", "Did you mean 'rtol'"),
        ("solver.rtol", "key=value"),
        ("solver.rtol=small", "finite number"),
        ("solver.rtol.x=1", "not a mapping"),
        ("solver={", "not valid YAML"),
    ]:
        with pytest.raises(InputError, match=f"^--set {assignment[:6]}.*{words}"):
            load(CLEAN, assignment)


@pytest.mark.parametrize(
    "text",
    [
        EVERY_KEY,
        "matrix: {gallery: spectrum, eigenvalues: [1, 2.5, 1e3]}",
        "matrix: {python: 'model:build', size: 010, tol: 1e-3, file: '1e-3', flags: [true, null, {a: yes}]}",
        "minimize: {gallery: quadratic, matrix: A.mtx}\nsolver: {beta: Dai_Yuan, restarts: []}",
    ],
    ids=["file", "gallery", "python", "minimize"],
)
def test_a_dump_loads_to_the_same_settings_from_another_folder(load, tmp_path, text):
    problem = load(text)
    (copy := tmp_path / "elsewhere" / "copy.yaml").parent.mkdir()
    copy.write_text(dump_problem(problem))
    assert load_problem(copy) == problem
    if "python" in text:
        assert problem.matrix.arguments == {
            "size": 10,
            "tol": 1e-3,
            "file": "1e-3",
            "flags": [True, None, {"a": "yes"}],
        }


def test_paths_are_taken_from_the_files_folder(load, tmp_path):
    problem = load(EVERY_KEY)
    assert [problem.rhs, problem.initial_guess] == [tmp_path / "b.npy", tmp_path / "zeros"]
    assert Path(problem.solver.preconditioner.coordinates) == tmp_path / "nodes.csv"


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(
    strategies.integers(0, len(EVERY_KEY)), strategies.integers(0, 9), strategies.text("{}[]:,&*!|>?%-'\"\\\n\t\0 1e~")
)
def test_damaged_text_gives_settings_or_an_input_error(tmp_path_factory, place, removed, inserted):
    path = tmp_path_factory.getbasetemp() / "damaged.yaml"
    path.write_text(EVERY_KEY[:place] + inserted + EVERY_KEY[place + removed :])
    try:
        assert load_problem(path).output.directory.is_absolute()
    except InputError as error:
        assert str(path) in str(error)


def test_the_shipped_schema_is_current():
    assert SCHEMA_FILE.read_text(encoding="utf-8") == schema_text(), "run python scripts/write_schema.py"


def test_the_schema_accepts_the_examples_and_refuses_faults():
    schema, read = json.loads(SCHEMA_FILE.read_bytes()), YAML(typ="safe", pure=True).load
    jsonschema.Draft7Validator.check_schema(schema)
    accepts = jsonschema.Draft7Validator(schema).is_valid
    examples = [path for path in (ROOT / "examples").rglob("*.yaml") if read(path).keys() & {"matrix", "minimize"}]
    assert examples
    for path in examples:
        assert accepts(read(path)) and accepts(read(dump_problem(load_problem(path)))), path
    for text in (CLEAN, EVERY_KEY, "matrix: {python: 'a:b', n: 1}\nsolver: {preconditioner: amg}\noutput: here"):
        assert accepts(read(text))
    for old, new in [("rtol", "rtoll"), ("1.0e-08", "-1"), ("pipelined", "gmres"), ("A.mtx", "{gallery: poisson2d}")]:
        assert not accepts(read(CLEAN.replace(old, new)))
    rosenbrock = {"minimize": {"gallery": "rosenbrock", "size": 9}}
    assert accepts(rosenbrock | {"solver": {"gtol": 1}})
    assert not any(map(accepts, [{"rhs": "ones"}, rosenbrock | {"matrix": "A"}, rosenbrock | {"solver": {"rtol": 1}}]))
