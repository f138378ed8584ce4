"""Vectors and matrices as people export them: the clean result, or a message that names the cause."""

import gzip
import json

import numpy as np
import pytest
from scipy import sparse

import parcg
import sample_files as files
from parcg.cli.config.problem_file import load_problem
from parcg.cli.job.linear import run_linear
from parcg.cli.job.objective import build_task
from parcg.cli.job.system import build_system
from parcg.io import source
from parcg.io.formats import HEAD_BYTES
from parcg.io.matrices import read_system
from parcg.io.vectors import read_vectors
from parcg.parallel.ownership import Ownership
from parcg.parallel.team import Team
from sample_files import A
from support import everywhere, random_spd, uneven_range

LOADS = np.array([1.5, -2.25, 30.0, 0.5, -7.0, 4.0])
SHUFFLED = np.argsort(LOADS)


@pytest.fixture
def vectors(comm, save):
    """The whole columns, and what the reader says of them."""

    def read(content, size=6, block_sizes=(), **options):
        ownership, notes = Ownership.from_local_size(Team.of(comm), len(uneven_range(size, comm))), []
        values = read_vectors(save(content), ownership, block_sizes, report=notes.append, **options)
        return everywhere(values, comm), "\n".join(notes)

    return read


def table(header, form, order=SHUFFLED, first=1):
    return header + "".join(form.format(i=k + first, b=LOADS[k], k=at) + "\n" for at, k in enumerate(order))


def matrix(path, comm):
    return everywhere(read_system(path, Team.of(comm)).rows.toarray(), comm)


ONE_LOAD = [
    table("Node ID,Load (N)\n", "{i},{b}"),
    table("Nr;Last\n", "{i};{b}").replace(".", ","),
    table("node,load\n", "{i},{b}", first=0),
    table("Loads, case 2\n\nNode,Load\n-,N\n", "{i},{b}"),
    table("Node;Load\n;[kN]\n", "{i};{b}"),
    table("Node,Load\n1,kN\n", "{i},{b}"),
    table("load,node\n", "{b},{i}"),
    table("node,,load,remark\n", "{i},,{b},"),
    table("node,load,remark\n", "{i},{b},").replace("30.0,", "30.0,checked"),
    table("Node ID\t\tLoad (N)\n", "{i}\t\t{b}"),
    table("Node ID Load (N)\n", "{i} {b}"),
    table("Node number    Nodal force\n", "{i:6d} {b:12.4e}"),
    table("# node load\n", "{i:.18e} {b:.18e}"),
    table("#,Load\n", "{i},{b}"),
    table('"NodeID","Load"\n', '"{i}","{b}"'),
    table("node,load\n", "N{i},{b}"),
    table(",0\n", "{i},{b}", first=0),
    table("\tb\n", "{i}\t{b}", first=0),
    table(",node,load\n", "{k},{i},{b}"),
    table('"x"\n', '"{i}" {b}'),
    "node,dof,load\n" + "".join(f"{k // 2 + 1},{k % 2 + 1},{LOADS[k]}\n" for k in SHUFFLED),
    table("6\n", "{b}", range(6)),
    table("6 1\n", "{b}", range(6)),
    "1.5 -2.25 30 0.5\n-7 4\n",
    "Loads\n6\n1.5, -2.25, 30,\n0.5, -7, 4\n",
    str(LOADS.tolist()),
    table("```\nnode,name,load\n", "{i},a,{b}") + "```\n",
    np.array2string(LOADS, max_line_width=20),
    repr(LOADS),
    repr(LOADS[:, None]),
    json.dumps(LOADS.tolist(), indent=2),
    "b = [1.5; -2.25; 30; 0.5; -7; 4];",
    "Loads\nrhsrd case1    r 6 1 6\n(4F8.3)\n    1500   -2250   30000     500\n  -7.000   4.000\n",
    "Loads\nrhsrs case1    r 6 1 6\n(2I2) (6I2) (4F6.2)\n 1 7\n 6 2 3 4 5 1\n  4.00 -2.25 30.00  0.50\n -7.00  1.50\n",
]


@pytest.mark.parametrize("content", ONE_LOAD, ids=range(len(ONE_LOAD)))
def test_each_load_is_at_its_node(vectors, content):
    values, notes = vectors(content)
    assert values.tolist() == LOADS[:, None].tolist()
    assert "used" in notes and "Warning" not in notes


REFUSED_VECTORS = {
    "'node' has 7, which is not among the matrix's 1 to 6": table("node,load\n", "{i},{b}").replace("3,30", "7,30"),
    "'node' repeats 2 and lacks 3": table("node,load\n", "{i},{b}").replace("3,30", "2,30"),
    "'node' has 2.5": table("node,load\n", "{i},{b}").replace("3,30", "2.5,30"),
    "'load' is empty": table("node,load\n", "{i},"),
    "'Ladung' is empty": table("Stelle;Ladung\n", "{i};"),
    "'load' has text": table("node,load\n", "{i},{b} kN"),
    "only the numbers of rows": table("node load\n", "{i}"),
    "only the numbers": table("node,load\n", "{i}"),
    "line 7: it has 1 value": table("node,load\n", "{i},{b}").replace("30.0", ""),
    "'Stelle' has each of the numbers 1 to 6 once.*columns": table("Stelle;Last\n", "{i};{b}", range(6)),
    "column 0 has each of the numbers": table("", "{i} {b}"),
    "different orders": table("row,node,load\n", "{k},{i},{b}"),
    "3 rows and 2 column": table("node,load\n", "{i},{b}", range(3)),
    "3 rows and 2 column.* 6 rows": table("", "{i} {b}", [1, 3, 4]),
    "after a line with only": table("7\n", "{b} {b}"),
    "'...' is not a number": "[1.5 -2.25 ... 0.5 -7. 4.]",
    "is an OpenFOAM list": "6(1.5 -2.25 30 0.5 -7 4)",
    "OpenFOAM list": "/* */\nFoamFile\n{\n  class scalarField;\n}\n6\n(\n1\n2\n3\n4\n5\n6\n)\n",
    "Parquet": b"PAR1\x15\x04",
    "VTK": "# vtk DataFile Version 3.0\n1 2 3 4 5 6\n",
    "Nastran DMIG": "$ stiffness\nDMIG    KAAX    0       6\n",
    "printed view": "Mat Object: 1 MPI process\n  type: seqaij\nrow 0: (0, 2.)\n",
    "JSON": '{"b": [1, 2, 3, 4, 5, 6]}',
    "CLOAD needs.*MATRIX INPUT": "*CLOAD\n1, 1, 2.5\n",
}


@pytest.mark.parametrize("cause", REFUSED_VECTORS)
def test_what_stays_ambiguous_is_refused(vectors, cause):
    with pytest.raises(parcg.InputError, match=rf"input\.dat.*{cause}"):
        vectors(REFUSED_VECTORS[cause])


def test_a_counting_column_with_no_header_is_a_vector_with_a_warning(vectors):
    values, notes = vectors(content := table("", "{i} {b}", range(6)))
    assert values.T.tolist() == [[1, 2, 3, 4, 5, 6], LOADS.tolist()]
    assert "Warning: column 0" in notes and "columns: [" in notes
    for text in (content, table("", "{i} {b}")):
        values, notes = vectors(text, columns=[1])
        assert values[:, 0].tolist() == LOADS.tolist() and "Warning" not in notes


def test_columns_are_picked_by_header_or_number(vectors):
    content = table("Node,Name,Wind (N),Snow (N)\n", "{i},a,{b},{b}e1")
    values, notes = vectors(content, columns=["snow", 2])
    assert values.tolist() == np.outer(LOADS, [10, 1]).tolist()
    assert "used columns 3 'Snow (N)', 2 'Wind (N)'; dropped 0 'Node' (says where each row goes), 1 'Name' (t" in notes
    values, notes = vectors(binary := files.npy(np.outer(LOADS, [1, 2, 3])), columns=[2])
    assert values[:, 0].tolist() == (3 * LOADS).tolist() and "used column 2; dropped 0 (not asked for), 1" in notes
    for text, column, cause in [
        (content, "Rain", "no column 'Rain'. Its columns are 0 'Node'"),
        (content, "Name", "has no numbers"),
        (content, 4, "no column 4"),
        (binary, "b", "no column 'b'. It has 3, with no names"),
    ]:
        with pytest.raises(parcg.InputError, match=cause):
            vectors(text, columns=[column])


@pytest.mark.parametrize("dimensions", [2, 3])
def test_coordinates_as_abaqus_lists_them(vectors, dimensions):
    points = np.random.default_rng(0).normal(size=(6, dimensions))
    nodes = "".join(f"{k + 1:7d}, {', '.join(map(repr, points[k].tolist()))}\n" for k in SHUFFLED)
    deck = f"*Heading\n** a comment\n*Node, nset=all\n{nodes}*Element, type=T2D2\n1, 1, 2\n*Node Output\nU\n"
    for content in (f"*Node\n{nodes}", deck, f"id,{','.join('xyz'[:dimensions])}\n{nodes}"):
        np.testing.assert_array_equal(vectors(content, 6 * dimensions, (1, 3, 2))[0], points)


def entries(whole, form, base=1):
    listed = sparse.coo_array(whole)
    rows = zip((listed.row + base).tolist(), (listed.col + base).tolist(), listed.data.tolist(), strict=True)
    return "".join(form.format(i=i, j=j, v=v, k=k) + "\n" for k, (i, j, v) in enumerate(rows))


EXPORTS = {
    "from 1": lambda A: entries(A, "{i} {j} {v}"),
    "from 0": lambda A: entries(A, "{i}\t{j}\t{v}", base=0),
    "header": lambda A: "Stiffness\nrow,col,value\n" + entries(A, "{i},{j},{v}"),
    "value first": lambda A: "value,col,row\n" + entries(A, "{v},{j},{i}"),
    "pandas": lambda A: ",i,j,data\n" + entries(A, "{k},{i},{j},{v}", base=0),
    "reals": lambda A: entries(A, "   {i:.7e}   {j:.7e}  {v:.16e}"),
    "decimal commas": lambda A: entries(A, "{i};{j};{v}").replace(".", ","),
    "tabs and decimal commas": lambda A: entries(A, "{i}\t{j}\t{v}").replace(".", ","),
    "size line": lambda A: f"{A.shape[0]} {A.shape[0]} {A.nnz}\n" + entries(A, "{i} {j} {v}"),
    "size line, from 0": lambda A: f"{A.shape[0]} {A.shape[0]} {A.nnz}\n" + entries(A, "{i} {j} {v}", base=0),
    "short size line": lambda A: f"{A.shape[0]} {A.nnz}\n" + entries(A, "{i} {j} {v}"),
    "said to be symmetric": lambda A: "% symmetric\n" + entries(sparse.tril(A), "{i} {j} {v}"),
    "gzip": lambda A: gzip.compress(entries(A, "{i} {j} {v}").encode()),
    "Matrix Market from a spreadsheet": lambda A: (
        f'%%MatrixMarket matrix coordinate real general,,\n"% a, b",,\n,,\n{A.shape[0]},{A.shape[0]},{A.nnz}\n'
        + entries(A, "{i},{j},{v}")
    ),
    "Matrix Market in cells": lambda A: (
        f"%%MatrixMarket;matrix;coordinate;real;general\n{A.shape[0]};{A.shape[0]};{A.nnz};;\n"
        + entries(A, "{i};{j};{v};;").replace(".", ",")
    ),
}
LONG = random_spd(550)


@pytest.mark.parametrize("name", EXPORTS)
def test_lines_of_entries(comm, save, name):
    assert len(EXPORTS["from 1"](LONG)) > HEAD_BYTES  # so that all ranks read it
    for whole in (A, LONG):
        np.testing.assert_array_equal(matrix(save(EXPORTS[name](whole)), comm), whole.toarray())


@pytest.mark.parametrize("size", [2, 3, 4, 5, 12])
def test_dense_csv(comm, save, size):
    whole = random_spd(12).toarray()[:size, :size] + 1
    rows, numbers = [",".join(map(repr, row)) for row in whole.tolist()], ",".join(map(str, range(size)))
    for lines in (rows, [numbers, *rows], [f",{numbers}", *(f"{k},{row}" for k, row in enumerate(rows))]):
        np.testing.assert_array_equal(matrix(save("\n".join(lines)), comm), whole)


def test_three_entries_are_not_a_dense_matrix(comm, save):
    assert matrix(save("1 1 2\n2 2 5\n3 3 7\n"), comm).tolist() == np.diag([2, 5, 7]).tolist()
    assert matrix(save("i,j,v\n1,1,2\n2,2,3\n"), comm).tolist() == [[2, 0], [0, 3]]
    assert matrix(save("% symmetric\n1 1 2\n2 1 -1\n2 2 3\n"), comm).tolist() == [[2, -1], [-1, 3]]
    assert matrix(save("2 1 0\n1 2 1\n0 1 2\n"), comm).tolist() == [[2, 1, 0], [1, 2, 1], [0, 1, 2]]


@pytest.mark.parametrize("whole", [A, LONG], ids=["short", "long"])
def test_faults_in_lines_of_entries(comm, save, whole):
    clean, size = entries(whole, "{i} {j} {v}"), whole.shape[0]
    for content, cause in [
        (entries(sparse.triu(whole), "{i} {j} {v}"), "only one triangle.*'% symmetric'"),
        ("% not symmetric\n" + entries(sparse.tril(whole), "{i} {j} {v}"), "only one triangle"),
        (f"{size} {size} {whole.nnz + 1}\n{clean}", "seems to give the sizes"),
        (f"row col value\n1 1 n/a\n{clean}", "line 2: 'n/a' is not a number"),
        (f"1 1\n{clean}", "seems to give the sizes"),
        (f"{clean}1.5 2 3\n", f"entry {whole.nnz + 1} has the index 1.5"),
        (f"{clean}1 2\n", f"line {whole.nnz + 1}"),
        (f"{clean}{10**12} {10**12} 1\n", "declares 1000000000000 rows"),
    ]:
        with pytest.raises(parcg.InputError, match=cause):
            matrix(save(content), comm)


@pytest.fixture
def problem(save):
    return lambda text, *overrides: load_problem(save(f"{text}\nvalidate: none\n", "problem.yaml"), overrides)


@pytest.mark.parametrize("whole", [A, random_spd(700)], ids=["short", "long"])
def test_abaqus_matrix_with_its_loads_and_nodes(comm, save, problem, whole):
    size, lower = whole.shape[0], sparse.tril(whole).tocoo()
    nodes = [-1, *range(10, 5 * size, 10)]  # an internal node, and gaps
    label = [f"{node},{dof}" for node in nodes for dof in (1, 2)]
    save("".join(f"{label[i]}, {label[j]}, {v:.16e}\n" for i, j, v in zip(*lower.coords, lower.data, strict=True)), "K")
    save(
        f"** Assembled nodal loads\n*CLOAD, REAL\n{label[7]},  5.4e+04\n{label[2]}, -9.\n{label[7]}, 1.\n".replace(
            "\n", "\r"
        ),
        "f",
    )
    save("*Node\n" + "".join(f"{node}, {node}.5, 2.\n" for node in nodes[::-1]), "nodes")
    settings = problem("matrix: K\nrhs: f\nsolver: {preconditioner: {type: amg, coordinates: nodes}}")
    system = build_system(settings, Team.of(comm), keep_rows=True)
    np.testing.assert_array_equal(everywhere(system.rows.toarray(), comm), whole.toarray())
    assert everywhere(system.b, comm)[:, 0].tolist() == [{2: -9, 7: 54001}.get(k, 0) for k in range(size)]
    assert everywhere(system.preconditioner.coordinates, comm)[:, 0].tolist() == [float(f"{n}.5") for n in nodes]
    assert system.preconditioner.block_size == 2
    save("*CLOAD\n10, 3, 1.\n", "f")
    with pytest.raises(parcg.InputError, match="node 10, dof 3, which is not among"):
        build_system(settings, Team.of(comm), keep_rows=False)


@pytest.mark.parametrize("base", [0, 1])
def test_each_rank_reads_its_own_files_of_hypre(comm, save, shared_path, monkeypatch, base):
    bounds, b = [0, 5, 5, 6, 12], files.B[:, 0].tolist()
    for k in range(4):
        first, stop = bounds[k : k + 2]
        rows = f"{first + base} {stop - 1 + base}"
        part = sparse.diags_array(np.isin(np.arange(12), range(first, stop)) * 1.0) @ A
        save(f"{rows} {rows}\n" + entries(part, "{i} {j} {v:.16e}", base), f"IJ.A.{k:05d}")
        save(f"{rows}\n" + "".join(f"{i + base} {b[i]}\n" for i in range(first, stop)[::-1]), f"IJ.b.{k:05d}")
    opened, source_open = set(), source.Source.open
    monkeypatch.setattr(source.Source, "open", lambda path: opened.add(path.name) or source_open(path))
    for name in ("IJ.A", "IJ.A.00000", "IJ.A.*"):
        np.testing.assert_array_equal(matrix(shared_path / name, comm), A.toarray())
    assert comm.allreduce(len(opened - {"IJ.A.00000"})) == 3
    assert everywhere(read_vectors(shared_path / "IJ.b", Ownership.even(Team.of(comm), 12)), comm)[:, 0].tolist() == b
    for missing, cause in (("00003", r"IJ\.A\.00003 is not missing"), ("00001", r"IJ\.A\.00001 is missing")):
        if comm.rank == 0:
            (shared_path / f"IJ.A.{missing}").unlink()
        with pytest.raises(parcg.InputError, match=cause):
            matrix(shared_path / "IJ.A", comm)


def test_every_key_takes_columns_and_the_run_says_which(comm, save, problem, shared_path, capsys):
    whole, team = random_spd(6), Team.of(comm)
    save(files.matrix_market(whole), "A.mtx")
    save(table("node,load,x,y\n", "{i},{b},{i}.5,{b}e1"), "t.csv")
    settings = problem("matrix: A.mtx\nrhs: {file: t.csv, columns: [Load]}\nsolver: {rtol: 1e-12}")
    run_linear(settings, team, resume=False)
    np.testing.assert_allclose(whole @ np.load(shared_path / "results/solution.npy"), LOADS, rtol=1e-9)
    said = comm.bcast(capsys.readouterr().out)
    assert "t.csv: used column 1 'load'; dropped 0 'node' (says where each row goes), 2 'x' (not asked for)" in said

    amg = "{type: amg, coordinates: t.csv, near_nullspace: {file: t.csv, columns: y}}"
    keys = "initial_guess: {file: t.csv, columns: [3]}\nnullspace: {file: t.csv, columns: [load]}"
    settings = problem(
        f"matrix: A.mtx\n{keys}\nsolver: {{preconditioner: {amg}}}",
        "solver.preconditioner.coordinates.columns=[y, load]",
    )
    system = build_system(settings, team, keep_rows=False)
    read = np.hstack(
        [system.x0, system.nullspace, system.preconditioner.near_nullspace, system.preconditioner.coordinates]
    )
    assert everywhere(read, comm).tolist() == np.outer(LOADS, [10, 1, 10, 10, 1]).tolist()
    assert [note.split(":")[0] for note in system.notes] == [
        "nullspace",
        "initial_guess",
        "near_nullspace",
        "coordinates",
    ]

    task = build_task(
        problem("minimize: {gallery: rosenbrock, size: 6}\ninitial_guess: {file: t.csv, columns: 1}"), team
    )
    assert everywhere(task.problem.x0, comm).tolist() == LOADS.tolist() and "used column 1 'load'" in task.notes[0]
