"""Reading lines of indices and values in parallel: each rank takes the lines that begin in its range of bytes."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from parcg.errors import InputError
from parcg.io.source import Source
from parcg.io.stored import index_type
from parcg.io.text.cells import split, uncommented
from parcg.io.text.number_kernel import powers_of_ten, read_lines
from parcg.io.text.numbers import decode, not_a_number, parse_number, quote
from parcg.parallel.team import Team

CHUNK_BYTES = 1 << 20  # small enough to be parsed from the cache; also the longest line

_LINE_END = re.compile(rb"[\r\n]")


class LineForm(NamedTuple):
    """A line has an index from 1 to each of `limits`, and then `width` values."""

    limits: tuple[int, ...] = ()
    width: int = 1
    separator: str = " "
    is_table: bool = False  # comments and cells are then as in `cells`; otherwise white space always separates too


class Lines(NamedTuple):
    indices: np.ndarray  # (indices a line, this rank's lines), counted from 0
    values: np.ndarray  # (this rank's lines, values a line)
    first: int  # lines read by lower ranks
    stop: int  # the offset of the first line that no rank has read, or the file's size


def read_section(
    source: Source, team: Team, start: int, form: LineForm, count: int | None = None, last: bool = True
) -> Lines:
    """The `count` lines from the offset `start`, or all. More may follow only if it is not the `last`. Collective."""
    most = source.size if count is None else count
    with team.together():
        begin, end = (at if at == start else line_at(source, at - 1)[1] for at in _share(team, start, source.size))
        indices, values, stop = _scan_range(source, begin, end, form, most)
    ours = len(values) if begin <= team.min(stop) else 0  # what follows a line that does not fit is not wanted
    first = team.sum_before(ours)
    with team.together():
        if first <= most < first + ours:
            stop = _scan_range(source, begin, end, form, most - first)[2]
    ours = max(0, min(ours, most - first))
    total, stop = team.sum(ours), team.min(stop)
    is_short = count is not None and total < count
    if stop < source.size and (last or is_short):
        number = line_number(source, team, stop)
        cause = f"there are more entries than the {count} that the size line declares. Correct that line."
        with team.together():
            try:
                parse_line(line_at(source, stop)[0], form)
            except InputError as error:
                cause = str(error)
        raise InputError(f"{source.name}, line {number}: {cause}")
    if is_short:
        raise InputError(
            f"{source.name} ends at line {line_number(source, team, source.size - 1)}, after {total} of the "
            f"{count} entries that its size line declares. It is cut off, or that line is wrong."
        )
    return Lines(indices[:, :ours], values[:ours], min(first, most), stop)


def words_of(line: str, separator: str = " ") -> list[str]:
    """Without a comment, or the quotes and the empty last cells of a spreadsheet. An empty cell is an empty word."""
    line = re.split(r"#|(?<![\d.])%|%(?=.*\w)", line)[0].replace('"', "").strip().rstrip(f"{separator} \t")  # not 12%
    return re.split(rf"\s*{separator}\s*|\s+", line) if line else []


def parse_line(line: str, form: LineForm) -> list[float]:
    """The indices and the values, or nothing for a comment. An InputError has the cause, but not the place."""
    mark, numbers = form.separator, []
    words = split(uncommented(line), mark.strip() or None) if form.is_table else words_of(line, mark)
    for word in words:
        if (number := parse_number(word.replace(",", ".") if mark == ";" else word)) is None:
            raise InputError(not_a_number(word))
        numbers.append(number)
    if numbers and len(numbers) != len(form.limits) + form.width:
        indices = ("", "an index and ", "a row, a column and ")[len(form.limits)]
        raise InputError(
            f"expected {indices}{'a value' if form.width == 1 else f'{form.width} values'}, but found "
            f"{quote(line.strip())}. Check that the header describes the lines, and that the file is not cut off."
        )
    for word, index, limit, what in zip(words, numbers, form.limits, ("row", "column"), strict=False):
        if not (1 <= index <= limit and index.is_integer()):
            advice = "Indices count from 1: add 1 to every index." if index == 0 else "Check it and the size line."
            raise InputError(f"the {what} index {word[:30]} is not one of 1 to {limit}. {advice}")
    return numbers


def line_at(source: Source, offset: int) -> tuple[str, int]:
    """The text up to the next end of a line, and the offset after that."""
    for size in (256, CHUNK_BYTES):
        text = source.read(offset, size)
        if found := _LINE_END.search(text):
            return decode(text[: found.start()]), offset + found.end()
    if offset + len(text) < source.size:
        raise _too_long(source, offset)
    return decode(text), source.size


def line_number(source: Source, team: Team, offset: int) -> int:
    """Counted only for a message, so that reading need not. Collective."""
    (begin, end), count = _share(team, 0, offset), 0
    with team.together():
        for start in range(begin, end, CHUNK_BYTES):
            size = min(CHUNK_BYTES, end - start)
            text = source.read(start, size + 1)
            count += text.count(b"\n", 0, size) + text.count(b"\r", 0, size) - text.count(b"\r\n")
    return team.sum(count) + 1


def _share(team: Team, start: int, stop: int) -> list[int]:
    return [start + (stop - start) * rank // team.size for rank in (team.rank, team.rank + 1)]


def _too_long(source: Source, offset: int) -> InputError:
    return InputError(f"{source.name} is damaged: no line ends in the {CHUNK_BYTES} bytes after byte {offset}.")


def _chunks(source: Source, begin: int, end: int) -> Iterator[tuple[int, bytearray, int]]:
    """Whole lines: their offset, a buffer that is used again, and how many of its bytes they fill."""
    buffer = bytearray(min(CHUNK_BYTES, end - begin) + 1)
    while begin < end:
        size = min(CHUNK_BYTES, end - begin)
        source.read_into(begin, memoryview(buffer)[:size])
        if begin + size == end:
            buffer[size] = ord("\n")  # the file's last line may have none
            size += 1
        elif not (size := buffer.rfind(b"\n", 0, size) + 1 or buffer.rfind(b"\r", 0, size) + 1):
            raise _too_long(source, begin)
        yield begin, buffer, size
        begin += size


def _scan_range(source: Source, begin: int, end: int, form: LineForm, most: int) -> tuple[np.ndarray, np.ndarray, int]:
    # Room for the shortest lines possible; only the pages that are written take memory.
    indexed = len(form.limits)
    room = min(most, (end - begin + 1) // (2 * (indexed + form.width)))
    indices: np.ndarray = np.empty((indexed, room), index_type((1, *form.limits)))
    values, count = np.empty((room, form.width)), 0
    arguments = np.array(form.limits, np.uint64), ord(form.separator), powers_of_ten(), indices, values.view(np.uint64)
    for offset, buffer, size in _chunks(source, begin, end):
        text = np.frombuffer(buffer, np.uint8)
        at, count = read_lines(text, 0, size, *arguments, count)
        while found := _LINE_END.search(buffer, at, size):
            try:
                numbers = parse_line(decode(bytes(buffer[at : found.start()])), form)
            except InputError:
                return indices[:, :count], values[:count], offset + at
            if numbers and count == room:
                return indices, values, offset + at
            if numbers:
                indices[:, count], values[count] = [int(index) - 1 for index in numbers[:indexed]], numbers[indexed:]
                count += 1
            at, count = read_lines(text, found.end(), size, *arguments, count)
    return indices[:, :count], values[:count], source.size
