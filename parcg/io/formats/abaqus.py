"""Abaqus: the `node,dof, node,dof, value` lines of *MATRIX OUTPUT, and the *CLOAD and *NODE blocks that go with them.

The matrix has a row for each node and degree of freedom that it mentions, in rising order.
"""

import re

import numpy as np

from parcg.errors import InputError
from parcg.io.numbering import as_keys, is_whole, order_by, rows_for
from parcg.io.stored import Request, Stored, Triples, check_shape
from parcg.io.text.cells import Row, numbers_of
from parcg.io.text.numbers import parse_number, quote, split_lines
from parcg.parallel.ownership import Ownership
from parcg.parallel.team import Team

_Block = tuple[str, list[Row]]  # a keyword's line without its blanks, and the rows under it

_PLAIN = re.compile(r"\*\w+(,(REAL|IMAGINARY|FOLLOWER|LOADCASE=1|SYSTEM=R|(OP|NSET|NAME)=[^,]*))*")
_NO_LOAD = re.compile(
    r"\*(HEADING|PREPRINT|PART|ASSEMBLY|INSTANCE|NODE|ELEMENT|NSET|ELSET|SURFACE|MATERIAL|ELASTIC|DENSITY|STEP|STATIC"
    r"|RESTART|END\w*|MATRIX\w*|\w*(SECTION|OUTPUT|PRINT|FILE))(,.*)?"
)  # any other keyword might add to the right-hand side


def read_matrix(name: str, lines: np.ndarray, team: Team, notes: tuple[str, ...]) -> Stored:
    """From each rank's lines of five numbers. Rank 0 numbers the rows. Collective."""
    ownership = Ownership.from_local_size(team, len(lines))
    lines = ownership.move(lines, ownership.on_root())
    with team.together():
        if len(wrong := np.flatnonzero(~is_whole(lines[:, :4]).all(axis=1) | (lines[:, [1, 3]].real < 1).any(axis=1))):
            raise InputError(
                f"{name} has five numbers on a line, as Abaqus writes a matrix, but entry {wrong[0] + 1} is not "
                "'node, dof, node, dof, value'."
            )
    keys, rows = np.unique(np.concatenate([as_keys(*lines.T[:2]), as_keys(*lines.T[2:4])]), return_inverse=True)
    size, labels = team.broadcast(len(keys)), np.column_stack([keys.real, keys.imag]) if team.is_root else None
    note = f"{name}: read as Abaqus matrix output. The rows, and the solution's, are sorted by node and then by dof."
    triples = Triples(rows[: len(lines)], rows[len(lines) :], lines[:, 4].copy())
    return Stored((size, size), triples, 1, "symmetric", labels=labels, notes=(note, *notes))


def has_vectors(text: str) -> bool:
    return "*" in text and re.search(r"(?im)(^|\r)[ \t\"]*\*(\w*load|node)[ \t\"]*(,|;|\r|$)", text) is not None


def read_vectors(name: str, text: str, request: Request) -> Stored:
    """The nodes if coordinates are wanted, and otherwise the loads. The file may be a whole input deck."""
    keyword = "NODE" if request.are_coordinates else "CLOAD"
    every = _blocks(text)
    blocks = [(words, rows) for words, rows in every if words.split(",")[0] == f"*{keyword}"]
    if odd := [words for words, _ in blocks if not _PLAIN.fullmatch(words)]:
        raise InputError(f"{name}: the options of {quote(odd[0])} are not applied. Give final, Cartesian values.")
    if not (blocks := [block for block in blocks if block[1]]):
        raise InputError(f"{name} is an Abaqus file, but has no *{keyword} block with lines of its own.")
    separator = ";" if re.search(r"\d;", text) else ","
    values, names = (_nodes if request.are_coordinates else _loads)(name, blocks, request, separator)
    others = [block for block in every if block[0].split(",")[0] != f"*{keyword}"]
    notes = [f"{name}: used only *{keyword}, and passed over {_keywords(others)}."] * bool(others)
    if not request.are_coordinates and (loads := list(filter(_may_load, others))):
        notes.append(
            f"Warning: the loads of {name} lack whatever {_keywords(loads)} would add. For all of them, let Abaqus "
            "write the load vector: *MATRIX GENERATE and *MATRIX OUTPUT, with LOAD."
        )
    return Stored((len(values), values.shape[1]), values, base=1, notes=tuple(notes), names=tuple(names))


def _blocks(text: str) -> list[_Block]:
    blocks: list[_Block] = [("the lines above the first keyword", [])]
    for number, line in enumerate(split_lines(text), 1):
        line = line.replace('"', "").strip().rstrip(",; \t")
        if line.startswith("*") and not line.startswith("**"):
            blocks.append(("".join(line.upper().replace(";", ",").split()), []))
        elif line and not line.startswith("**"):
            blocks[-1][1].append((number, re.split(r"\s*;\s*" if ";" in line else r"\s*,\s*|\s+", line)))
    return blocks[not blocks[0][1] :]


def _keywords(blocks: list[_Block]) -> str:
    return ", ".join(dict.fromkeys(words.split(",")[0] for words, _ in blocks))


def _may_load(block: _Block) -> bool:
    words, rows = block
    if words.startswith("*BOUNDARY") and not re.search(",(USER|SUBMODEL|INPUT)", words):
        return any(parse_number(cell) != 0 for _, cells in rows for cell in cells[3:])  # after a node and two dofs
    return not _NO_LOAD.fullmatch(words)


def _nodes(name: str, blocks: list[_Block], request: Request, separator: str) -> tuple[np.ndarray, list[str]]:
    lines = numbers_of(name, (row for _, rows in blocks for row in rows), separator)
    check_shape(name, (len(lines), lines.shape[1] - 1), lines.size, request)
    values = lines[order_by(f"{name}: *NODE", [lines[:, 0]], request.labels), 1:4]  # a normal may follow
    return values, ["node", *"xyz"[: values.shape[1]]]


def _loads(name: str, blocks: list[_Block], request: Request, separator: str) -> tuple[np.ndarray, list[str]]:
    """Loads that are not listed are zero, and those on one degree of freedom add up."""
    parts = [1j if "IMAGINARY" in words else 1 for words, _ in blocks]
    if len(set(parts)) < len(parts):
        raise InputError(f"{name} has several *CLOAD blocks, which may be steps or load cases. Keep one in a file.")
    size = request.lengths[0]
    values = np.zeros(size, np.result_type(float, *parts))
    for part, (_, rows) in zip(parts, blocks, strict=True):
        lines = numbers_of(name, rows, separator)
        if lines.shape[1] == 2:  # FORMAT=COORDINATE numbers the rows itself
            known, names = as_keys(np.arange(1.0, size + 1)), ["row", "load"]
        elif lines.shape[1] == 3 and request.labels is not None:
            known, names = as_keys(*request.labels.T), ["node", "dof", "load"]
        else:
            raise InputError(
                f"{name}: *CLOAD needs lines of 'node, dof, value' and a matrix that Abaqus wrote with FORMAT=MATRIX "
                "INPUT, which tells the row of each; or lines of 'row, value'."
            )
        np.add.at(values, rows_for(f"{name}: *CLOAD", as_keys(*lines.T[:-1]), known), part * lines[:, -1].real)
    return values[:, None], names
