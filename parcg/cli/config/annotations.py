"""What the annotations of a settings struct say about its YAML form. The loader and the JSON Schema share this.

A struct is a mapping. It may also be given as a single word: its tag, or the field that `shorthand` names.
The field that `other_keys` names collects all keys that are not fields.
"""

import types
import typing
from typing import Annotated, Any

import msgspec


def alternatives(annotation: Any) -> list[Any]:
    """The members of a union, or the type alone. Constraints around a union go to each member."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (typing.Union, types.UnionType):
        return [member for argument in arguments for member in alternatives(argument)]
    if origin is Annotated and len(members := alternatives(arguments[0])) > 1:
        return [member if member is type(None) else Annotated[(member, *arguments[1:])] for member in members]
    return [type(None) if annotation is None else annotation]


def bare(annotation: Any) -> Any:
    """The type without its constraints."""
    return typing.get_args(annotation)[0] if typing.get_origin(annotation) is Annotated else annotation


def base(annotation: Any) -> Any:
    """`list` for list[int], `Literal` for Literal["a"], and so on."""
    return typing.get_origin(bare(annotation)) or bare(annotation)


def parameters(annotation: Any) -> tuple[Any, ...]:
    return typing.get_args(bare(annotation))


def is_struct(annotation: Any) -> bool:
    return isinstance(base(annotation), type) and issubclass(base(annotation), msgspec.Struct)


def keyed_fields(struct: Any) -> dict[str, msgspec.structs.FieldInfo]:
    collector = getattr(struct, "other_keys", None)
    return {field.encode_name: field for field in msgspec.structs.fields(struct) if field.name != collector}


def lead_key(struct: Any) -> str | None:
    """The key that tells this struct from the others of a union: its tag's, or the first required one."""
    required = (key for key, field in keyed_fields(struct).items() if field.required)
    return struct.__struct_config__.tag_field or next(required, None)


def shorthand_of(structs: list[Any]) -> str | None:
    """The key that a single word stands for, in a union of these structs."""
    declared = [struct.shorthand for struct in structs if hasattr(struct, "shorthand")]
    tagged = [field for struct in structs if (field := struct.__struct_config__.tag_field)]
    return next(iter(declared + tagged), None)
