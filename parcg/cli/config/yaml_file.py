"""YAML files to typed settings and back. Importing this does not start MPI.

The field's type decides how text is read, so `1e4` is a whole number where one is wanted and `12:00:00` stays text.
A `Path` is taken from the file's folder.
"""

import difflib
import math
import os
import re
from collections.abc import Collection, Iterable
from decimal import Decimal
from pathlib import Path
from typing import Any, Literal, TypeVar

import msgspec

from parcg.cli.config.annotations import (
    alternatives,
    bare,
    base,
    is_struct,
    keyed_fields,
    lead_key,
    parameters,
    shorthand_of,
)
from parcg.cli.config.yaml_tree import SHORTHAND, Node, override, read_tree
from parcg.errors import InputError, choose_name

T = TypeVar("T")

_NUMBER = re.compile(r"[-+]?(\d+(_\d+)*\.?\d*|\.\d+)([eE][-+]?\d{1,4})?", re.ASCII)
_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_WANTED = {int: "a whole number", float: "a finite number", bool: "true or false", str: "text", Path: "a path"}
_WANTED |= {list: "a list", tuple: "a list", dict: "a mapping of keys to values"}


def load_yaml(path: str | Path, struct_type: type[T], overrides: Iterable[str] = ()) -> T:
    """`overrides` are assignments such as "solver.rtol=1e-10"."""
    return convert_tree(load_tree(path, overrides), struct_type, path)


def load_tree(path: str | Path, overrides: Iterable[str] = ()) -> Node:
    root = read_tree(Path(path))
    for assignment in overrides:
        root = override(root, assignment)
    return root


def convert_tree(root: Node, annotation: Any, path: str | Path, name: str = "") -> Any:
    return _Converter(folder_of(path)).convert(root, annotation, name)


def folder_of(path: str | Path) -> Path:
    return Path(path).absolute().parent.resolve()


def to_plain(value: Any) -> Any:
    """Settings as the dicts, lists, text and numbers of their YAML form. Keys that are not set are left out."""
    if isinstance(value, msgspec.Struct):
        config = value.__struct_config__
        given = {key: getattr(value, field.name) for key, field in keyed_fields(type(value)).items()}
        unset = [key for key, field in keyed_fields(type(value)).items() if given[key] is field.default is None]
        others = getattr(value, value.other_keys) if hasattr(value, "other_keys") else {}
        tag = {config.tag_field: config.tag} if config.tag_field else {}
        return to_plain(tag | {key: item for key, item in given.items() if key not in unset} | others)
    if isinstance(value, dict):
        return {key: to_plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    return str(value) if isinstance(value, Path) else value


class _Converter:
    """`name` is the dotted key of the node, for messages."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def convert(self, node: Node, annotation: Any, name: str) -> Any:
        members = alternatives(annotation)
        kinds = {base(member): member for member in members}
        structs = [bare(member) for member in members if is_struct(member)]
        if Any in kinds:  # what the caller is to convert once it knows the type
            return None if node.is_null else node
        if node.is_null and type(None) in kinds and (node.value or Literal not in kinds):  # a bare `rhs:` is a slip
            return None
        if structs and (isinstance(node.value, dict) or not kinds.keys() & {*_WANTED, Literal}):
            return self._struct(node, structs, name)
        if isinstance(node.value, str) and kinds.keys() & {int, float, bool, str, Path, Literal}:
            return self._scalar(node, members, name)
        if not isinstance(node.value, dict) and (member := kinds.get(list) or kinds.get(tuple)):
            return self._sequence(node, member, name)
        raise _mismatch(node, members, name)

    def _scalar(self, node: Node, members: list[Any], name: str) -> Any:
        kinds, text = {base(member): member for member in members}, node.value.strip()
        choices = [choice for member in members if base(member) is Literal for choice in parameters(member)]
        if node.is_null:
            raise _mismatch(node, members, name)
        for choice in choices:
            if str(choice).lower().replace("_", "-") == text.lower().replace("_", "-"):
                return choice
        number = _number(re.sub(r"(?<=[\d.])[dD]", "e", text.replace("−", "-")))
        if str in kinds and not node.plain:
            number = None
        if int in kinds and number is not None and number == int(number) and abs(number) < 2**63:
            return _constrained(int(number), kinds[int], node, name)
        if float in kinds and number is not None:
            return _constrained(float(number), kinds[float], node, name)
        if bool in kinds and text.lower() in _TRUTH:
            return _TRUTH[text.lower()]
        if str in kinds:
            return _constrained(node.value, kinds[str], node, name)
        if Path in kinds and text:
            return self._folder / os.path.expanduser(node.value)
        raise _mismatch(node, members, name)

    def _sequence(self, node: Node, annotation: Any, name: str) -> Any:
        """One value stands for a list of one."""
        items = node.value if isinstance(node.value, list) else [] if node.is_null else [node]
        values = [self.convert(item, parameters(annotation)[0], f"each of {name}") for item in items]
        for limits in getattr(annotation, "__metadata__", ()):
            if len(values) < (limits.min_length or 0):
                raise node.fault(f"{name} needs at least {limits.min_length} value{'s' * (limits.min_length > 1)}.")
        return base(annotation)(values)

    def _struct(self, node: Node, structs: list[Any], name: str) -> Any:
        entries = dict(node.value) if isinstance(node.value, dict) else {} if node.is_null else {SHORTHAND: node}
        if (word := entries.pop(SHORTHAND, None)) is not None:
            if (key := shorthand_of(structs)) is None or not isinstance(word.value, str):
                raise _mismatch(word, structs, name)
            entries = {key: word} | entries
        struct = self._choose(node, entries, structs, name)
        fields, prefix = keyed_fields(struct), f"{name}." if name else ""
        entries.pop(struct.__struct_config__.tag_field, None)
        others = {key: child for key, child in entries.items() if key not in fields}
        values = {}
        if hasattr(struct, "other_keys"):
            values[struct.other_keys] = _untyped(Node(others, node.place))
        elif others:
            raise _unknown_key(*next(iter(others.items())), fields, name)
        for key, field in fields.items():
            if key in entries:
                values[field.name] = self.convert(entries[key], field.type, prefix + key)
            elif field.required:
                raise node.fault(f"the key {prefix + key!r} is missing.")
        try:
            return struct(**values)
        except (ValueError, TypeError) as error:
            # A struct's own message most often starts with the key at fault.
            named = [entries[word] for word in re.findall(r"\w+", str(error))[:3] if word in entries]
            raise (named[0] if named else node).fault(str(error)) from None

    def _choose(self, node: Node, entries: dict[str, Node], structs: list[Any], name: str) -> Any:
        if len(structs) == 1 and not structs[0].__struct_config__.tag_field:
            return structs[0]
        leads = list(dict.fromkeys(str(lead_key(struct)) for struct in structs))
        # Arguments of the user's own may have any name, so a struct that collects them is tried first.
        for struct in sorted(structs, key=lambda struct: not hasattr(struct, "other_keys")):
            if (key := lead_key(struct)) in entries and not struct.__struct_config__.tag_field:
                return struct
        if (key := next((key for key in leads if key in entries), None)) is None:
            for given, child in entries.items():
                if difflib.get_close_matches(given.lower(), leads):
                    raise _unknown_key(given, child, leads, name)
            raise node.fault(f"{name} needs the key {' or '.join(map(repr, leads))}.")
        tagged = {struct.__struct_config__.tag: struct for struct in structs if lead_key(struct) == key}
        try:
            what = name if key == "type" else f"{name}.{key}"
            return tagged[choose_name(what, _untyped(entries[key]), tagged)]
        except InputError as error:
            raise entries[key].fault(str(error)) from None


def _number(text: str) -> Decimal | None:
    return Decimal(text) if _NUMBER.fullmatch(text) and math.isfinite(float(text)) else None


def _untyped(node: Node) -> Any:
    """The value as YAML 1.2's core schema reads it."""
    if isinstance(node.value, dict):
        if SHORTHAND in node.value:
            raise node.fault("--set cannot add a key to a value that is not a mapping.")
        return {key: _untyped(child) for key, child in node.value.items()}
    if isinstance(node.value, list):
        return [_untyped(child) for child in node.value]
    if not node.plain:
        return node.value
    if node.value.lower() in ("true", "false"):
        return node.value.lower() == "true"
    if re.fullmatch(r"[-+]?\.(inf|nan)", node.value.lower()):
        return float(node.value.replace(".", ""))
    if (number := _number(node.value)) is not None:
        return float(number) if re.search("[.eE]", node.value) else int(number)
    return None if node.is_null else node.value


def _constrained(value: Any, annotation: Any, node: Node, name: str) -> Any:
    try:
        return msgspec.convert(value, annotation)
    except msgspec.ValidationError as error:
        wanted = re.sub(r"^Expected `\w+` ", "", str(error))
        raise node.fault(f"{name} must be {_WANTED[base(annotation)]} {wanted}, not {node.value}.") from None


def _mismatch(node: Node, members: list[Any], name: str) -> InputError:
    choices = [str(choice) for member in members if base(member) is Literal for choice in parameters(member)]
    wanted = [_WANTED.get(dict if is_struct(member) else base(member)) for member in members]
    expected = " or ".join(dict.fromkeys(filter(None, [f"one of {', '.join(choices)}" * bool(choices), *wanted])))
    name = name or "the file"
    if node.is_null:
        return node.fault(f"{name} has no value. Give {expected}, or leave the key out.")
    if not isinstance(node.value, str):
        return node.fault(f"{name} must be {expected}, not {_WANTED[type(node.value)]}.")
    if re.fullmatch(r"[-+\d.]*\d[, ][\d,. ]+([eE].*)?", node.value):
        hint = " Write numbers with a decimal point, and with no commas or spaces."
    elif re.match(r"\w+ ?[:=]", node.value):
        hint = " Write each as `key: value`, with a space after the colon."
    else:
        hint = _nearest(node.value, choices)
    return node.fault(f"{name} must be {expected}, not {node.value[:60]!r}.{hint}")


def _unknown_key(key: str, node: Node, known: Collection[str], name: str) -> InputError:
    hint = _nearest(key, known)
    if node.is_null and ":" in key:
        hint = " Put a space after the colon."
    elif node.is_null and key[:1].isdigit():
        hint = " Write numbers with a decimal point, and with no commas."
    elif not hint and not name:
        hint = " If it belongs to a section, indent it under that."
    keys = f"The keys are: {', '.join(known)}." if known else "It has no options."
    return node.fault(f"unknown key {key[:60]!r}{f' in {name}' if name else ''}.{hint} {keys}")


def _nearest(given: str, known: Collection[str]) -> str:
    nearest = difflib.get_close_matches(given[:60].lower(), known, n=1)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""
