"""What the words above a table's columns mean, and how columns are named to the user."""

import re
from collections.abc import Iterator, Mapping, Sequence

from parcg.errors import InputError
from parcg.io.text.cells import is_number, split, uncommented
from parcg.io.text.numbers import quote

NODE = "nodes?|joint|elem(ent)?|nid|knoten(nummer|nr)?|noeud|nœud|nodo|nó|knoop|węzeł|узел|节点|節点"
NODE += "|vertex|point|punkt|pt|grid|cell"
DOF = "dofs?|ddl|component|direction|dir|unknown|equation|eqn?"
_NUMBER = "#|№|n°|nº|i|id|idx|ind|index|indice|label|no|nr|num|number|nummer|num[eé]ro|row|zeile|ligne|unnamed|global"
_VALUES = "[xyzbfuv]|f[xyz]|rhs|loads?|last(fall)?|forces?|kraft|charge|carga|val(ue)?s?|wert|case|source|re|im"
_UNIT = re.compile(r"|[-#1–]|\[.*\]|\(.*\)|([kMGmµc]?(N|Pa|m|W|K|A|V|J|s|g|Nm)|°C|lbf|psi|in|ft|units?)([/*·^].*)?")
_FACTOR = re.compile(
    r"(?i)^[\s\d.ed^+-]*\d\s*([*×x]|times)\W*$"
    r"|(?<!\w)(?<!\d )([x×*]|times) ?(?:10+\b|10[^\x00-\x7f]|1(?:\.0*)?e[-+]?\d)"
    r"|(?:scal(?:e|ed|ing)|multipli\w+|fa[ck]tor)\W+(?:(?:by|is|of)\W+)?(?!(?<![-.,])1(?:\.0*)?(?![\w.,]))\d"
)  # 1.0e+03 *, (x 10^3) or SCALE FACTOR=1000.
_REAL = re.compile(r"(?<![\w.])(\d*\.\d+|(\d+(\.\d*)?[eE]|10\^)[-+]?\d+)(?![\d.])")


def refuse_a_factor(name: str, lines: Sequence[str]) -> None:
    for number, line in enumerate(lines, 1):
        if _FACTOR.search(uncommented(line)):
            raise InputError(
                f"{name}, line {number}: {quote(line)} seems to give a factor for the numbers. Write them with the "
                "factor applied, and without that line; or put # before it, if it does not apply."
            )


def notes_on_titles(name: str, above: Sequence[str]) -> list[str]:
    """Names the lines above the numbers that have digits. Whole numbers are usual in a title, and others are not."""
    titles = [(number, line) for number, line in enumerate(above, 1) if re.search(r"\d", line)]
    odd = [(number, line) for number, line in titles if _REAL.search(uncommented(line))]
    listing = first_of([f"line {number}, {quote(line.strip())}" for number, line in dict.fromkeys(odd + titles)])
    return [f"{'Warning: ' * bool(odd)}{name}: took no values from {listing}."] * bool(titles)


def _words(heading: str) -> list[str]:
    """Without a unit: "NodeID [-]" has node and id."""
    heading = re.sub(r"(?<=[a-z])(?=[A-Z])|\(.*\)|\[.*\]", " ", heading).lower()
    return re.findall(r"n[°º]|[^\W\d_]+|[#№]", re.sub(r"^node(?=\w)(?!s)", "node ", heading))


def has_word(heading: str, vocabulary: str) -> bool:
    return any(re.fullmatch(vocabulary, word) for word in _words(heading))


def names_an_index(heading: str) -> bool:
    """True for "Node ID", but not for "Node load"."""
    return bool(words := _words(heading)) and all(re.fullmatch(f"{NODE}|{DOF}|{_NUMBER}", word) for word in words)


def names_values(heading: str) -> bool:
    return has_word(heading, _VALUES)


def find_names(above: Sequence[str], separator: str | None, places: Sequence[int], width: int) -> list[str]:
    """The names of the columns, from the lines above the numbers, which may also be titles, comments and units.

    The rows have `width` cells, with numbers in `places`. With no header the list is empty.
    """
    found = []
    for number, line in enumerate(line.rstrip() for line in above if line.strip(",; \t")):
        bare = re.sub(r"^\s*[#%!]+ *(?![,;|\t ])", "", line)  # numpy.savetxt makes a comment of the header
        if (names := _fitted(bare, separator, places, width)) is not None:
            has_index = any(map(names_an_index, names))
            if bare == line or has_index or all(map(names_values, names)):
                are_units = all(_UNIT.fullmatch(name) for name in names)
                has_values = any(map(names_values, names))
                found.append((not are_units, has_index, has_values, -number if are_units else number, names))
    return max(found)[-1] if found else []


def _fitted(line: str, separator: str | None, places: Sequence[int], width: int) -> list[str] | None:
    for names in _splittings(line, separator):
        if all(map(is_number, filter(None, names))) and names[1:] != [*map(str, range(len(names) - 1))]:
            return None
        if len(names) == width or (separator and len(names) > places[-1] and names == split(line, separator)):
            return names
        if len(names) == len(places):
            by_place = dict(zip(places, names, strict=True))
            return [by_place.get(k, "") for k in range(width)]
        if len(names) == width - 1 and line.startswith('"') and not separator:  # R does not head its row names
            return ["", *names]
    first = line.split()[:1]
    return first + [""] * (width - 1) if first and width > 1 and names_an_index(first[0]) else None


def _splittings(line: str, separator: str | None) -> Iterator[list[str]]:
    """Names may have spaces in them, and another separator than the numbers."""
    yield split(line, separator)
    for gap in (r"\t|\s{2,}", "[,;]", rf"(?i)\s+(?![\s(\[]|(?:{_NUMBER})\b)", "\n"):
        yield [name.strip() for name in re.split(gap, line.strip())]


def places_of(file: str, columns: Sequence[int | str], names: Sequence[str], count: int) -> list[int]:
    """Where the user's `columns` are among `count`. A name may be in any case, and may leave out the unit."""
    places = []
    for column in columns:
        if isinstance(column, int):
            found = [column] * (0 <= column < count)
        elif not (found := [k for k, name in enumerate(names) if name == column.strip()]):
            spellings = [[x.lower().split() for x in (name, re.split(r"[(\[]", name)[0])] for name in names]
            found = [k for k, spelt in enumerate(spellings) if column.lower().split() in spelt]
        if len(found) != 1:
            listing = f"Its columns are {_listing(names, range(count))}" if names else f"It has {count}, with no names"
            raise InputError(
                f"{file} has {'several columns' if found else 'no column'} {column!r}. {listing}; numbers count from 0."
            )
        places += found
    return places


def called(names: Sequence[str], place: int) -> str:
    return f"{place} {quote(names[place])}" if place < len(names) and names[place] else str(place)


def account(file: str, names: Sequence[str], used: Sequence[int], dropped: Mapping[int, str]) -> str:
    """Which columns were used, and why each of the others was not."""
    others = first_of([f"{called(names, k)} ({reason})" for k, reason in sorted(dropped.items())])
    return f"{file}: used column{'s' * (len(used) > 1)} {_listing(names, used)}; dropped {others or 'none'}."


def _listing(names: Sequence[str], places: Sequence[int]) -> str:
    return first_of([called(names, k) for k in places])


def first_of(items: Sequence[str]) -> str:
    return ", ".join(items[:12]) + f" and {len(items) - 12} more" * (len(items) > 12)
