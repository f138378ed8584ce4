"""hypre's IJ files, NAME.00000, NAME.00001 and so on: one for each process that wrote. Each rank reads its share.

A matrix's file begins with its first and last row and column, and has lines of a row, a column and a value. A
vector's begins with its first and last row, and has lines of a row and a value.
"""

import itertools
import os
import re
from pathlib import Path

import numpy as np

from parcg.errors import InputError
from parcg.io.numbering import is_whole
from parcg.io.source import Source
from parcg.io.stored import Request, Stored, Triples, check_shape, index_type
from parcg.io.text.lines import LineForm, line_at, read_section
from parcg.parallel.team import Team

_RANGES = re.compile(r"\s*-?\d{1,18}(?:\s+-?\d{1,18}(?:(?:\s+-?\d{1,18}){2})?)\s*", re.ASCII)


def find_parts(path: Path, request: Request) -> tuple[str, int] | None:
    """NAME and the number of files, if `path` is NAME, NAME.* or one of them."""
    stem = re.sub(r"\.(\d{5}|\*)$", "", str(path))
    if (stem == str(path) and os.path.lexists(path)) or not os.path.isfile(first := Path(f"{stem}.00000")):
        return None
    with Source.open(first) as source:
        header = source.read(0, 200).decode("utf-8-sig", "replace").replace("\r", "\n").partition("\n")[0]
    if not _RANGES.fullmatch(header):
        if os.path.lexists(path):
            return None
        raise InputError(f"{first}, line 1: expected the range of rows that hypre writes there, as plain ASCII.")
    number = next(k for k in itertools.count() if not os.path.isfile(f"{stem}.{k:05d}"))
    if os.path.isfile(f"{stem}.{number + 1:05d}"):
        raise InputError(f"{stem}.{number:05d} is missing from hypre's files. Copy all of them.")
    if (is_matrix := len(header.split()) == 4) != request.wants_matrix:
        raise InputError(f"{stem}.* is hypre's IJ {'matrix, not a vector' if is_matrix else 'vector, not a matrix'}.")
    return stem, number


def read(stem: str, number: int, team: Team, request: Request) -> Stored:
    """Collective."""
    name, width = f"{stem}.*", 2 + request.wants_matrix
    first, last = (number * rank // team.size for rank in (team.rank, team.rank + 1))
    with team.together():
        ours = [_read_part(Path(f"{stem}.{k:05d}"), width) for k in range(first, last)]
    ranges = list(itertools.chain(*team.allgather([rows for rows, _ in ours])))
    for k, (before, rows) in enumerate(itertools.pairwise(ranges), 1):
        if rows.start != before.stop:
            raise InputError(
                f"{stem}.{k:05d} begins with row {rows.start}, but the file before it ends with {before.stop - 1}. "
                "Remove files that an earlier run left."
            )
    base, size = ranges[0].start, ranges[-1].stop - ranges[0].start
    lines = np.concatenate([np.zeros((0, width)), *(lines for _, lines in ours)])
    check_shape(name, (size, size if request.wants_matrix else 1), team.sum(len(lines)), request)
    if not request.wants_matrix:
        return Stored((size, 1), lines[np.argsort(lines[:, 0]), 1:])
    with team.together():
        if len(wrong := lines[~is_whole(lines[:, 1]) | (lines[:, 1] < base) | (lines[:, 1] >= base + size), 1]):
            raise InputError(
                f"{name} has the column {wrong[0]:.15g}, but only the rows {base} to {base + size - 1}. Check that "
                f"{stem}.{number:05d} is not missing."
            )
    rows, columns = ((lines[:, k] - base).astype(index_type((size,))) for k in (0, 1))
    note = f"{name}: read as hypre's IJ matrix, from {number} file{'s' * (number > 1)}."
    return Stored((size, size), Triples(rows, columns, lines[:, 2].copy()), base, notes=(note,))


def _read_part(path: Path, width: int) -> tuple[range, np.ndarray]:
    """Its rows, and its lines."""
    with Source.open(path) as source:
        header, start = line_at(source, 0)
        if not _RANGES.fullmatch(header) or len(header.split()) != 2 * (width - 1):
            raise InputError(f"{path}, line 1: expected hypre's range of rows, as in the first file.")
        lines = read_section(source, Team.alone(), start, LineForm(width=width)).values
    rows, given = range(int(header.split()[0]), int(header.split()[1]) + 1), lines[:, 0]
    inside = is_whole(given) & (given >= rows.start) & (given < rows.stop)
    if not inside.all() or len(np.unique(given)) != rows.stop - rows.start or (width == 2 and len(given) != len(rows)):
        raise InputError(
            f"{path} should have {'a line' if width == 2 else 'entries'} for each of the rows {rows.start} to "
            f"{rows.stop - 1} and for no other, but has {len(given)} lines for {len(np.unique(given))} rows. It is cut "
            "off, or its first line is wrong."
        )
    return rows, lines
