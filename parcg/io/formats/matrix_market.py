"""Matrix Market, read in parallel: coordinate and array, with the vector files and appended vectors of Lis."""

import re
from typing import NamedTuple

import numpy as np

from parcg.errors import InputError, choose_name
from parcg.io.assembly import dense_rows
from parcg.io.source import Source
from parcg.io.stored import Request, Stored, Triples, check_shape, index_type, joined, refuse_unsuitable
from parcg.io.text.cells import is_number, numbers_of
from parcg.io.text.headings import notes_on_titles, refuse_a_factor
from parcg.io.text.lines import LineForm, Lines, line_at, line_number, read_section, words_of
from parcg.io.text.numbers import decode, quote, split_lines
from parcg.parallel.ownership import Ownership
from parcg.parallel.team import Team

_BANNER = re.compile(r"%[ \t,;]*matrixmarket(.*)", re.IGNORECASE)
_WORDS = {
    "object": ("matrix", "vector"),
    "layout": ("coordinate", "array"),
    "field": ("real", "double", "integer", "unsigned-integer", "complex", "pattern"),
    "symmetry": ("general", "symmetric", "hermitian", "skew-symmetric"),
}


class _Header(NamedTuple):
    shape: tuple[int, int]
    form: LineForm
    entries: int
    symmetry: str
    end: int
    notes: tuple[str, ...]
    has_rhs: bool = False
    has_guess: bool = False


def read(source: Source, team: Team, request: Request) -> Stored:
    """Collective."""
    header = team.from_root(lambda: _read_header(source, request))
    size, form, appended = header.shape[0], header.form, header.has_rhs + header.has_guess
    lines = read_section(source, team, header.end, form, header.entries, last=not appended)
    if not form.limits:
        rows, columns = _array_places(header, lines)
    else:
        rows, columns = lines.indices[0], lines.indices[1] if len(form.limits) == 2 else 0 * lines.indices[0]
    triples, rhs = Triples(rows, columns, joined(lines.values)), None
    if appended:
        vectors = read_section(source, team, lines.stop, form._replace(limits=(size,)), size * appended)
        at, values = (part[: max(0, size - vectors.first)] for part in (vectors.indices[0], joined(vectors.values)))
        rhs = dense_rows(Triples(at, 0 * at, values), Ownership.even(team, size), 1) if header.has_rhs else None
    return Stored(header.shape, triples, 1, header.symmetry, rhs, notes=header.notes)


def _array_places(header: _Header, lines: Lines) -> tuple[np.ndarray, np.ndarray]:
    """An array lists whole columns, or if it is symmetric each column from the diagonal down."""
    size, places = header.shape[0], np.arange(lines.first, lines.first + len(lines.values))
    if header.symmetry:
        starts = np.concatenate([[0], np.cumsum(np.arange(size, 0, -1))])
        columns = np.searchsorted(starts, places, side="right") - 1
        rows = places - starts[columns] + columns
    else:
        columns, rows = np.divmod(places, size)
    return rows.astype(index_type(header.shape)), columns.astype(index_type(header.shape))


def _read_header(source: Source, request: Request) -> _Header:
    offset, banner, start = 0, None, 0
    while offset < source.size:
        line, end = line_at(source, offset)
        banner = banner or _BANNER.search(line)
        separator = next((mark for mark in ";," if mark in re.split("[%#]", line)[0]), " ")  # from a spreadsheet
        if banner and (words := words_of(line, separator)):
            break
        offset, start = end, start if banner else end
    else:
        raise InputError(f"{source.name} is cut off: it ends before its size line. Copy or write it again.")
    is_vector, is_array, parts, symmetry = _read_banner(source.name, re.findall(r'[^\s,;"]+', banner[1]))

    sizes = list(map(int, words)) if all(re.fullmatch(r"\+?[0-9]{1,18}", word) for word in words) else []
    if is_vector and len(sizes) in ((1,) if is_array else (1, 2)):  # a length, and perhaps the number of entries
        sizes = [sizes[0], 1, *([] if is_array else sizes[-1:])]
    if len(sizes) not in ((2,) if is_array else (3, 5)) or max(sizes[3:], default=0) > 1:
        raise InputError(
            f"{source.name}, line {line_number(source, Team.alone(), offset)}: expected the numbers of "
            f"{'rows and columns' if is_array else 'rows, columns and entries'}, but found {quote(line.strip())}. "
            "Correct the size line, or the word 'coordinate' or 'array' in the header."
        )
    height, width = shape = sizes[0], sizes[1]
    symmetry = "" if 1 in shape and height != width else symmetry  # some writers copy the matrix's banner to b
    if symmetry and height != width:
        raise InputError(f"{source.name} is called symmetric, but is not square: it is {height} × {width}.")
    entries = sizes[2] if not is_array else height * (height + 1) // 2 if symmetry else height * width
    if request.wants_matrix or not any(sizes[3:4]):
        check_shape(source.name, shape, entries, request)
    if entries > max(source.size, 1 << 30):
        raise InputError(
            f"{source.name} declares {height} rows and {entries} entries, but has only {source.size} bytes. "
            "It is cut off, or its size line is wrong."
        )
    if separator == ";":  # from a spreadsheet, so small; its points and commas must agree throughout
        rows = enumerate((words_of(line, ";") for line in split_lines(decode(source.read(0, source.size)))), 1)
        numbers_of(source.name, ((k, [word]) for k, words in rows for word in words if is_number(word)), ";")
    refuse_a_factor(source.name, titles := split_lines(decode(source.read(0, start))))
    limits = () if is_array else (height,) if is_vector and len(words) < 3 else shape
    notes = *notes_on_titles(source.name, titles), *[f"{source.name}: passed over its initial guess."] * any(sizes[4:])
    return _Header(shape, LineForm(limits, parts, separator), entries, symmetry, end, notes, *map(bool, sizes[3:]))


def _read_banner(name: str, words: list[str]) -> tuple[bool, bool, int, str]:
    """Whether the file is a vector and an array, the numbers in a value, and any symmetry."""
    words = words + ["", "", "real", "general"][len(words) :]
    try:
        kind, layout, field, symmetry = (
            choose_name(what, word[:30], names) for word, (what, names) in zip(words, _WORDS.items(), strict=False)
        )
    except InputError as error:
        raise InputError(f"{name}, in the %%MatrixMarket line: {error}") from None
    refuse_unsuitable(name, field, symmetry)
    return kind == "vector", layout == "array", 1 + (field == "complex"), symmetry.removeprefix("general")
