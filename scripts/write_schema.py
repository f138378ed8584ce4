"""The problem file's JSON Schema, for editors. `python scripts/write_schema.py` rewrites the shipped copy."""

import inspect
import json
from pathlib import Path
from typing import Any, Literal

import msgspec

from parcg.cli.config.annotations import alternatives, bare, base, is_struct, keyed_fields, parameters, shorthand_of
from parcg.cli.config.settings import MinimizeSettings, Settings
from parcg.cli.config.yaml_file import to_plain

SCHEMA_FILE = Path(__file__).parents[1] / "parcg/job/problem.schema.json"  # users' files name this path

Schema = dict[str, Any]


def schema_text() -> str:
    builder = _Builder()
    schema = {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "parcg problem file",
        "if": {"required": ["minimize"]},
        "then": builder.problem(MinimizeSettings, needs="minimize", refuses="matrix"),
        "else": builder.problem(Settings, needs="matrix", refuses="minimize"),
        "definitions": builder.definitions,
    }
    return _one_key_a_line(schema) + "\n"


class _Builder:
    def __init__(self) -> None:
        self.definitions: dict[str, Schema] = {}

    def problem(self, struct: Any, needs: str, refuses: str) -> Schema:
        schema: Schema = self._struct(struct) | {"required": [needs]}
        del schema["properties"][refuses]
        return schema

    def _union(self, annotation: Any) -> Schema:
        members = alternatives(annotation)
        forms = [form for member in members for form in self._forms(member)]
        structs = [bare(member) for member in members if is_struct(member)]
        if key := shorthand_of(structs):
            definitions = (self.definitions[struct.__name__] for struct in structs)
            fits = (it["properties"] for it in definitions if it.get("required", [key]) == [key])
            words = [properties[key] for properties in fits if key in properties]
            tags = [word["const"] for word in words if "const" in word]
            forms += [{"enum": tags}] if tags else words
        forms = [form for k, form in enumerate(forms) if form not in forms[:k]]
        return forms[0] if len(forms) == 1 else {"anyOf": forms}

    def _forms(self, member: Any) -> list[Schema]:
        kind = base(member)
        if is_struct(member):
            self.definitions[kind.__name__] = self._struct(kind)
            return [{"$ref": f"#/definitions/{kind.__name__}"}]
        if kind is Literal:
            return [{"enum": list(parameters(member))}]
        if kind in (str, Path):
            return [{"type": ["string", "number"]}]  # unquoted digits are read as typed
        if kind in (list, tuple):
            item = self._union(parameters(member)[0])
            return [{"type": "array", "items": item}, item]
        return [msgspec.json.schema(member)]

    def _struct(self, struct: Any) -> Schema:
        config, fields = struct.__struct_config__, keyed_fields(struct)
        properties = {config.tag_field: {"const": config.tag}} if config.tag_field else {}
        required = [*properties, *(key for key, field in fields.items() if field.required)]
        for key, field in fields.items():
            has_default = field.default not in (None, msgspec.NODEFAULT)
            properties[key] = self._union(field.type) | ({"default": to_plain(field.default)} if has_default else {})
        return {
            **({"description": inspect.cleandoc(struct.__doc__)} if struct.__doc__ else {}),
            "type": "object",
            "properties": properties,
            **({"required": required} if required else {}),
            "additionalProperties": hasattr(struct, "other_keys"),
        }


def _one_key_a_line(value: Any, indent: str = "", are_keys: bool = False) -> str:
    """JSON in which each key of a problem file takes one line, so that a change shows as a short diff."""
    if '"properties": ' not in (flat := json.dumps(value, ensure_ascii=False)) and not are_keys:
        return flat
    inner = indent + "  "
    lines = (f'{inner}"{key}": {_one_key_a_line(item, inner, key == "properties")}' for key, item in value.items())
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


if __name__ == "__main__":
    SCHEMA_FILE.write_text(schema_text(), encoding="utf-8")
