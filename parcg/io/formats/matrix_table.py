"""A matrix as text or CSV with no banner: dense, or an entry a line.

Plain lists of entries are read in parallel. At any line that is not plain, that gives way to `read_whole`, which alone
decides what a file means.
"""

import contextlib
import re

import numpy as np

from parcg.errors import InputError
from parcg.io.formats import HEAD_BYTES, abaqus
from parcg.io.numbering import is_numbering, is_whole
from parcg.io.source import Source
from parcg.io.stored import Request, Stored, Triples, check_shape, index_type, joined
from parcg.io.text.headings import names_an_index
from parcg.io.text.lines import LineForm, read_section
from parcg.io.text.numbers import decode
from parcg.io.text.table import Table, read_table
from parcg.parallel.team import Team

_ROW = re.compile(r"(?i)(i|r|rows?|zeile)([\W_].*|id|idx|index)?")
_COLUMN = re.compile(r"(?i)(j|c|cols?|columns?|spalte)([\W_].*|id|idx|index)?")
_SYMMETRY = re.compile(r"(?i)(?<![\w-])(?<!not )(?<!non )(?<!skew )(symmetric|hermitian)\b(?!\W*(false|no|0)\b)")
_STATED = re.compile(r"(?m)^[#%] (nnz|rows|columns): (\d+)\s*$")  # as Octave writes
_WIDTHS = (3, 4, 5)  # numbers on the line of an entry


def plain_beginning(source: Source) -> tuple[Table, int] | None:
    """If the file is long and begins with plain entries: the table of that beginning, and its rows' offset."""
    lines = source.read(0, HEAD_BYTES).splitlines(keepends=True)[:-1]
    with contextlib.suppress(InputError):
        table = read_table(source.name, decode(b"".join(lines)), any_length=True) if source.size > HEAD_BYTES else None
        if table and not table.others and len(table.columns) in _WIDTHS and table.separator in (None, "\t", ","):
            return table, sum(map(len, lines[: len(table.above)]))
    return None


def read(source: Source, team: Team, request: Request) -> Stored | None:
    """For a file with a plain beginning. None if it does not go on so. Collective."""
    if not (beginning := team.from_root(lambda: plain_beginning(source))):
        return None
    table, start = beginning
    form = LineForm((), len(table.columns), "," if table.separator == "," else " ", is_table=True)
    try:
        numbers = read_section(source, team, start, form).values
    except InputError:
        return None
    return _from_entries(source.name, table._replace(columns=dict(enumerate(numbers.T))), team)


def read_whole(source: Source) -> Stored:
    name, table = source.name, read_table(source.name, decode(source.read(0, source.size)), any_length=True)
    values = _without_labels(table)
    height, width = values.shape
    is_dense = height == width and np.allclose(values, values.T.conj(), rtol=1e-6, atol=0)
    leading = table.array()[:, 1:4:2] if len(table.columns) == 5 else table.array()[:, :2]
    has_indices = is_whole(leading).all() and (leading.real >= 0).all()
    if not is_dense and len(table.columns) in _WIDTHS and (height != width or has_indices):
        return _from_entries(name, table, Team.alone())
    try:
        check_shape(name, (height, width), values.size, Request())
    except InputError as error:
        advice = "As text, a matrix is dense or has lines of 'row column value'."
        raise InputError(" ".join([str(error), advice, *table.notes(name)])) from None
    note = f"{name}: read as a dense matrix{', less its row or column numbers' * (values.size < table.array().size)}."
    return Stored((height, width), values, base=1, notes=(note, *table.notes(name)))


def _without_labels(table: Table) -> np.ndarray:
    """A dense matrix may have the numbers of its rows before them, and those of its columns above."""
    values = table.array()
    is_headed = bool(table.names) and (not table.name_of(0) or names_an_index(table.name_of(0)))
    may_number_rows = is_headed and not _COLUMN.fullmatch(table.name_of(1))
    if values.shape[1] == len(values) + 1 and may_number_rows and is_numbering(values[:, 0]):
        return values[np.argsort(values[:, 0]), 1:]
    if len(values) == values.shape[1] + 1 > 2 and is_numbering(values[0]) and (np.diff(values[0]) == 1).all():
        return values[1:]
    return values


def _from_entries(name: str, table: Table, team: Team) -> Stored:
    """Collective: each rank has some of the table's rows."""
    places, notes = list(table.columns), table.notes(name)
    named = [[k for k in places if pattern.fullmatch(table.name_of(k))][:1] for pattern in (_ROW, _COLUMN)]
    if table.names and not table.name_of(places[0]) and len(places) > 3:  # pandas' index
        places, notes = places[1:], (*notes, f"{name}: passed over the first column, which has no heading.")
    if len(places) == 5:
        return abaqus.read_matrix(name, table.array(places), team, notes)
    places = [*named[0], *named[1], *(k for k in places if [k] not in named)] if all(named) else places
    i, j, values = table.columns[places[0]], table.columns[places[1]], joined(table.array(places[2:]))
    if len(places) == 4 and (np.iscomplexobj(i) or team.any(values[i == j].imag.any())):
        raise InputError(
            f"{name} has four numbers on a line, but they are not the row, column, real part and imaginary part of a "
            "Hermitian matrix, whose diagonal is real. Write lines of 'row column value'."
        )
    _require_indices(name, i, j, team)
    i, j, sizes = i.real, j.real, table.sizes
    if not sizes and (sizes := _size_line(i, j, values, team)) and team.sum_before(len(i)) == 0:
        i, j, values = i[1:], j[1:], values[1:]
    base = int(team.min(min(i.min(initial=1), j.min(initial=1))))
    highest = int(team.max(max(i.max(initial=0), j.max(initial=0))))
    size, count = highest + 1 - base, team.sum(len(i))
    if not set(sizes) <= {base, highest, size, count} or max(sizes, default=size) < highest:
        raise InputError(
            f"{name} has {size} rows and {count} entries, but begins with a line that seems to give the sizes {sizes}. "
            "The file is cut off, or that line is wrong. It may be left out; if it is an entry, move it down."
        )
    if any(int(stated) != (count if key == "nnz" else size) for key, stated in _STATED.findall("\n".join(table.above))):
        raise InputError(f"{name} has {size} rows and {count} entries, unlike what its heading says. It is cut off.")
    is_last = team.sum_before(len(i)) + len(i) == count and (*i[-1:], *j[-1:], *values[-1:]) == (size, size, count - 1)
    if team.any(is_last) and team.sum(int(((i == highest) & (j == highest)).sum())) > 1:
        raise InputError(f"{name} ends with a line that seems to give the sizes. Move it to the top, or leave it out.")
    check_shape(name, (size, size), count, Request())
    i, j = ((indices - base).astype(index_type((size,))) for indices in (i, j))

    symmetry = found[1].lower() if (found := _SYMMETRY.search("\n".join(table.above))) else ""
    if not symmetry and team.any((values[i > j] != 0).any()) != team.any((values[i < j] != 0).any()):
        raise InputError(
            f"{name} has only one triangle, and does not say that the matrix is symmetric. If it is, put the line "
            "'% symmetric' (or '% hermitian') at the top. Otherwise give both triangles."
        )
    parts = "value" if len(places) == 3 else "real part, imaginary part"
    note = f"{name}: read as lines of row, column, {parts}, counting from {base}{f', {symmetry}' * bool(symmetry)}."
    return Stored((size, size), Triples(i, j, values), base, symmetry, notes=(note, *notes))


def _size_line(i: np.ndarray, j: np.ndarray, values: np.ndarray, team: Team) -> list[int]:
    """The first line if it is 'rows columns entries', as in Matrix Market without its banner, and not A[n, n]."""
    rows, columns, entries = team.first((i[0], j[0], values[0]) if len(i) else None) or (0, 1, 0)
    if not (rows == columns and is_whole(np.array(entries)) and entries.real >= rows):
        return []
    counts = [len(i), ((i == rows) & (j == rows)).sum(), (np.maximum(i, j) == rows).sum(), (i > rows).sum()]
    lines, in_the_corner, in_the_last_row, beyond = team.sum(np.array(counts))
    # A file that is cut off has lost A[n, n] first. So only one that runs down to A[1, 1] may begin with that entry.
    is_falling = team.any(team.sum_before(len(i)) + len(i) == lines and (np.maximum(i[-1:], j[-1:]) <= 1).any())
    could_count = in_the_last_row == 1 or lines - 1 <= entries.real <= rows**2
    is_size = not beyond and (in_the_corner > 1 or (could_count and (entries == lines - 1 or not is_falling)))
    return [int(rows), int(entries.real)] if is_size else []


def _require_indices(name: str, i: np.ndarray, j: np.ndarray, team: Team) -> None:
    """Collective."""
    before = team.sum_before(len(i))
    with team.together():
        for indices in (i, j):
            if len(wrong := np.flatnonzero(~is_whole(indices) | (indices.real < 0))):
                raise InputError(
                    f"{name}: entry {before + wrong[0] + 1} has the index {indices[wrong[0]]:g}. As text, a matrix is "
                    "dense and square, or has lines of 'row column value' with whole numbers from 0 or 1."
                )
