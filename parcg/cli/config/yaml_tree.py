"""YAML text as a tree of untyped nodes that know their place. Importing this does not start MPI.

ruamel.yaml only composes the document, so no tag can construct an object.
"""

import codecs
import re
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from parcg.errors import InputError

MAX_BYTES = 256 * 1024
MAX_DEPTH = 20
MAX_VALUES = 50_000  # with aliases expanded
_TOO_DEEP = f"values are nested deeper than {MAX_DEPTH} levels, which is the limit."
_TOO_MANY = f"there are more than {MAX_VALUES:,} values, with aliases expanded. Keep data in files of its own."

SHORTHAND = "\0"  # the key under which a scalar lives on after --set has turned it into a mapping


@dataclass(frozen=True)
class Node:
    value: Any  # text, a list of nodes, or a dict of them
    place: str
    plain: bool = False  # text that was not quoted

    @property
    def is_null(self) -> bool:
        return self.plain and self.value in ("", "~", "null", "Null", "NULL")

    def fault(self, message: str) -> InputError:
        return InputError(f"{self.place}: {message}")


def read_tree(path: Path) -> Node:
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Give the path of a YAML file.") from None
    if data.lower().startswith(b"%%matrixmarket"):
        raise InputError(
            f"{path} is a matrix. Name it in a YAML file, in the line `matrix: {path.name}`, and run that."
        )
    if len(data) > MAX_BYTES:
        raise InputError(
            f"{path} is larger than {MAX_BYTES // 1024} KiB, the limit for a YAML file. Keep data in files of its own."
        )
    root = _Parser(_tidy(_decode(data), path), str(path), numbered=True).document()
    return replace(root, place=str(path))


def override(root: Node, assignment: str) -> Node:
    """The tree with `key.key=value` applied. The tree given is not changed."""
    place = f"--set {assignment[:80]}"
    keys, equals, text = assignment.partition("=")
    names = keys.strip().split(".")
    if not (equals and all(names)) or len(names) > MAX_DEPTH:
        raise InputError(f"{place}: write it as key=value, for example solver.rtol=1e-10.")
    text = text.strip()
    # The shell has taken the quotes off, so text such as "run #2" must not be read as YAML.
    is_yaml = text.startswith(("{", "[", '"', "'"))
    value = _Parser(text, place, numbered=False).document() if is_yaml else Node(text, place, plain=True)

    def assign(node: Node, names: list[str]) -> Node:
        if not names:
            return value
        entries = node.value if isinstance(node.value, dict) else {} if node.is_null else {SHORTHAND: node}
        child = assign(entries.get(names[0], Node({}, place)), names[1:])
        return Node(entries | {names[0]: child}, node.place if entries is node.value else place)

    return assign(root, names)


def _decode(data: bytes) -> str:
    """Bytes of another code page become U+FFFD, which is harmless in a comment and refused in a value."""
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        first = data[: len(" ".encode(encoding))].decode(encoding, "ignore")
        if first == "\ufeff" or (first and first.isascii()):
            return data.decode(encoding, "replace").removeprefix("\ufeff")
    return re.sub("[\x80-\x9f]", "\ufffd", data.removeprefix(codecs.BOM_UTF8).decode("utf-8", "replace"))


def _tidy(text: str, path: Path) -> str:
    """Turn into spaces the blanks that the parser trips over: tabs that do not indent, and pasted no-break spaces."""
    lines = re.split(r"\r\n|\r|\n", text.rstrip("\x1a"))
    for number, line in enumerate(lines, 1):
        content = line.lstrip(" \t\xa0")
        indent = line[: len(line) - len(content)]
        if "\t" in indent and content[:1] not in ("", "#"):
            raise InputError(f"{path}, line {number}: a tab is used for indentation. YAML needs spaces there.")
        content = re.sub(r"(?<=[:,-])[\t\xa0]+|[\t\xa0](?=#)", " ", content.rstrip(" \t\xa0"))
        lines[number - 1] = " " * len(indent) + re.sub(r"(?<= )\t+|(?<!\t)\t+(?= )", "", content)
    return "\n".join(lines)


class _Parser:
    def __init__(self, text: str, source: str, numbered: bool) -> None:
        self._text, self._source, self._numbered = text, source, numbered
        self._values = 0

    def document(self) -> Node:
        from ruamel.yaml import YAML, YAMLError  # only rank 0 reads YAML

        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about an anchor that is defined again
                composed = list(YAML(typ="safe", pure=True).compose_all(self._text))
        except RecursionError:
            raise InputError(f"{self._source}: {_TOO_DEEP}") from None
        except (YAMLError, AssertionError, ValueError, OverflowError) as error:
            raise self._syntax_fault(error) from None
        roots = [root for root in map(self._node, composed) if not root.is_null]
        if len(roots) > 1:
            raise roots[1].fault("a second YAML document starts here. Keep one document a file.")
        return roots[0] if roots else Node("", self._source, plain=True)

    def _node(self, composed: Any, depth: int = 0) -> Node:
        """Aliases are expanded here, within the limits."""
        place, value, self._values = self._place(composed.start_mark.line), composed.value, self._values + 1
        if depth > MAX_DEPTH or self._values > MAX_VALUES:
            raise InputError(f"{place}: {_TOO_DEEP if depth > MAX_DEPTH else _TOO_MANY}")
        if not re.fullmatch(r"tag:yaml.org,2002:(str|int|float|bool|null|map|seq|timestamp|merge|value)", composed.tag):
            raise InputError(f"{place}: the YAML tag {composed.tag} is not allowed. Quote text that starts with !.")
        if composed.id == "sequence":
            return Node([self._node(item, depth + 1) for item in value], place)
        if composed.id == "mapping":
            return Node(_entries([[self._node(item, depth + 1) for item in pair] for pair in value]), place)
        if "\ufffd" in value or "\0" in value:
            raise InputError(f"{place}: {value[:40]!r} is not valid text. Save the file as UTF-8.")
        is_text = composed.style or self._text.startswith("!!str", composed.start_mark.index)
        return Node(value, place, plain=not is_text)

    def _place(self, line: int) -> str:
        return f"{self._source}, line {line + 1}" if self._numbered else self._source

    def _syntax_fault(self, error: Any) -> InputError:
        mark, start = getattr(error, "problem_mark", None), getattr(error, "context_mark", None)
        if mark is None:
            line = self._text.count("\n", 0, getattr(error, "position", 0))
            return InputError(f"{self._place(line)}: this is not YAML text ({str(error).splitlines()[0]}).")
        context = f" ({error.context} from line {start.line + 1})" if start and start.line != mark.line else ""
        if "escape" in error.problem or "double-quoted" in str(error.context):
            advice = "Close the quotes, and put text with backslashes in single quotes."
        elif "undefined alias" in error.problem:
            advice = "Quote text that starts with *."
        elif "`" in error.problem:
            advice = "Remove the backquotes that came with the copied text."
        else:
            advice = "Check the indentation, the brackets and the space after each colon, here and in the line above."
        return InputError(f"{self._place(mark.line)}: not valid YAML: {error.problem}{context}. {advice}")


def _entries(pairs: list[list[Node]]) -> dict[str, Node]:
    """A value takes its key's place."""
    entries: dict[str, Node] = {}
    merged: dict[str, Node] = {}
    for key, value in pairs:
        if not isinstance(key.value, str):
            raise key.fault("a key must be a name, not a list or a mapping.")
        if key.value in entries:
            raise key.fault(f"{key.value!r} is given twice, first at {entries[key.value].place}. Keep one.")
        if key.plain and key.value == "<<":
            for source in value.value if isinstance(value.value, list) else [value]:
                if not isinstance(source.value, dict):
                    raise key.fault("<< merges mappings only.")
                merged = source.value | merged
        else:
            entries[key.value] = replace(value, place=key.place)
    return merged | entries
