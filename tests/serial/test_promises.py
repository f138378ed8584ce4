"""Every public name, argument, key and flag is a line of promises.txt, and a released line is never taken back.

A new name adds a line. A line may grow at its end, by an optional argument or a further choice.
"""

import argparse
import dataclasses
import importlib
import inspect
import json
from pathlib import Path

import parcg
from parcg.cli import _COMMANDS, exit_codes
from parcg.cli.studies.study_file import StudySettings
from parcg.optimize.result import MinimizeResult
from write_schema import _Builder, schema_text

PROMISES = Path(__file__).with_name("promises.txt")


def signature(function):
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return inspect.Signature([parameter for parameter in parameters if parameter.name != "self"])


def members(kind):
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    for name in {*dir(kind), *fields}:
        if not name.startswith("_"):
            value = getattr(kind, name, None)
            yield f"{name}{signature(value)}" if inspect.isroutine(value) and callable(value) else name


def python_names():
    for name in parcg.__all__:
        value = getattr(parcg, name)
        if not inspect.isclass(value):
            yield f"parcg.{name}{signature(value)}"
        elif issubclass(value, Exception):
            yield f"parcg.{name} is a {value.__base__.__name__}"
        elif name in ("PetscKSP", "PetscPC"):  # their methods are petsc4py's protocol
            yield f"parcg.{name}"
        else:
            made_by_users = name in ("Ghosts", "Operator", "Solver")
            yield f"parcg.{name}{signature(value) if made_by_users else ''}"
            yield from (f"parcg.{name}.{member}" for member in members(value))
    yield from (f"parcg.minimize().{name}" for name in set(members(MinimizeResult)) - set(members(parcg.Result)))


def keys(schema, definitions, path):
    """Each key's path, with its default and its choices. A tag such as gallery=poisson3d is part of the path."""
    if "$ref" in schema:
        yield from keys(definitions[schema["$ref"].rpartition("/")[2]], definitions, path)
    for form in schema.get("anyOf", []):
        yield from keys(form, definitions, path)
    if choices := schema.get("enum", schema.get("items", {}).get("enum")):
        yield f"{path} may be {' '.join(map(str, choices))}"
    properties = schema.get("properties", {})
    path += "".join(f"[{key}={value['const']}]" for key, value in properties.items() if "const" in value)
    for key, value in properties.items():
        if "const" not in value:
            yield f"{path}.{key}" + (f" = {json.dumps(value['default'])}" if "default" in value else "")
            yield from keys(value, definitions, f"{path}.{key}")


def file_keys():
    problem, study = json.loads(schema_text()), _Builder()
    linear = set(keys(problem["else"], problem["definitions"], "problem"))
    yield from linear
    for line in keys(problem["then"], problem["definitions"], "problem"):
        if line not in linear:
            yield line.replace("problem", "minimization", 1)
    yield from keys(study._struct(StudySettings), study.definitions, "study")


def command_lines():
    for command in _COMMANDS:
        importlib.import_module(f"parcg.cli.commands.{command}").add_arguments(
            parser := argparse.ArgumentParser(add_help=False)
        )
        yield f"command {command}"
        for action in parser._actions:
            yield f"command {command} {' '.join(action.option_strings) or action.dest.upper()}"
    yield from (f"exit code {code} {name}" for name, code in vars(exit_codes).items() if type(code) is int)


def test_the_public_surface_is_the_one_promised():
    promised, present = set(PROMISES.read_text().splitlines()), {*python_names(), *file_keys(), *command_lines()}
    assert not sorted(promised - present), "users rely on these"
    assert not sorted(present - promised), "make these private, or promise them"
